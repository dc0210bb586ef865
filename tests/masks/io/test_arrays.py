import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image

from huffghost.masks import InputError, make_mask
from huffghost.masks.io.arrays import read_array, read_text, unit_scale

RNG = np.random.default_rng(0)
GREY = RNG.integers(0, 256, (16, 24), np.uint8)
DEEP = RNG.integers(0, 65536, (16, 24), np.uint16)
RGBA = RNG.integers(0, 256, (16, 24, 4), np.uint8)


def brightness(pixels):
    return (0.299 * pixels[..., 0] + 0.587 * pixels[..., 1] + 0.114 * pixels[..., 2]) / np.iinfo(
        pixels.dtype
    ).max


def saved(path, pixels, **options):
    (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(path, **options)
    return path


def png(width, height, depth, colour, rows):
    header = struct.pack(">IIBBBBB", width, height, depth, colour, 0, 0, 0)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(b"".join(b"\0" + row for row in rows)), b"IEND"]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


@pytest.mark.parametrize("pixels", [GREY, DEEP, GREY > 99], ids=["8", "16", "1"])
@pytest.mark.parametrize(
    ("name", "options"), [("a.PNG", {}), ("a.tif", {}), ("a.tiff", {"compression": "tiff_lzw"})]
)
def test_grey_images_keep_their_values_and_type(tmp_path, pixels, name, options):
    np.testing.assert_array_equal(read_array(saved(tmp_path / name, pixels, **options)), pixels, strict=True)


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
@pytest.mark.parametrize("pixels", [np.float32(GREY / 7 - 3), np.int32(DEEP) * 9 - 5], ids=["float", "int32"])
def test_wide_tiffs_keep_their_values(tmp_path, pixels, compression):
    path = saved(tmp_path / "a.tif", pixels, compression=compression)
    np.testing.assert_array_equal(read_array(path), pixels, strict=True)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_colour_alpha_and_palette(tmp_path, name, caplog):
    path, alpha = tmp_path / name, RGBA[..., 3] / 255
    np.testing.assert_array_equal(read_array(saved(path, np.dstack([GREY] * 3))), GREY)
    assert not caplog.text
    np.testing.assert_allclose(read_array(saved(path, RGBA[..., :3])), brightness(RGBA))
    np.testing.assert_allclose(read_array(saved(path, RGBA)), brightness(RGBA) * alpha)
    np.testing.assert_allclose(read_array(saved(path, np.dstack([GREY, RGBA[..., 3]]))), GREY / 255 * alpha)
    assert "colour" in caplog.text and "transparent" in caplog.text
    palette, image = RGBA.reshape(-1, 4)[:256, :3], Image.fromarray(GREY)
    image.putpalette(palette.tobytes())
    np.testing.assert_allclose(read_array(saved(path, image)), brightness(palette[GREY]))


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_jpeg(tmp_path, mode):
    path = saved(tmp_path / "a.jpg", Image.fromarray(GREY).convert(mode), quality=100)
    np.testing.assert_allclose(unit_scale(read_array(path)), GREY / 255, atol=0.02)


def test_sixteen_bit_colour(tmp_path, caplog):
    pixels = np.dstack([DEEP, DEEP[::-1], DEEP[:, ::-1]])
    tifffile.imwrite(
        tmp_path / "a.tif", np.moveaxis(pixels, -1, 0), photometric="rgb", planarconfig="separate"
    )
    np.testing.assert_allclose(read_array(tmp_path / "a.tif"), brightness(pixels))
    (tmp_path / "a.png").write_bytes(png(24, 16, 16, 2, [row.tobytes() for row in pixels.astype(">u2")]))
    np.testing.assert_allclose(read_array(tmp_path / "a.png"), brightness(pixels), atol=1 / 255)
    assert "8 of its 16 bits" in caplog.text


