"""Self-calibration, against plates simulated on a finer grid by code that shares nothing with it."""

import runpy

import numpy as np
import pytest

from huffghost.analysis import reconstruct
from huffghost.analysis.calibration.fit import self_calibrate
from huffghost.analysis.calibration.fitted import plate_from_arrays
from huffghost.analysis.plates.plate import Plate
from huffghost.analysis.plates.solve import reconstruct_plate
from huffghost.masks import Scan
from huffghost.masks.errors import InputError

from support.paths import ROOT

BENCHMARK = runpy.run_path(str(ROOT / "benchmarks" / "self_calibration.py"))
simulated = BENCHMARK["simulated"]
error = BENCHMARK["error"]
SCAN = Scan((32, 32), mask="fibonacci:11")


@pytest.mark.parametrize(
    "flaw", [{"backlash": -0.3}, {"offset": (0.2, -0.25)}, {"turn": 1.0}, {"pitch": 0.98}], ids=str
)
def test_a_move_is_found_and_no_other_is_invented(flaw):
    values = self_calibrate(SCAN, simulated(SCAN, dark=0.3, **flaw).readings).values
    assert values["backlash"] == pytest.approx(flaw.get("backlash", 0), rel=0.1)
    assert values["tile_offsets"][1] == pytest.approx(flaw.get("offset", (0, 0)), rel=0.1)
    assert values["turn"] == pytest.approx(flaw.get("turn", 0), rel=0.1)
    assert values["pitch"] - 1 == pytest.approx(flaw.get("pitch", 1) - 1, rel=0.1)


def test_wrong_cells_are_repaired_in_this_scan_and_by_a_saved_fit():
    readings, truth, _ = simulated(SCAN, cells=0.05)
    fitted = self_calibrate(SCAN, readings)
    plate = plate_from_arrays(fitted.arrays(), SCAN)
    before = error(reconstruct(SCAN, readings).image, truth)
    assert error(reconstruct_plate(SCAN, readings, plate).image, truth) < before / 3
    with pytest.raises(InputError, match="another mask"):
        plate_from_arrays(fitted.arrays(), Scan((32, 32), mask="fibonacci:7"))


def test_moves_that_add_up_to_half_a_cell_do_not_magnify_fine_detail():
    scan = Scan((20, 20), mask="fibonacci:7")
    readings, truth, _ = simulated(scan, backlash=0.3, offset=(0, 0.25))
    plate = self_calibrate(scan, readings).plate
    before = error(reconstruct(scan, readings, check=False).image, truth)
    assert error(reconstruct_plate(scan, readings, plate, check=False).image, truth) < before / 2


def test_a_golay_set_with_several_flaws_and_light_from_beyond():
    scan = Scan((32, 32), mask="golay:10")
    readings = simulated(scan, cells=0.03, backlash=0.3, offset=(0, 0.25), beyond=0.5).readings
    values = self_calibrate(scan, readings).values
    assert values["backlash"] == pytest.approx(0.3, abs=0.03)
    assert np.array(values["tile_offsets"])[:, 1] == pytest.approx([0, 0, 0, 0.25], abs=0.03)


@pytest.mark.parametrize("light", [{}, {"photons": 10}, {"beyond": 0.3}, {"jitter": 0.1}], ids=str)
def test_a_good_plate_is_left_alone(light):
    assert self_calibrate(SCAN, simulated(SCAN, **light).readings).plate is None


def test_known_positions_are_the_starting_point():
    readings, _, positions = simulated(SCAN, backlash=0.3, jitter=0.05)
    assert self_calibrate(SCAN, readings, Plate(positions=positions)).values["backlash"] == 0


def test_a_few_missing_readings_do_not_stop_the_fit():
    readings = simulated(SCAN, backlash=0.3).readings
    readings[0, [5, 20, 30], [9, 21, 12], 0] = np.nan
    assert self_calibrate(SCAN, readings).values["backlash"] == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"encoding": "single"}, "single"), ({"pedestal": "field"}, "pedestal"), ({"edges": "wrap"}, "wrapped")],
)
def test_it_says_what_cannot_be_determined(keys, cause):
    scan = SCAN.changed(**keys)
    fitted = self_calibrate(scan, np.ones((*scan.shape, 1)))
    assert fitted.plate is None
    assert cause in fitted.sentences[0]


def test_patterns_are_refused():
    scan = Scan((4, 4), patterns="raster")
    with pytest.raises(InputError, match="scanned mask"):
        self_calibrate(scan, np.ones((*scan.shape, 1)))
