"""Solves of a plate that kept moving, against direct sums."""

import numpy as np
import pytest

from huffghost.analysis.plates.plate import Plate
from huffghost.analysis.plates.solve import plate_problem, reconstruct_plate
from huffghost.masks import InputError, Scan

from support.fine_plates import FINE, blobs
from support.sweeps import each_row, sweep

SCAN = Scan((20, 24), mask="fibonacci:7")
SCENE = blobs(np.random.default_rng(3), (20 * FINE, 24 * FINE))
SNAKED = sweep(SCAN, SCENE, phase=0)


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_the_blur_is_undone_and_the_uncertainty_holds(caplog):
    made = sweep(SCAN, SCENE)
    result = reconstruct_plate(SCAN, made.readings, Plate(positions=made.positions, travel=made.travel))
    error = rms(result.image - made.truth)
    assert (result.warning, caplog.text) == (None, "")
    assert 0.5 < rms(result.uncertainty) / error < 2
    blurred = reconstruct_plate(SCAN, made.readings, Plate(positions=made.positions), check=False)
    assert error < 0.75 * rms(blurred.image - made.truth)


def test_a_delay_of_the_positions_is_found_and_allowed_for(caplog):
    late = Plate(positions=SNAKED.positions - 0.4 * SNAKED.travel, travel=SNAKED.travel)
    operator, signal = plate_problem(SCAN, SNAKED.readings, late)
    assert "0.4 cell beyond" in caplog.text
    assert rms(operator @ SNAKED.truth.ravel() - signal) < 0.01 * rms(signal)


def test_rows_that_are_a_little_off_are_refined_on_the_channel_in_hand():
    scan = Scan((12, 40), mask=np.random.default_rng(0).choice([-1, 1], (11, 11)))
    made = sweep(scan, blobs(np.random.default_rng(3), (12 * FINE, 40 * FINE)), phase=0, snake=False)
    errors = each_row(scan, np.random.default_rng(1).normal(0, 0.06, (1, 22, 2)))
    plate = Plate(positions=made.positions + errors, travel=made.travel)
    readings = made.readings * [0, 2]
    true_rows, signal = plate_problem(scan, readings, Plate(travel=made.travel), channel=1)
    refined, _ = plate_problem(scan, readings, plate, channel=1)
    image = 2 * made.truth.ravel()
    assert rms(refined @ image - signal) < 2 * rms(true_rows @ image - signal)


def test_a_stopped_sweep_keeps_the_rows_that_it_has_covered(caplog):
    readings = SNAKED.readings.copy()
    readings[:, 14:] = np.nan
    plate = Plate(travel=SNAKED.travel)
    whole = reconstruct_plate(SCAN, SNAKED.readings, plate, check=False).image
    part = reconstruct_plate(SCAN, readings, plate, check=False).image
    assert np.isfinite(part[:7]).all() and np.isnan(part[14:]).all()
    assert rms((part - SNAKED.truth)[np.isfinite(part)]) < 3 * rms(whole - SNAKED.truth)
    assert "converge" not in caplog.text


def test_a_dark_level_in_single_exposures_is_no_misfit():
    scan = SCAN.changed(encoding="single")
    made = sweep(scan, SCENE, phase=0)
    result = reconstruct_plate(scan, made.readings + 0.2 * made.readings.mean(), Plate(travel=made.travel))
    assert result.warning is None
    assert 0.5 < rms(result.uncertainty) / rms(result.image - made.truth) < 2


def test_a_wrong_travel_draws_a_warning():
    assert "sweep" in reconstruct_plate(SCAN, SNAKED.readings, Plate(travel=0.2 * SNAKED.travel)).warning


@pytest.mark.parametrize("travel", [100 * SNAKED.travel, SNAKED.travel[..., 0], SNAKED.travel + np.inf])
def test_an_impossible_travel_is_refused(travel):
    with pytest.raises(InputError, match="travel"):
        reconstruct_plate(SCAN, SNAKED.readings, Plate(travel=travel))
