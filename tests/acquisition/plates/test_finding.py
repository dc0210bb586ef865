import json

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter, zoom

from huffghost.acquisition import find_tiles, load_experiment
from huffghost.analysis.plates.plate import Plate
from huffghost.analysis.plates.solve import reconstruct_plate
from huffghost.masks import InputError

from support.camera import photograph

STAGE = '[modulator]\ndriver = "grbl"\nport = "COM3"\npitch = 0.1\n'
SQUARE = np.array([[0, 0], [0, 14], [14, 0], [14, 14]])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def design(mask, more=""):
    with open("e.toml", "w") as file:
        file.write(f'[scan]\nfield = [4, 4]\nmask = "{mask}"\n{more}')
    return load_experiment("e.toml").scan.designed_tiles()


def etched(tiles):
    return tiles * np.random.default_rng(5).normal(1, 0.08, tiles.shape)


def find(picture, **options):
    np.save("camera.npy", picture)
    return find_tiles("e.toml", "camera.npy", "tiles.npy", **options), np.load("tiles.npy")


def middles(tiles):
    """The light in the middle of each cell, at 4 pixels to a cell with a rim of 2."""
    inside = tiles[:, 8:-8, 8:-8]
    return (inside[:, 1::4, 1::4] + inside[:, 2::4, 2::4]) / 2


