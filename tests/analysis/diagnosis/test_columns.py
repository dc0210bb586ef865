"""The named faults in scans that go column by column, as a scrolling DMD takes them."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from huffghost.analysis.diagnosis import findings
from huffghost.analysis.diagnosis.lag import find_lag
from huffghost.analysis.diagnosis.redundancy import Redundancy
from huffghost.masks import Scan

FIELD = (30, 18)
OBJECT = 0.5 + 2 * gaussian_filter(np.random.default_rng(5).random(FIELD) - 0.5, 1.5)


def taken(image=OBJECT, noise=0.005, **keys):
    scan = Scan(FIELD, **{"mask": "fibonacci:7", "order": "column-up", **keys})
    light = scan.patterns(range(len(scan))).frames() / scan.encoding.top
    readings = np.einsum("kij,ij->k", light, image)
    return scan, readings + np.random.default_rng(0).normal(0, noise, len(scan))


def warnings_for(scan, readings):
    checks = Redundancy(scan)
    stuck = findings.stuck_warnings(checks, 0, readings[:, np.newaxis])
    lag = findings.lag_warnings(checks, readings)
    return stuck or lag or findings.frame_warnings(checks, [(0, readings.copy())])


@pytest.mark.parametrize("order", ["column-up", "column-down"])
@pytest.mark.parametrize("lag", [-3, 0, 1, 8])
def test_a_lag_is_found_with_open_edges(order, lag):
    scan, readings = taken(mask="golay:8", edges="open", order=order)
    readings = np.roll(readings, lag)
    assert find_lag(scan, readings[:, np.newaxis]) == lag
    advice = [warning.split(". ")[-1] for warning in warnings_for(scan, readings)]
    assert advice == ([f"Reconstruct with --lag {lag}."] if lag else [])


@pytest.mark.parametrize("background", [0, 0.3])
def test_a_line_across_the_object_is_no_lag(background):
    for row in (0, 1, 4, 8, 21, 25, 28, 29):
        image = np.full(FIELD, background, float)
        image[row] = 1
        scan, readings = taken(image, noise=0, edges="open")
        assert findings.lag_warnings(Redundancy(scan), readings) == []


def test_a_drift_that_turns_is_followed_in_time():
    scan, readings = taken(pedestal="field")
    assert warnings_for(scan, readings) == []
    source = np.interp(np.arange(len(scan)), [0, len(scan) / 2, len(scan)], [1, 0.8, 0.9])
    (warning,) = warnings_for(scan, readings * source)
    assert "drifts down by 20% from exposure 0 " in warning


@pytest.mark.parametrize("pedestal", ["footprint", "field"])
def test_a_dimmed_stretch_of_a_column_is_a_dropout(pedestal):
    scan, readings = taken(mask="golay:8", pedestal=pedestal)
    start = 48 * scan.shape[1] + 12
    readings[start : start + 10] *= 0.2
    (warning,) = warnings_for(scan, readings)
    assert f"dropout takes the light from 10 readings, at exposures {start} to {start + 9} " in warning


def test_a_freeze_is_told_from_an_object_of_upright_stripes():
    scan, readings = taken(edges="open")
    readings[300:330] = readings[300]
    (warning,) = warnings_for(scan, readings)
    assert "29 readings repeat the one before, at exposures 301 to 329" in warning
    stripes = np.tile(OBJECT[0], (FIELD[0], 1))
    stripes[:2] = 0.1
    assert warnings_for(*taken(stripes, noise=0, edges="open")) == []
