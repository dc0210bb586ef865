"""Every kind of scan, solved with a plate and compared with its known object."""

import numpy as np
import pytest
from scipy import ndimage

from huffghost.analysis.plates.plate import Plate
from huffghost.analysis.plates.solve import reconstruct_plate
from huffghost.masks import Scan
from huffghost.masks.errors import InputError

from support.fine_plates import simulate

MASK = np.random.default_rng(3).choice([-1, 1], (9, 9))
AS_DESIGNED = {"cells": 0.0, "beam": np.inf}


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def moved(scan, backlash=0.0, offset=0.0):
    places = np.zeros((*scan.shape, 2)) + scan.commanded_positions()[:, :, np.newaxis]
    places[:, 1::2, ..., 1] += backlash
    places[..., -1, 1] += offset
    return places


@pytest.mark.usefixtures("few_probes")
def test_a_series_with_channels_gaps_and_progress():
    single = Scan((14, 18), mask="fibonacci:7")
    scan = single.changed(series=("angle", (0.0, 90.0), "deg"))
    points = [simulate(single, seed, jitter=0.05, **AS_DESIGNED) for seed in (1, 2)]
    readings = np.concatenate([point.readings for point in points]) * [1, 3]
    positions = np.concatenate([point.positions for point in points])
    truth = np.array([point.truth for point in points])[..., np.newaxis]
    # One channel is overloaded once, and the scan stops in the second point's last tile.
    readings[0, 9, 9, 0, 1] = np.nan
    readings[1, 14:, :, 1] = np.nan
    positions[1, 14:, :, 1] = np.nan
    seen = []
    result = reconstruct_plate(
        scan, readings, Plate(positions=positions), progress=lambda *at: seen.append(at)
    )
    errors = result.image / [1, 3] - truth
    assert rms(errors[0]) < 0.01 and np.isfinite(errors[0, ..., 0]).all()
    assert np.count_nonzero(np.isnan(errors[0, ..., 1])) <= 9
    assert rms(errors[1]) < 0.03
    assert np.isfinite(errors[1, :6]).all() and np.isnan(errors[1, -1]).all()
    assert result.warning is None
    assert seen == sorted(seen) and len(set(seen)) > 20 and seen[-1][0] == seen[-1][1]


def test_scattered_positions_and_swapped_axes():
    scan = Scan((16, 16), mask=MASK)
    rng = np.random.default_rng(0)
    places = rng.uniform(-8.5, 15.5, (*scan.shape, 2))
    made = simulate(scan, 1, places=places, jitter=0.0, **AS_DESIGNED)
    result = reconstruct_plate(scan, made.readings, Plate(positions=made.positions))
    error = rms(result.image - made.truth)
    assert error < 0.05 and error / 3 < rms(result.uncertainty) < 3 * error
    assert result.warning is None
    misplaced = reconstruct_plate(scan, made.readings, Plate(positions=made.positions[:, ::-1]))
    assert "hardly follow" in misplaced.warning
    for each in (made, simulate(scan, 1, **AS_DESIGNED)):
        with pytest.raises(InputError, match="axes swapped"):
            reconstruct_plate(scan, each.readings, Plate(positions=each.positions[..., ::-1]))


@pytest.mark.parametrize(("edges", "method", "most"), [("full", "correlate", 0.13), ("open", "exact", 0.04)])
def test_a_pedestal_over_the_field_ends_with_the_field(edges, method, most):
    scan = Scan((20, 20), mask="fibonacci:7", encoding="single", pedestal="field", edges=edges)
    rng = np.random.default_rng(0)
    truth = rng.random(scan.field)
    light = (scan.patterns(range(len(scan))).frames() / scan.encoding.top * truth).sum(axis=(1, 2))
    # One reading is taken a little off its mark, which is enough to need the plate's solver.
    positions = moved(scan)
    positions[0, 0, 0, 0] -= 0.01
    result = reconstruct_plate(
        scan, light.reshape(*scan.shape, 1), Plate(positions=positions, fitted=True), method
    )
    assert rms(result.image - truth) < most


@pytest.mark.parametrize("method", ["tv", "deblur"])
def test_a_golay_pair_with_few_spare_readings(method):
    scan = Scan((12, 12), mask="golay:8")
    made = simulate(scan, 1, beyond=True, **AS_DESIGNED)
    result = reconstruct_plate(scan, made.readings, Plate(positions=made.positions), method)
    assert rms(result.image - made.truth) < 0.015
    assert result.warning is None


def test_open_edges_do_not_take_the_surround_for_noise():
    scan = Scan((30, 34), mask="fibonacci:7", edges="open")
    made = simulate(scan, 4, **AS_DESIGNED)
    result = reconstruct_plate(scan, made.readings, Plate(positions=made.positions))
    assert 0.5 < rms(result.uncertainty) / rms(result.image - made.truth) < 2


def test_the_outer_cells_of_open_edges_are_no_misfit_but_wrong_tiles_are():
    scan = Scan((40, 40), mask=np.random.default_rng(0).choice([-1, 1], (11, 11)), edges="open")
    made = simulate(scan, 1, jitter=0.0)
    result = reconstruct_plate(scan, made.readings, Plate(made.tiles, 4))
    assert result.warning is None
    assert 0.5 < rms(result.uncertainty) / rms(result.image - made.truth) < 2
    assert reconstruct_plate(scan, made.readings, Plate(simulate(scan, 2).tiles, 4)).warning


def test_another_plates_tiles_warn_under_jitter():
    scan = Scan((20, 20), mask=MASK)
    made, other = (simulate(scan, seed, jitter=0.2, cells=0.04) for seed in (1, 99))
    assert reconstruct_plate(scan, made.readings, Plate(made.tiles, 4, made.positions)).warning is None
    wrong = reconstruct_plate(scan, made.readings, Plate(other.tiles, 4, made.positions))
    assert "do not bear out" in wrong.warning


def woven(rng, shape):
    """Threads of about a cell's width, on a smooth ground."""
    ground = ndimage.gaussian_filter(rng.standard_normal(shape), 16)
    threads = np.sin(2 * np.pi * 0.57 * np.arange(shape[1]) / 8)
    return 0.5 + 0.25 * np.tanh(ground / ground.std()) + 0.15 * threads


@pytest.mark.parametrize("move", [{"backlash": 0.35}, {"offset": 0.35}])
def test_shared_moves_on_a_fine_texture_warn_only_when_wrong(move):
    scan = Scan((28, 30), mask=MASK)
    made = simulate(scan, 5, places=moved(scan, **move), jitter=0.0, draw=woven, **AS_DESIGNED)
    right = reconstruct_plate(scan, made.readings, Plate(positions=moved(scan, **move), fitted=True))
    assert right.misfit < 1.25
    opposite = Plate(positions=moved(scan, **{name: -size for name, size in move.items()}))
    assert "--nominal" in reconstruct_plate(scan, made.readings, opposite).warning


def test_a_wrong_fit_is_not_blamed_on_stored_positions():
    scan = Scan((12, 14), mask=MASK)
    made = simulate(scan, 5, places=moved(scan, backlash=0.35), jitter=0.0, **AS_DESIGNED)
    opposite = Plate(positions=moved(scan, backlash=-0.35), fitted=True)
    warning = reconstruct_plate(scan, made.readings, opposite).warning
    assert "fitted" in warning and "--nominal" not in warning and "stored" not in warning
