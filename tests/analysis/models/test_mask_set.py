"""Sets of masks, against readings that are summed here."""

import numpy as np
import pytest
from scipy.signal import correlate

from huffghost.analysis import linear_problem, reconstruct
from huffghost.analysis.diagnosis import findings
from huffghost.analysis.diagnosis.lag import find_lag
from huffghost.analysis.diagnosis.redundancy import Redundancy
from huffghost.masks import Scan

from support.light import light_of

TRIPLE = np.random.default_rng(0).integers(-3, 4, (3, 4, 5))


def summed(scan, image):
    light = light_of(scan)
    return np.einsum("kij,ij->k", light, image)[scan.schedule.signal_index()][..., np.newaxis]


def on_a_larger_sample(scan, photograph, noise=0.0):
    """The readings of a plate, whose tiles light the sample beyond the field too."""
    sample = np.pad(photograph / 255, len(scan.masks[0]) - 1, "reflect")
    tiles = [tile for mask in scan.masks for tile in (mask > 0, mask < 0)]
    readings = np.stack([correlate(sample, tile * 1.0, "valid") for tile in tiles], axis=-1)
    return np.random.default_rng(0).normal(readings, noise)[np.newaxis, ..., np.newaxis]


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


@pytest.mark.parametrize("edges", ["full", "wrap", "open"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"encoding": "split", "order": "tile"},
        {"pedestal": "field", "repeats": 2},
        {"encoding": "single"},
        {"encoding": "single", "pedestal": "field"},
        {"mask": TRIPLE, "levels": 2},
    ],
    ids=lambda keys: str(list(keys.items()))[:40],
)
@pytest.mark.usefixtures("few_probes")
def test_the_image_comes_back_with_its_uncertainty(keys, edges, photograph):
    truth = photograph[:18, :16] / 255
    scan = Scan(truth.shape, **{"mask": "golay:4", "edges": edges} | keys)
    readings = summed(scan, truth)
    exact = reconstruct(scan, readings)
    assert exact.warning is None
    assert np.isfinite(exact.image[3:-3, 4:-4]).all()
    assert np.nanmax(np.abs(exact.image - truth)) < (1e-9 if edges != "open" else 0.05)
    noisy = reconstruct(scan, np.random.default_rng(1).normal(readings, 0.05))
    assert noisy.warning is None
    assert rms(noisy.uncertainty) == pytest.approx(rms(noisy.image - truth), rel=0.3)


@pytest.mark.parametrize("method", ["correlate", "exact", "deblur"])
def test_a_golay_pair_is_exact_whatever_lies_round_the_field(method, photograph):
    scan = Scan(photograph.shape, "golay:8")
    result = reconstruct(scan, on_a_larger_sample(scan, photograph), method)
    assert np.abs(result.image - photograph / 255).max() < 1e-9
    assert result.warning is None


@pytest.mark.parametrize("lost", [0, 3])
@pytest.mark.usefixtures("few_probes")
def test_light_from_beyond_the_field_is_neither_misfit_nor_noise(lost, photograph):
    scan = Scan(photograph.shape, "golay:8")
    readings = on_a_larger_sample(scan, photograph, noise=0.1)
    readings[0, 15, 10 : 10 + lost, 0] = np.nan
    result = reconstruct(scan, readings)
    assert result.misfit == pytest.approx(1, abs=0.2)
    limit = 0.1 * np.sqrt(2) / np.sqrt(2 * 8 * 8)
    assert rms(result.uncertainty) == pytest.approx(limit, rel=0.1)
    assert rms(result.image - photograph / 255) == pytest.approx(limit, rel=0.1)
    checks = Redundancy(scan)
    trace = readings.ravel()
    assert findings.lag_warnings(checks, trace) + findings.frame_warnings(checks, [(0, trace)]) == []


@pytest.mark.parametrize("tiles", [[1], [2, 3]])
def test_a_displaced_tile_or_mask_is_still_a_misfit(tiles, photograph):
    scan = Scan(photograph.shape, "golay:8")
    readings = on_a_larger_sample(scan, photograph, noise=0.01)
    readings[:, :, 1:, tiles] = 0.7 * readings[:, :, 1:, tiles] + 0.3 * readings[:, :, :-1, tiles]
    result = reconstruct(scan, readings)
    assert "Misfit" in result.warning
    assert 0.5 < rms(result.uncertainty) / rms(result.image - photograph / 255) < 2


@pytest.mark.usefixtures("few_probes")
def test_half_a_scan_gives_the_rows_that_it_has_covered(photograph):
    scan = Scan(photograph.shape, "golay:4")
    readings = on_a_larger_sample(scan, photograph, noise=1e-3)
    readings[0, 14:] = np.nan
    result = reconstruct(scan, readings)
    assert np.isfinite(result.image[:11]).all() and np.isnan(result.image[14:]).all()
    assert np.nanmax(np.abs(result.image - photograph / 255)) < 0.005
    assert result.warning is None


@pytest.mark.parametrize("lag", [0, 1, 2, -3])
def test_a_lag_is_found(lag, photograph):
    scan = Scan(photograph.shape, "golay:4")
    trace = np.pad(summed(scan, photograph / 255).ravel(), 8)[8 - lag :][: len(scan)]
    assert find_lag(scan, np.random.default_rng(0).normal(trace, 0.01)[:, np.newaxis]) == lag


def test_the_other_methods_and_the_operator_take_a_set(photograph):
    scan = Scan(photograph.shape, "golay:4")
    truth = photograph / 255
    readings = summed(scan, truth)
    operator, signal = linear_problem(scan, readings)
    np.testing.assert_allclose(operator @ truth.ravel(), signal, atol=1e-12)
    counts = np.random.default_rng(0).poisson(1e4 * readings) / 1e4
    for method in ("tv", "poisson"):
        assert rms(reconstruct(scan, counts, method).image - truth) < 0.01
