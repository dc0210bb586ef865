"""A set of masks works wherever one mask does."""

import tomllib

import numpy as np
import pytest
from scipy import signal

from huffghost.acquisition import (
    calibrate,
    check_instruments,
    hold_pattern,
    init_experiment,
    load_experiment,
    open_scan,
    resume,
    run_experiment,
)
from huffghost.acquisition.live.snapshots import follow
from huffghost.analysis import reconstruct
from huffghost.masks import InputError, Scan, golay

from support.breaking import broken
from support.paths import ROOT

OBJECT = np.random.default_rng(0).random((3, 4))
PAIR = {"mask": "golay:2"}
PLATE = {"tiles": [[-60, -50], [-50, -50], [-60, -60], [-50, -60]]}


def example(name):
    return tomllib.loads((ROOT / "examples" / f"{name}.toml").read_text(encoding="utf-8"))


def direct(image, masks, mode="full"):
    """The readings of a set of ±1 masks, shown in pairs."""
    tiles = [1.0 * (sign * mask > 0) for mask in masks for sign in (1, -1)]
    return np.stack([signal.correlate(image, tile, mode) for tile in tiles], axis=-1)


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        ("dlpc900", "fly"),
        ("alp4", "fly"),
        ("alp4", "step"),
        ("display", "step"),
        ("sim", "fly"),
        ("grbl", "step"),
    ],
)
def test_every_modulator_shows_each_tile_at_each_position(experiment, tmp_path, name, mode):
    tables = example(name)
    modulator = tables["modulator"]
    if name == "grbl":
        modulator |= PLATE
    if name == "display":
        modulator |= {"resolution": [60, 80]}
    scan = PAIR | {"mode": mode, "exposure": tables["scan"].get("exposure")}
    stored = run_experiment(
        experiment(OBJECT, scan=scan, modulator=modulator), tmp_path / "s.h5", emulate=True
    )
    assert stored.readings[0][..., 0] == pytest.approx(direct(OBJECT, golay(2, 2)), abs=1e-6)
    assert stored.image == pytest.approx(OBJECT, abs=1e-6)


@pytest.mark.parametrize("bits", [1, 8])
@pytest.mark.parametrize(
    "keys",
    [
        {"edges": "wrap"},
        {"edges": "open"},
        {"encoding": "split"},
        {"encoding": "single"},
        {"pedestal": "field"},
        {"dark_every": 5, "reference_every": 7, "repeats": 2},
    ],
    ids=str,
)
def test_every_way_of_scanning_gives_the_object(experiment, tmp_path, keys, bits):
    # Sum and difference are complementary too, and with three levels they need two bit planes.
    first, second = golay(2, 4)
    np.save(tmp_path / "set.npy", [first + second, first - second])
    image = np.random.default_rng(1).random((6, 11))
    file = experiment(image, scan=keys | {"mask": "set.npy"}, modulator={"bits": bits})
    found = run_experiment(file, tmp_path / "s.h5").image
    if keys.get("edges") == "open":
        image = image[1:-1, 3:-3]
        found = found[np.isfinite(found)].reshape(image.shape)
    assert found == pytest.approx(image, abs=1e-6)


def test_a_stopped_stage_scan_is_watched_and_resumed(experiment, tmp_path):
    modulator = example("grbl")["modulator"] | PLATE
    file = experiment(OBJECT, scan=PAIR, modulator=modulator)
    path = broken(file, tmp_path / "s.h5", dry_run=True).path
    expected = direct(OBJECT, golay(2, 2))
    early = next(follow(path))
    assert early.notes[1] == "mask 1 of 2"
    assert early.signal[0, :3] == pytest.approx(expected[0, :3, 0])
    resume(path)
    late = next(follow(path))
    assert late.notes[1] == "mask 2 of 2"
    assert late.signal == pytest.approx(expected[..., 2] - expected[..., 3])
    assert late.image == pytest.approx(OBJECT)
    assert open_scan(path).readings[0][..., 0] == pytest.approx(expected)


def test_a_plate_with_two_tiles_is_refused_before_it_moves(experiment, tmp_path):
    file = experiment(OBJECT, scan=PAIR, modulator=example("grbl")["modulator"])
    with pytest.raises(InputError, match="needs 4 tiles, one for each mask"):
        run_experiment(file, tmp_path / "s.h5", emulate=True)


def test_the_setting_up_tools_take_a_new_plate(tmp_path):
    file = init_experiment(tmp_path / "new.toml", modulator="grbl", detector="sim", shutter="sim")
    experiment = load_experiment(file)
    expected = direct(experiment.object(), golay(8, 8))
    middle = expected[len(expected) // 2, expected.shape[1] // 2]
    assert np.isclose(check_instruments(file, emulate=True)["bright"], middle).any()
    assert calibrate(file, tmp_path / "calibration.toml", emulate=True).lag == 0
    index = int(experiment.scan.schedule.signal_index(0)[9, 12, 3])
    readings = hold_pattern(file, index, emulate=True)
    assert next(readings) == pytest.approx(expected[9, 12, 3])
    readings.close()


def test_one_correlation_is_exact_on_an_object_larger_than_the_field():
    scan = Scan((20, 24), "golay:32")
    larger = np.random.default_rng(2).random((20 + 62, 24 + 62))
    readings = direct(larger, golay(32, 32), "valid")
    image = reconstruct(scan, readings[np.newaxis, ..., np.newaxis], "correlate").image
    assert np.abs(image - larger[31:-31, 31:-31]).max() < 1e-9


def test_the_noise_on_the_bench_is_at_the_limit(experiment, tmp_path):
    image = np.random.default_rng(3).random((96, 96))
    file = experiment(image, scan={"mask": "golay:32"}, bench={"read_noise": 0.1, "seed": 11})
    error = np.sqrt(np.mean((run_experiment(file, tmp_path / "s.h5").image - image) ** 2))
    # Each cell is in 4 * 32² readings, at ±1/2 about their pedestal.
    limit = 0.1 / np.sqrt(4 * 32**2 / 4)
    assert limit / error == pytest.approx(1, abs=0.03)