@pytest.mark.parametrize("pixels", [GREY, DEEP], ids=["8", "16"])
def test_a_tiff_in_which_zero_is_white(tmp_path, pixels):
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="miniswhite")
    np.testing.assert_allclose(unit_scale(read_array(tmp_path / "a.tif")), 1 - unit_scale(pixels), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.png", {}), ("a.jpg", {"quality": 100}), ("a.tif", {}), ("a.tif", {"compression": "tiff_lzw"})],
)
def test_images_come_upright(tmp_path, name, options):
    turned = [GREY, GREY[:, ::-1], GREY[::-1, ::-1], GREY[::-1]]
    turned += [GREY.T, np.rot90(GREY, -1), np.rot90(GREY, 2).T, np.rot90(GREY)]
    for orientation, expected in enumerate(turned, 1):
        exif = Image.Exif()
        exif[0x0112] = orientation
        image = read_array(saved(tmp_path / name, GREY, exif=exif, **options))
        np.testing.assert_allclose(image.astype(int), expected, atol=3)


def test_a_tiff_stack_comes_whole_or_not_at_all(tmp_path):
    path, pages = tmp_path / "a.tif", [Image.fromarray(GREY + page) for page in range(5)]
    saved(path, pages[0], save_all=True, append_images=pages[1:])
    np.testing.assert_array_equal(read_array(path), pages)
    whole = path.read_bytes()
    for size in range(100, len(whole) - 32, 61):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="a.tif"):
            read_array(path)


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"bigtiff": True, "byteorder": ">"}, {"ome": True}]
)
def test_stacks_from_scientific_software(tmp_path, options):
    stack = np.array([DEEP + page for page in range(5)])
    tifffile.imwrite(tmp_path / "a.tif", stack, **options)
    np.testing.assert_array_equal(read_array(tmp_path / "a.tif"), stack)


@pytest.mark.parametrize("array", [DEEP.astype(">u2"), np.asfortranarray(GREY / 3), GREY > 9, RGBA])
def test_npy_files_come_as_they_are(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.testing.assert_array_equal(read_array(tmp_path / "a.npy"), array, strict=True)


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.array([{}, 1]), "objects"), (np.array([1j]), "real numbers"), (np.zeros((0, 3)), "no values")],
)
def test_npy_files_without_plain_numbers_are_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array, allow_pickle=True)
    with pytest.raises(InputError, match=message):
        read_array(tmp_path / "a.npy")


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.bmp", "a.npy"])
def test_truncated_files_are_refused(tmp_path, name):
    path = tmp_path / name
    np.save(path, GREY) if name == "a.npy" else saved(path, GREY)
    whole = path.read_bytes()
    for size in (0, 5, 40, len(whole) // 2, len(whole) * 9 // 10):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=name):
            read_array(path)


def test_files_past_a_limit_are_refused_unread(tmp_path):
    (tmp_path / "a.png").write_bytes(png(12000, 12000, 8, 0, []))
    with pytest.raises(InputError, match="limit"):
        read_array(tmp_path / "a.png")
    (tmp_path / "a.txt").write_text("1 2 3")
    with pytest.raises(InputError, match="limit"):
        read_text(tmp_path / "a.txt", limit=4)


def test_wrong_paths_name_the_cause(tmp_path):
    (tmp_path / "folder.png").mkdir()
    for name, message in [("folder.png", "is a folder"), ("no.png", "does not exist"), ("a.pgn", "'.png'")]:
        with pytest.raises(InputError, match=message):
            read_array(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "where"),
    [("1,2,3\n4,,6\n7,8,9", "row 2, column 2"), (";2\n3;4", "row 1, column 1"), ("1\n2\nnan", "value 3")],
)
def test_a_hole_in_a_mask_is_located(tmp_path, text, where):
    (tmp_path / "a.csv").write_text(text, encoding="utf-16")
    with pytest.raises(InputError, match=where):
        make_mask("a.csv", folder=tmp_path)
