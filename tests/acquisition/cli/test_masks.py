import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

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


def test_no_instrument_code_is_loaded():
    code = (
        "import sys; from huffghost.acquisition.cli import app;"
        "app(['mask', 'quasi:4'], standalone_mode=False);"
        "assert not {'ophyd', 'bluesky', 'huffghost.devices'} & set(sys.modules)"
    )
    assert (
        b"noise gain" in subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    )
