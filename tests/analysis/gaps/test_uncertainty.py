"""Noise, missing readings and open edges, against the object that the readings came from."""

import itertools

import numpy as np
import pytest
from matplotlib import cbook
from PIL import Image
from scipy.signal import correlate

from huffghost.analysis import demodulate, reconstruct
from huffghost.analysis.gaps import banded
from huffghost.masks import InputError, Scan, Series

HUFFMAN = "fibonacci:11"
OBLONG = np.random.default_rng(1).integers(-9, 10, (4, 7))
with cbook.get_sample_data("grace_hopper.jpg") as file, Image.open(file) as picture:
    PHOTOGRAPH = np.asarray(picture.convert("L").resize((56, 64))) / 255


def readings(scan, noise=0.0, image=PHOTOGRAPH, seed=0):
    code, exposures = scan.encoding, []
    if scan.edges == "wrap":
        shown = np.pad(image, [(0, size - 1) for size in scan.mask.shape], "wrap")
    else:
        shown = (
            np.pad(image, [(size - 1,) * 2 for size in scan.mask.shape]) if scan.edges == "full" else image
        )
    for grey, surround in zip(code.grey(scan.mask) / code.top, code.surround / code.top, strict=True):
        exposures.append(correlate(shown, grey - surround, "valid") + surround * image.sum())
    ideal = np.stack(exposures, axis=-1)[..., np.newaxis]
    return ideal + np.random.default_rng(seed).normal(0, noise, (*scan.shape, 1))


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def halved(values):
    values.reshape(-1)[values.size // 2 + 7 :] = np.nan
    return values


def holed(values):
    values.reshape(-1)[np.random.default_rng(3).choice(values.size, 4)] = [np.nan, np.inf] * 2
    return values


@pytest.mark.parametrize(
    ("encoding", "pedestal", "edges", "settings"),
    [
        *itertools.product(
            ["pair", "split", "single"], ["footprint", "field"], ["full", "wrap"], [{}, {"repeats": 2}]
        ),
        ("pair", "footprint", "full", {"mask": OBLONG}),
        ("pair", "footprint", "wrap", {"levels": 2}),
        ("single", "field", "wrap", {"levels": 2}),
    ],
)
def test_read_noise_gives_the_reported_uncertainty(encoding, pedestal, edges, settings):
    series = Series("time", (0, 1, 2, 3))
    keys = {"mask": HUFFMAN, "encoding": encoding, "pedestal": pedestal, "edges": edges} | settings
    scan = Scan(PHOTOGRAPH.shape, series=series, **keys)
    result = reconstruct(scan, readings(scan, 0.01))
    if (encoding, edges, settings) == ("single", "wrap", {}):
        assert result.uncertainty is None
    else:
        assert result.uncertainty.shape == result.image.shape
        assert rms(result.image - PHOTOGRAPH) == pytest.approx(rms(result.uncertainty), rel=0.1)


@pytest.mark.parametrize("settings", [{}, {"repeats": 2}, {"edges": "wrap"}])
def test_shot_noise_makes_the_bright_side_less_certain(settings):
    image = np.tile(np.repeat([0.1, 1.0], 48), (96, 1))
    scan = Scan(image.shape, HUFFMAN, **settings)
    counts = np.random.default_rng(0).poisson(1e4 * np.abs(readings(scan, image=image)))
    result = reconstruct(scan, counts / 1e4)
    for side in (np.s_[:, 8:40], np.s_[:, 56:88]):
        assert rms((result.image - image)[side]) == pytest.approx(rms(result.uncertainty[side]), rel=0.2)


@pytest.mark.parametrize("keywords", [{"method": "correlate"}, {"regularisation": 0.1}])
def test_a_biased_image_has_no_uncertainty(keywords):
    scan = Scan(PHOTOGRAPH.shape, HUFFMAN)
    assert reconstruct(scan, readings(scan, 0.01), **keywords).uncertainty is None


SCANS = [{}, {"mask": OBLONG}, {"encoding": "single"}, {"encoding": "single", "pedestal": "field"}]


@pytest.mark.parametrize(("damage", "share"), [(halved, 0.25), (holed, 0.8)])
@pytest.mark.parametrize("settings", [{}, SCANS[1], SCANS[3], {"edges": "wrap"}])
def test_no_finite_cell_is_far_worse_than_three_times_a_complete_scan(settings, damage, share):
    scan = Scan(PHOTOGRAPH.shape, **{"mask": HUFFMAN} | settings)
    values = readings(scan, 0.01)
    complete = rms(reconstruct(scan, values).image - PHOTOGRAPH)
    result = reconstruct(scan, damage(values))
    assert np.isfinite(result.image).mean() > share
    assert np.nanmax(np.abs(result.image - PHOTOGRAPH)) < 9 * complete
    assert np.array_equal(np.isnan(result.image), np.isnan(result.uncertainty))
    assert rms(result.image - PHOTOGRAPH) == pytest.approx(rms(result.uncertainty), rel=0.25)


@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_every_stage_of_a_scan_keeps_to_the_threshold(noise):
    scan = Scan(PHOTOGRAPH.shape, HUFFMAN)
    values = readings(scan, noise)
    complete, kept = rms(reconstruct(scan, values).image - PHOTOGRAPH), []
    for rows in range(73, 0, -6):
        values[0, rows:] = np.nan
        error = np.abs(reconstruct(scan, values).image - PHOTOGRAPH)
        assert not (error > 9 * complete).any()
        kept.append(np.isfinite(error).sum())
    assert kept[0] == PHOTOGRAPH.size > kept[4] > kept[8] > 0


def test_a_field_too_large_to_factorise(monkeypatch):
    monkeypatch.setattr(banded, "MAX_BAND_VALUES", 0)
    scan = Scan(PHOTOGRAPH.shape, HUFFMAN)
    values = readings(scan, 0.01)
    complete = rms(reconstruct(scan, values).image - PHOTOGRAPH)
    values[0, :, 33:] = np.nan
    image = reconstruct(scan, values).image
    assert np.isfinite(image[:, :18]).mean() > 0.98
    assert np.isnan(image[:, 33:]).all()
    assert np.nanmax(np.abs(image - PHOTOGRAPH)) < 9 * complete


@pytest.mark.parametrize("settings", SCANS)
def test_without_noise_a_few_lost_readings_cost_nothing(settings, caplog):
    scan = Scan(PHOTOGRAPH.shape, **{"mask": HUFFMAN} | settings)
    assert np.abs(reconstruct(scan, holed(readings(scan))).image - PHOTOGRAPH).max() < 1e-8
    assert len(caplog.records) == 1
    assert "4 of" in caplog.text


@pytest.mark.parametrize(
    ("settings", "method", "rows", "error"),
    [
        ({}, "exact", 32, 1e-5),
        ({}, "deblur", 32, 1e-5),
        ({}, "correlate", 32, 4 / 123),
        (SCANS[1], "exact", 12, 1e-4),
    ],
)
def test_without_noise_half_a_scan_gives_the_top(settings, method, rows, error):
    scan = Scan(PHOTOGRAPH.shape, **{"mask": HUFFMAN} | settings)
    image = reconstruct(scan, halved(readings(scan)), method).image
    assert np.isfinite(image[:rows]).all()
    assert np.isnan(image[38:]).all()
    assert np.nanmax(np.abs(image - PHOTOGRAPH)) < error


def test_a_cell_that_no_reading_saw_is_not_guessed_from_too_few_neighbours():
    image = demodulate([0.2, np.nan, 0.9, np.nan], [1.0])
    np.testing.assert_allclose(image, [0.2, np.nan, 0.9, np.nan])


def test_one_sign_alone_gives_no_image():
    scan = Scan(PHOTOGRAPH.shape, HUFFMAN, order="tile")
    values = readings(scan)
    values[..., 1, :] = np.nan
    with pytest.raises(InputError, match="no position has a complete set"):
        reconstruct(scan, values)


@pytest.mark.parametrize("edges", ["full", "wrap", "open"])
@pytest.mark.usefixtures("few_probes")
def test_a_dark_scan_with_gaps_is_dark(edges):
    for damage in (halved, holed):
        image = demodulate(damage(np.zeros((24, 20))), OBLONG, edges=edges)
        assert not np.nan_to_num(image).any()


@pytest.mark.parametrize("settings", [{}, {"encoding": "split"}, {"encoding": "single", "pedestal": "field"}])
def test_open_edges_give_the_interior_in_a_border_of_nan(settings):
    scan = Scan(PHOTOGRAPH.shape, HUFFMAN, edges="open", **settings)
    error = np.abs(reconstruct(scan, readings(scan)).image - PHOTOGRAPH)
    assert np.array_equal(np.isfinite(error), np.pad(np.ones((44, 36), bool), 10))
    assert np.nanmax(error) < 0.02


def test_half_a_scan_with_open_edges():
    scan = Scan(PHOTOGRAPH.shape, HUFFMAN, edges="open")
    partial = np.abs(reconstruct(scan, halved(readings(scan))).image - PHOTOGRAPH)
    assert np.isnan(partial[32:]).all()
    assert np.isfinite(partial[10:16, 10:-10]).mean() > 0.9
    assert np.nanmax(partial) < 0.02
