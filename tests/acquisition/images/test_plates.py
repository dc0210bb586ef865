"""Scan files of plates that are not as planned, through the commands."""

import io
import json
import sys

import h5py
import numpy as np
import pytest
import tifffile
from scipy.signal import correlate

from huffghost.acquisition import describe_scan, open_scan, run_experiment
from huffghost.acquisition.images import chunks, progress
from huffghost.masks import Scan

RANDOM = np.random.default_rng(0)
OBJECT = RANDOM.random((14, 12))
DESIGN = Scan(OBJECT.shape, "fibonacci:7").designed_tiles()
# Cells that are off by 5%, under a beam that fades across the plate.
TILES = 3 * DESIGN * RANDOM.normal(1, 0.05, DESIGN.shape) * np.linspace(1, 0.6, 7)
ETCHED = DESIGN * RANDOM.normal(1, 0.02, DESIGN.shape)


def readings(image, tiles=TILES):
    light = np.stack([correlate(image, tile) for tile in tiles], axis=-1)
    return light + np.random.default_rng(1).normal(0, 1e-4, light.shape)


def rms(image, truth):
    return np.sqrt(np.mean((image - truth) ** 2))


@pytest.fixture
def scan_file(experiment, tmp_path):
    """A scan file with these readings and positions, with `tiles.npy` beside it."""
    np.save(tmp_path / "tiles.npy", TILES)

    def write(light, name="s.h5", positions=None, **tables):
        path = run_experiment(experiment(OBJECT, **tables), tmp_path / name).path
        with h5py.File(path, "r+") as file:
            bucket = file["entry/data/bucket"]
            bucket[...] = light.reshape(bucket.shape)
            if positions is not None:
                file["entry/data/position"] = positions
                file["entry/monitors/position"] = np.zeros((len(positions), 0, 2))
        return path

    return write


@pytest.fixture
def solved(cli, tmp_path):
    """The image that `reconstruct` writes, and its JSON."""

    def solve(*arguments):
        result = cli("reconstruct", *arguments, "--out", tmp_path / "i.npy", "--json")
        assert result.code == 0, result.err
        facts = json.loads(result.out)
        assert all(warning in result.err for warning in facts["warnings"])
        return np.load(tmp_path / "i.npy"), facts

    return solve


def test_measured_tiles_repair_any_scan_file_and_silence_its_warning(scan_file, solved, tmp_path):
    path = scan_file(readings(OBJECT))
    image, facts = solved(path)
    assert rms(image, OBJECT) > 0.1 and facts["warnings"]
    assert (facts["shape"], facts["method"]) == ([14, 12], "exact")

    tifffile.imwrite(tmp_path / "t.tif", TILES.astype("f4"), photometric="minisblack")
    np.savez(tmp_path / "t.npz", other=OBJECT, light=TILES)
    for name in ("tiles.npy", "t.tif", "t.npz,variable=light"):
        image, facts = solved(path, "--measured", tmp_path / name)
        assert rms(image, OBJECT) < 0.001 and facts["warnings"] == []

    np.save(tmp_path / "wrong.npy", 3 * DESIGN * np.linspace(0.6, 1, 7))
    assert solved(path, "--measured", tmp_path / "wrong.npy")[1]["warnings"]


def test_stored_tiles_are_the_default_everywhere(scan_file, solved, tmp_path):
    path = scan_file(readings(OBJECT), scan={"measured": "tiles.npy"})
    flat = scan_file(readings(np.full(OBJECT.shape, 0.5)), "flat.h5")
    (tmp_path / "tiles.npy").unlink()
    assert rms(solved(path)[0], OBJECT) < 0.001
    assert rms(solved(path, "--nominal")[0], OBJECT) > 0.1
    assert rms(solved(path, "--flat", flat)[0], 2 * OBJECT) < 0.002
    facts = describe_scan(path)
    assert (facts["tiles"], facts["positions"], facts["warnings"]) == (True, False, [])
    operator, signal = open_scan(path).linear_problem()
    assert rms(operator @ OBJECT.ravel(), signal) < 0.001