@pytest.mark.parametrize(("scale", "turn", "mirror"), [(5.3, 1.5, False), (6.7, -92, True)])
def test_a_flawed_plate_comes_back_cell_by_cell(cli, scale, turn, mirror):
    real = etched(design("golay:10x8"))
    real[2, 3, 4] = 1 - real[2, 3, 4]
    light = photograph(real, SQUARE[[2, 0, 3, 1]] * 1.13, scale, turn, mirror, blur=0.08)
    y, x = np.indices(light.shape) / len(light)
    beam = 3000 * np.exp(-2 * (y - 0.4) ** 2 - (x - 0.5) ** 2)
    counts = np.random.default_rng(1).poisson(light * beam + 100)
    flat = beam + 100
    flat[len(flat) // 3, ::9] = 0
    for name, frame in [("camera.png", counts), ("flat.tif", flat), ("dark.tif", 0 * flat + 100)]:
        Image.fromarray(frame.astype(np.uint16)).save(name)
    frames = ["--image", "camera.png", "--flat", "flat.tif", "--dark", "dark.tif"]
    facts = json.loads(cli("plate", "e.toml", *frames, "--out", "my tiles.npy", "--json").out)
    assert facts["pixels_to_a_cell"] == pytest.approx(scale, rel=0.003)
    assert (facts["turn"], facts["mirrored"]) == (pytest.approx(turn, abs=0.15), mirror)
    assert facts["use"].endswith('--measured "my tiles.npy" --oversample 4')
    assert np.sqrt(np.mean((middles(np.load("my tiles.npy")) - real) ** 2)) < 0.02


def test_eight_bits_with_no_flat_are_scaled_to_a_clear_cell():
    tiles = design("fibonacci:11")
    facts, found = find((200 * photograph(tiles, [[0, 0], [3, 16]], 9.4, -1)).round().astype(np.uint8))
    assert "with no flat" in facts["light"]
    assert abs(middles(found) - tiles).max() < 0.02


def test_a_halftones_dots_are_not_taken_for_its_cells():
    tiles = design("fibonacci:11")
    ring = np.maximum(*abs(np.indices((30, 30)) - 14.5)) + 0.5
    dots = (ring[:, np.newaxis] / 15) ** 2 <= tiles[:, :, np.newaxis, :, np.newaxis] + 0.04
    facts, found = find(200 * photograph(dots.reshape(2, 330, 330), [[0, 0], [0, 480]], 9 / 30, 1, margin=99))
    assert facts["pixels_to_a_cell"] == pytest.approx(9, rel=0.004)
    assert found.sum() / 16 == pytest.approx(dots.sum() / 900, rel=0.05)


def test_a_cameras_blur_is_named_and_can_be_removed(caplog):
    real = etched(design("golay:8"))
    picture = photograph(real, SQUARE, 5.1, 2, blur=0.3)
    facts, blurred = find(picture)
    assert facts["blur"] == pytest.approx(0.3, abs=0.01) and "--sharpen" in caplog.text
    _, sharp = find(picture, sharpen=True)
    truth = np.kron(np.pad(real, ((0, 0), (2, 2), (2, 2))), np.ones((4, 4)))
    for tiles, (least, most) in [(blurred, (0.02, 1)), (sharp, (0, 0.005))]:
        # A cell's sharp edges are lost for good. What an image needs lies under half a cycle to a cell.
        error = gaussian_filter(tiles - truth, (0, 2, 2))
        assert least < error.std() < most


def test_known_places_keep_an_offset_and_tell_a_symmetric_mask_from_its_transpose(caplog):
    real = etched(design("fibonacci:11", STAGE + "tiles = [[-9, -9], [-7.4, -9]]\nflip_x = true\n"))
    picture = photograph(real[:, :, ::-1], [[0, 0], [0, -16.4]], 6.2, 91, True)
    facts, found = find(picture)
    assert facts["tiles"][1]["offset"] == pytest.approx([0, -0.4], abs=0.04)
    assert abs(middles(found)[0] - real[0]).max() < 0.03
    # The optics mirror the offset too. The pixels' centres run from 1/8 cell, and the rim is 2 cells.
    centre = np.average(np.arange(60) / 4 + 1 / 8 - 2, weights=found[1].sum(axis=0))
    assert centre - np.average(np.arange(11) + 0.5, weights=real[1].sum(axis=0)) == pytest.approx(
        0.4, abs=0.04
    )
    assert not caplog.text

    facts, _ = find(photograph(real[:, :, ::-1], [[0, 0], [0, -16]], 6.2, 1))
    assert facts["tiles"][1]["offset"] == [0, 0]
    facts, _ = find(photograph(real[:, :, ::-1], [[0, 0], [0, 14]], 6.2))
    assert facts["tiles"][1]["offset"] == [0, 0]
    assert "do not lie as" in caplog.text and "2 orientations" in caplog.text


def test_tiles_of_one_design_are_told_apart_by_their_places(caplog):
    places = [[-9 - 1.2 * (tile % 4), -9 - 1.2 * (tile // 4)] for tile in range(8)]
    tiles = design("fibonacci:7", STAGE + f"bits = 1\ntiles = {places}\n")
    np.testing.assert_array_equal(tiles[0], tiles[4])
    real = etched(tiles)
    corners = [[12 * (tile // 4), 12 * (tile % 4)] for tile in range(8)]
    _, found = find(photograph(real, corners, 6.1, 180))
    assert np.sqrt(np.mean((middles(found) - real) ** 2, axis=(1, 2))).max() < 0.02
    assert not caplog.text


def test_a_mosaic_from_another_program_repairs_its_scan(shared):
    tiles = np.load(shared / "plates" / "beam-tiles.npy")
    design((shared / "plates" / "mask.npy").as_posix())
    mosaic = np.pad(np.hstack(tiles[::-1]), ((11, 30), (23, 6)))
    facts, found = find(zoom(mosaic, 1.37, grid_mode=True, mode="grid-constant")[:, ::-1])
    assert facts["mirrored"]
    readings = np.load(shared / "plates" / "beam.npy")[np.newaxis, ..., np.newaxis]
    scan = load_experiment(shared / "plates" / "scan.toml").scan
    image = reconstruct_plate(scan, readings, Plate(found, 4), check=False).image
    # The designed tiles give 0.195, and the tiles before they were resampled twice 0.003.
    assert np.sqrt(np.mean((image.squeeze() - np.load(shared / "plates" / "object.npy")) ** 2)) < 0.006


def test_saturation_is_named(caplog):
    light = photograph(etched(design("golay:8")), SQUARE, 4.5)
    find(np.minimum(light * 2500, 4095).astype(np.uint16))
    assert not caplog.text
    find(np.minimum(light * 4300, 4095).astype(np.uint16))
    assert "saturated" in caplog.text


def test_bad_pictures_are_refused_by_their_cause():
    tiles = design("golay:8")
    good = photograph(tiles, SQUARE, 3)
    np.save("small.npy", np.ones((9, 9)))
    np.save("half.npy", np.ones(good.shape) * (np.arange(len(good)) < 40))
    for picture, options, cause in [
        (photograph(tiles[[0, 1, 3]], SQUARE[:3], 3), {}, "tile 3 of 4 cannot be found"),
        (photograph(tiles[[0, 0, 2, 3]], SQUARE, 3), {}, "tile 2 of 4 cannot be found"),
        (photograph(tiles, SQUARE, 1.5), {}, "too few pixels to a cell: 1.5"),
        (good[:, 15:], {}, "cut off"),
        (1 - good, {}, "bright on dark"),
        (np.random.default_rng(0).random((40, 40)), {}, "cannot be found"),
        (np.zeros((40, 40)), {}, "cannot be found"),
        (good, {"flat": "small.npy"}, "the flat small.npy has 9 x 9 pixels"),
        (good, {"flat": "half.npy", "dark": "half.npy"}, "no brighter than the dark"),
        (good, {"oversample": 0}, "--oversample"),
        (np.ones((40, 40, 3)), {}, "not a grey picture"),
    ]:
        with pytest.raises(InputError, match=cause):
            find(picture, **options)
