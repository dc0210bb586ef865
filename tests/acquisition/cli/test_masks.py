import json

import numpy as np
import pytest
from PIL import Image

from support.direct import merit

H7 = np.outer(*[[1, 2, 2, 0, -2, 2, -1]] * 2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pixels(name):
    with Image.open(name) as image:
        return np.asarray(image).astype(int)


def test_the_saved_array_measures_the_same_and_keeps_its_shape(cli):
    first = json.loads(cli("mask", "quasi:9", "--dim", 1, "--out", "h.npy", "--json").out)
    assert (first["shape"], first["merit"], first["sidelobe_ratio"], first["files"]) == (
        [9],
        1024,
        64,
        ["h.npy"],
    )
    assert np.load("h.npy").tolist() == [1, 3, 4, 2, -2, -2, 4, -3, 1]
    assert json.loads(cli("mask", "h.npy", "--json").out) == first | {"mask": "h.npy", "files": []}
    assert "own file" in cli("mask", "h.npy,twin=true", "--out", "h.npy").err


@pytest.mark.parametrize(("name", "bits"), [("png", 8), ("png", 16), ("tif", 10)])
def test_the_patterns_are_the_pair_in_whole_steps(cli, name, bits):
    assert cli("mask", "fibonacci:7", "--patterns", f"p.{name}", "--bits", bits, "--cell", 3).code == 0
    step, cells = (2**bits - 1) // 8, np.kron(H7, np.ones((3, 3), int))
    np.testing.assert_array_equal(pixels(f"p-plus.{name}"), step * (4 + cells))
    np.testing.assert_array_equal(pixels(f"p-minus.{name}"), step * (4 - cells))


def test_one_bit_gives_bit_planes(cli):
    cli("mask", "fibonacci:7", "--patterns", "p.png", "--bits", 1)
    np.testing.assert_array_equal(sum(pixels(f"p-minus-{k}.png") << k for k in range(4)), 4 - H7)


@pytest.mark.parametrize("shape", [(5,), (3, 4, 5)])
def test_the_figure_is_drawn_whatever_the_name(cli, shape):
    np.save("$^$.npy", np.random.default_rng(0).normal(size=shape))
    assert cli("mask", "$^$.npy", "--figure", "f.png").code == 0
    assert pixels("f.png").std() > 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fibonacci:103 --out m.npy", "pickle"),
        ("fibonacci:15 --out m.npy --patterns p.png", "513 grey levels"),
        ("fibonacci:7 --dim 3 --patterns p.png", "two axes"),
        ("fibonacci:7 --patterns p.png --cell 99999", "pixels"),
        ("fibonacci:7 --patterns p.png --bits 0", "bits"),
        ("fibonacci:7 --patterns p.png --figure p-plus.png", "twice"),
        ("fibonacci:7 --out m.txt", ".npy"),
        ("fibonacci:7 --out m.npy --figure absent/f.png", "does not exist"),
    ],
)
def test_a_refusal_writes_nothing(cli, tmp_path, arguments, message):
    result = cli("mask", *arguments.split())
    assert (result.code, result.out, list(tmp_path.iterdir())) == (2, "", [])
    assert message in result.err


def test_a_file_is_one_mask_unless_it_is_called_a_set(cli):
    pair = json.loads(cli("mask", "golay:8x10", "--out", "g.npy", "--json").out)
    assert np.load("g.npy").shape == (2, 8, 10)
    assert (pair["count"], pair["merit"], pair["noise_gain"]) == (2, None, pytest.approx(80**0.5))
    assert json.loads(cli("mask", "g.npy", "--set", "--json").out) == pair | {"mask": "g.npy", "files": []}
    volume = json.loads(cli("mask", "g.npy", "--json").out)
    assert (volume["count"], volume["merit"]) == (1, pytest.approx(merit(np.load("g.npy"))))
    assert "--set" in cli("mask", "g.npy", "--patterns", "p.png").err
    assert "one mask" in cli("mask", "fibonacci:7", "--set").err


def test_a_set_has_patterns_for_each_mask(cli):
    assert cli("mask", "golay:4", "--out", "g.npy", "--patterns", "p.png", "--figure", "f.png").code == 0
    for number, mask in enumerate(np.load("g.npy"), 1):
        np.testing.assert_array_equal(pixels(f"p-mask{number}-plus.png"), 255 * (mask > 0))
        np.testing.assert_array_equal(pixels(f"p-mask{number}-minus.png"), 255 * (mask < 0))


@pytest.mark.parametrize(("leak", "rim"), [(0, 0), (0, 5), (0.2, 8)])
def test_measured_tiles_lose_the_gain_that_leaks(cli, leak, rim):
    cli("mask", "golay:8", "--out", "g.npy")
    tiles = [np.where(sign * mask > 0, 1, leak) for mask in np.load("g.npy") for sign in (1, -1)]
    np.save("t.npy", 3000 * np.pad(np.kron(tiles, np.ones((4, 4))), [(0, 0), (rim, rim), (rim, rim)]))
    found = json.loads(cli("mask", "golay:8", "--measured", "t.npy", "--oversample", 4, "--json").out)
    assert found["measured_noise_gain"] == pytest.approx(8 * (1 - leak) / (1 + leak))
    assert found["measured_scale"] == pytest.approx(3000 * (1 + leak))
    assert "oversample" in cli("mask", "golay:8", "--measured", "t.npy", "--oversample", 8).err
    assert "tiles" in cli("mask", "barker:7", "--measured", "t.npy", "--oversample", 4).err


@pytest.mark.parametrize(
    ("encoding", "tiles"), [("pair", [4 + H7, 4 - H7]), ("split", [H7.clip(0), (-H7).clip(0)])]
)
def test_perfect_tiles_have_the_gain_of_their_design(cli, encoding, tiles):
    np.save("t.npy", tiles)
    found = json.loads(cli("mask", "fibonacci:7", "--measured", "t.npy", "--json").out)
    assert found["measured_encoding"] == encoding
    assert found["measured_noise_gain"] == pytest.approx(found["noise_gain"])