def test_each_chunk_of_a_series_has_its_own_positions(scan_file, monkeypatch):
    image = np.pad(OBJECT[1:-1, 1:-1], 1)
    light = readings(image, DESIGN)
    corners = np.moveaxis(np.mgrid[-6:14, -6:12], 0, -1)[:, :, np.newaxis].repeat(2, axis=2)
    # At the second point the stage was a whole cell further down.
    lower = np.stack([light, np.roll(light, -1, axis=0)])
    positions = np.stack([corners, corners + np.array([1.0, 0])])
    path = scan_file(lower, positions=positions, series={"driver": "sim", "positions": [0, 90]})
    monkeypatch.setattr(chunks, "CHUNK_READINGS", 1)
    assert rms(open_scan(path).reconstruct().image, image) < 0.002
    assert rms(open_scan(path).reconstruct(nominal=True).image[1], image) > 0.1


def test_a_lag_is_still_named_when_the_plate_is_mildly_flawed(scan_file, solved, tmp_path):
    np.save(tmp_path / "tiles.npy", ETCHED)
    path = scan_file(np.roll(readings(OBJECT, ETCHED).ravel(), 1), scan={"measured": "tiles.npy"})
    (warning,) = solved(path)[1]["warnings"]
    assert "--lag 1" in warning
    assert solved(path, "--lag", 1)[1]["warnings"] == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--measured", "three.npy"], "three.npy"),
        (["--measured", "tiles.npy", "--oversample", 4], "oversample"),
        (["--measured", "tiles.npy", "--oversample", 0], "oversample"),
        (["--measured", "none.npy"], "does not exist"),
        (["--measured", "tiles.gds"], "type of file"),
        (["--oversample", 4], "--measured"),
        (["--save-plate", "fit.npz"], "--self-calibrate"),
        (["--self-calibrate", "--save-plate", "s.h5"], ".npz"),
    ],
)
def test_bad_options_are_refused(cli, scan_file, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    np.save("three.npy", TILES[[0, 1, 0]])
    result = cli("reconstruct", scan_file(readings(OBJECT)), "--out", "i.npy", *options)
    assert (result.code, words in result.err) == (2, True), result.err
    assert not (tmp_path / "i.npy").exists()


@pytest.mark.parametrize("keys", [{"measured": "three.npy"}, {"measured": "none.npy"}, {"oversample": 2}])
def test_bad_tiles_are_refused_before_the_scan(cli, experiment, tmp_path, keys):
    np.save(tmp_path / "three.npy", TILES[[0, 1, 0]])
    result = cli("run", experiment(OBJECT, scan=keys), "--out", tmp_path / "s.h5")
    assert (result.code, "measured" in result.err) == (2, True)
    assert not (tmp_path / "s.h5").exists()


def test_a_saved_self_calibration_repairs_a_later_scan(scan_file, solved, tmp_path):
    path = scan_file(readings(OBJECT, ETCHED))
    before = rms(solved(path)[0], OBJECT)
    image, facts = solved(path, "--self-calibrate", "--save-plate", tmp_path / "fit.npz")
    assert {"backlash", "tile_offsets", "turn", "pitch"} <= facts["fitted"].keys()
    assert rms(image, OBJECT) < before / 3 and facts["warnings"] == []
    later = scan_file(readings(OBJECT[::-1], ETCHED), "later.h5", scan={"measured": "fit.npz"})
    assert rms(solved(later)[0], OBJECT[::-1]) < before / 3


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_shown_only_on_a_terminal(scan_file, monkeypatch, terminal):
    stored = open_scan(scan_file(readings(OBJECT)))
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    stored.reconstruct(measured=TILES)
    assert ("solving" in screen.getvalue()) == terminal
