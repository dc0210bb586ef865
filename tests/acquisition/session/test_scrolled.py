"""A scrolled scan from its experiment file to its image."""

import numpy as np
import pytest
from scipy.signal import correlate

from huffghost.acquisition import calibrate, describe_scan, estimate, import_readings, resume, run_experiment

from support.breaking import broken

OBJECT = np.random.default_rng(0).random((12, 9))
INSIDE = np.s_[3:-3, 3:-3]
SCAN = {"mask": "golay:4", "edges": "open", "exposure": 0.01}
ALP = {"driver": "alp4", "cell": 64, "scroll": True}


@pytest.mark.parametrize(
    "tables",
    [
        {"scan": SCAN | {"edges": "full", "dark_every": 7}, "modulator": ALP | {"flip_y": True}},
        {
            "scan": SCAN | {"repeats": 2, "reference_every": 5},
            "modulator": ALP,
            "detector": {"lag": 2},
            "bench": {"lag": 2},
        },
    ],
)
def test_a_resumed_scan_gives_the_object(tables, experiment, tmp_path):
    file = experiment(OBJECT, **tables)
    stored = broken(file, tmp_path / "s.h5", emulate=True)
    assert not stored.complete
    assert resume(stored.path).image[INSIDE] == pytest.approx(OBJECT[INSIDE])


def test_the_estimate_is_the_emulators_time_and_names_the_route(experiment, tmp_path):
    scan = SCAN | {"exposure": 1e-3}
    file = experiment(OBJECT, scan=scan, modulator=ALP)
    stored = run_experiment(file, tmp_path / "s.h5", emulate=True)
    assert estimate(file)["duration"] == pytest.approx(describe_scan(stored.path)["duration"], rel=0.1)
    assert "scroll = true" in str(estimate(experiment(OBJECT, scan=scan, modulator=ALP | {"scroll": False})))


def test_a_dry_run_and_an_import_take_the_columns_from_the_bottom(experiment, tmp_path):
    file = experiment(OBJECT, scan=SCAN, modulator=ALP)
    stored = run_experiment(file, tmp_path / "s.h5", dry_run=True)
    maps = np.array([correlate(OBJECT, tile, "valid") for tile in stored.scan.designed_tiles()])
    by_hand = maps[:, ::-1].transpose(2, 0, 1).ravel()
    assert stored.by_exposure().ravel() == pytest.approx(by_hand)
    np.save(tmp_path / "run.npy", by_hand)
    np.save(tmp_path / "grid.npy", maps.transpose(1, 2, 0))
    for name in ("run", "grid"):
        imported = import_readings(tmp_path / f"{name}.npy", file, tmp_path / f"{name}.h5")
        assert imported.image[INSIDE] == pytest.approx(OBJECT[INSIDE])


def test_calibration_finds_the_lag_of_a_scrolled_block(experiment, tmp_path):
    file = experiment(OBJECT, scan=SCAN, modulator=ALP | {"cell": 2}, bench={"lag": 3})
    assert calibrate(file, tmp_path / "calibration.toml", emulate=True).fly_lag == 3
