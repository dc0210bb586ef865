"""Advice is given only where following it helps, and a detector that is not updating is named."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

from huffghost.acquisition import import_readings
from huffghost.analysis.diagnosis import findings
from huffghost.analysis.diagnosis.dropouts import dropouts
from huffghost.analysis.diagnosis.lag import find_lag
from huffghost.analysis.diagnosis.redundancy import Redundancy
from huffghost.masks import Scan

from support.light import light_of
from support.paths import DATA

FAULTS = DATA / "faults"
FAMILIES = [
    Scan((5, 5), patterns="random:60"),
    Scan((12, 12), patterns="speckle:100"),
    Scan((8, 8), patterns="walsh:natural"),
    Scan((8, 8), patterns="walsh:zigzag", encoding="single"),
    Scan((8, 8), patterns="fourier:3"),
    Scan((10, 10), mask="fibonacci:7", edges="wrap"),
]
RASTER = Scan((12, 12), patterns="raster")


def shown(scan):
    return light_of(scan)


def light(scan, image=None):
    """Every reading as a plain sum of the object times its pattern."""
    if image is None:
        image = np.random.default_rng(0).uniform(0.2, 1, scan.field)
    return np.einsum("kij,ij->k", shown(scan), image)


def counted(readings, photons=1e6):
    return np.random.default_rng(1).poisson(readings * photons / readings.max()).astype(float)


def advice(scan, readings):
    checks = Redundancy(scan)
    return findings.lag_warnings(checks, readings) or findings.frame_warnings(checks, [(0, readings.copy())])


def stuck(scan, readings):
    return findings.stuck_warnings(Redundancy(scan), 0, readings[:, np.newaxis])


def test_uneven_pair_sums_are_not_taken_for_a_lag(cli, tmp_path):
    files = FAULTS / "edge_loss_16.txt", FAULTS / "walsh16.toml", tmp_path / "scan.h5"
    stored = import_readings(*files, lag="auto")
    truth = np.load(FAULTS / "edge_loss_truth.npy")
    for image in (stored.image, stored.reconstruct(lag="auto").image):
        assert np.corrcoef(image.ravel(), truth.ravel())[0, 1] > 0.985
    assert "--lag" not in cli("info", stored.path).out


def test_a_drift_that_explains_nothing_is_not_applied(tmp_path, caplog):
    stored = import_readings(FAULTS / "edge_loss_16.txt", FAULTS / "walsh16.toml", tmp_path / "scan.h5")
    assert np.array_equal(stored.reconstruct(correct_drift=True).image, stored.image)
    assert "No drift of the source explains" in caplog.text


@pytest.mark.parametrize("patterns", ["walsh:natural", "walsh:sequency", "fourier:4"])
@pytest.mark.parametrize("loss", [0.2, 0.7])
def test_the_opening_pair_shows_the_lag_whatever_fine_patterns_lose(patterns, loss, photograph):
    scan = Scan((16, 16), patterns=patterns)
    edges = sum(np.abs(np.diff(shown(scan), axis=axis)).sum(axis=(1, 2)) for axis in (1, 2))
    readings = counted(light(scan, photograph[:16, :16]) * (1 - loss * edges / edges.max()), 5000)
    for lag in range(4):
        assert find_lag(scan, np.append(np.zeros(lag), readings)[:, np.newaxis]) == lag


@pytest.mark.parametrize("keys", [{"order": "tile"}, {"pedestal": "field"}, {"encoding": "single"}])
def test_other_flaws_are_not_repaired_as_a_lag(keys, photograph):
    scan = Scan((16, 16), mask="fibonacci:7", **keys)
    readings = light(scan, photograph[:16, :16])
    carried = lfilter([0.7, 0.3], [1], readings)
    drifted = readings * np.linspace(1, 0.75, len(scan))
    started_dark = np.append(np.zeros(4), readings[4:])
    for flawed in (carried, drifted, started_dark):
        assert find_lag(scan, counted(flawed, 1e9)[:, np.newaxis]) in (0, None)


@pytest.mark.parametrize("name", ["etched", "offset", "backlash", "beam", "larger"])
def test_a_flawed_plate_gets_no_repair(shared, name):
    scan = Scan((64, 64), mask=np.load(shared / "plates/mask.npy"))
    assert advice(scan, np.load(shared / f"plates/{name}.npy").ravel().astype(float)) == []


def test_a_dark_tail_is_named_and_left_out(cli, tmp_path):
    stored = import_readings(FAULTS / "stuck_tail.txt", FAULTS / "stuck.toml", tmp_path / "scan.h5")
    warnings = json.loads(cli("info", stored.path, "--json").out)["warnings"]
    assert any("dropout" in warning and "exposures 53 to 59" in warning for warning in warnings)
    patterns = np.load(FAULTS / "stuck_patterns.npy").reshape(60, -1)
    expected = np.linalg.lstsq(patterns[:53], np.loadtxt(FAULTS / "stuck_tail.txt")[:53])[0]
    assert stored.reconstruct(drop_bad=True).image.ravel() == pytest.approx(expected, abs=0.01)
    assert np.abs(stored.image.ravel() - expected).max() > 0.1


@pytest.mark.parametrize("scan", FAMILIES)
def test_dark_readings_are_found_anywhere_in_any_family(scan):
    for start in (0, len(scan) // 4 * 2 + 2, len(scan) - 6):
        readings = counted(light(scan))
        readings[start : start + 6] = 0
        assert stuck(scan, readings) == []
        (warning,) = advice(scan, readings)
        assert "dropout" in warning and f"exposures {start} to {start + 5} " in warning


@pytest.mark.parametrize("scan", [*FAMILIES, RASTER])
def test_honest_darkness_and_ties_are_no_fault(scan):
    point = np.zeros(scan.field)
    point[scan.field[0] // 2, 0] = 1
    bordered = np.pad(np.ones(np.subtract(scan.field, 4)), 2)
    usual = light(scan)
    coarse = np.rint(15 * usual / usual.max())
    for readings in (
        light(scan, point),
        light(scan, bordered),
        counted(usual, 0.1),
        counted(usual, 2),
        coarse,
    ):
        assert stuck(scan, readings) == []
        assert not dropouts(Redundancy(scan), readings).any()


@pytest.mark.parametrize("scan", [*FAMILIES, RASTER])
def test_a_detector_that_is_not_updating_is_named_with_the_place(scan):
    readings = counted(light(scan))
    last = len(scan) - 1
    (warning,) = stuck(scan, np.full(len(scan), 2.5))
    assert "not updating" in warning and f"are 2.5, at exposures 0 to {last} " in warning
    (warning,) = stuck(scan, readings[np.arange(len(scan)) // 3 * 3])
    assert "not updating" in warning and "about 3 exposures" in warning
    for end in (last, 55):
        frozen = readings.copy()
        frozen[37 : end + 1] = frozen[37]
        (warning,) = stuck(scan, frozen)
        assert "not updating" in warning and f"exposures 38 to {end} " in warning
