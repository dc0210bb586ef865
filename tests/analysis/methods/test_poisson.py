"""The image from the Poisson likelihood. Readings are direct sums over the frames that the scan shows."""

import re

import numpy as np
import pytest
import scipy.optimize

from huffghost.analysis import demodulate, reconstruct
from huffghost.analysis.methods import likelihood
from huffghost.masks import InputError, Scan

from support.light import light_of
from support.paths import SHARED

FIELD = (16, 16)
MASK = {"mask": "fibonacci:7"}
WALSH = {"patterns": "walsh:natural"}
KINDS = [
    MASK | {"encoding": "single", "edges": "wrap", "repeats": 2},
    {"mask": "fibonacci:3", "encoding": "split", "levels": 2},
    WALSH | {"encoding": "single"},
    {"patterns": "fourier"},
    {"patterns": "raster"},
]


def blocks(field=FIELD):
    sample = np.full(field, 0.2)
    sample[3:10, 5:13] = 0.9
    return sample


def points(field):
    sample = np.zeros(field)
    sample[[3, 17, 28], [20, 6, 25]] = 1.0, 0.7, 0.8
    return sample


def frames(scan):
    return light_of(scan)


def ideal(scan, sample):
    return np.einsum("erc,rc->e", frames(scan), sample).reshape(*scan.shape, 1)


def counted(scan, sample, photons, dark=0.0, read_noise=0.0):
    """Readings whose mean is `photons`, and the photons in a reading of 1."""
    light = ideal(scan, sample)
    counts = photons / light.mean()
    random = np.random.default_rng(7)
    return (
        random.poisson(light * counts + dark) + random.normal(0, read_noise, light.shape)
    ) / counts, counts


def error(scan, readings, sample, method="poisson", **options):
    image = reconstruct(scan, readings, method, **options).image
    return np.sqrt(np.mean((image - sample) ** 2))


def taken(caplog):
    return float(re.search(r"to be (\S+) photons", caplog.text)[1])


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_every_kind_of_scan_beats_least_squares_in_dim_light(kind, caplog):
    scan = Scan(FIELD, **kind)
    readings, counts = counted(scan, blocks(), 50)
    assert error(scan, readings, blocks()) < 0.7 * error(scan, readings, blocks(), "exact")
    assert taken(caplog) == pytest.approx(counts, rel=0.01)
    assert len(caplog.records) == 1


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_readings_without_noise_give_the_object(kind, caplog):
    # Its readings come in steps, which are no photons.
    scan = Scan(FIELD, **kind)
    assert error(scan, ideal(scan, blocks()), blocks()) < 1e-5
    assert "noise" in caplog.text
    assert len(caplog.records) == 1


@pytest.mark.parametrize("kind", [MASK, WALSH], ids=str)
def test_point_sources_are_ten_times_better_than_by_least_squares(kind):
    scan = Scan((32, 32), **kind)
    sample = points(scan.field)
    readings, _ = counted(scan, sample, 20)
    assert error(scan, readings, sample) < error(scan, readings, sample, "exact") / 10


def test_the_bounded_image_is_that_of_greatest_likelihood():
    scan = Scan((3, 4), mask="fibonacci:7", encoding="split")
    sample = np.random.default_rng(0).choice([0.3, 0.5, 0.7], scan.field)
    readings, counts = counted(scan, sample, 30)
    matrix = counts * frames(scan).reshape(len(scan), -1)
    photons = counts * readings.ravel()

    def cost(image):
        return np.mean(matrix @ image - photons * np.log(matrix @ image + 1e-12))

    best = scipy.optimize.minimize(
        cost, np.full(12, 0.5), bounds=[(0.3, 0.7)] * 12, method="SLSQP", tol=1e-12
    )
    image = reconstruct(scan, readings, "poisson", regularisation=1e-9, minimum=0.3, maximum=0.7).image
    assert (image.min(), image.max()) == pytest.approx((0.3, 0.7))
    assert np.abs(image.ravel() - best.x).max() < 2e-3
    clipped = reconstruct(scan, readings, "exact").image.clip(0.3, 0.7)
    assert np.abs(clipped.ravel() - best.x).max() > 2e-2


@pytest.mark.parametrize(("dark", "read_noise"), [(300, 0), (-30, 10)])
def test_a_dark_level_or_read_noise_leaves_the_level_of_the_image(dark, read_noise):
    scan = Scan(FIELD, **MASK)
    readings, counts = counted(scan, blocks(), 100, max(dark, 0), read_noise)
    readings += min(dark, 0) / counts
    assert dark > 0 or readings.min() < 0
    image = reconstruct(scan, readings, "poisson").image
    assert image.min() >= 0
    assert image.mean() == pytest.approx(blocks().mean(), rel=0.04)
    assert np.std(image - blocks()) < 0.5 * error(scan, readings, blocks(), "exact")


def test_counts_are_found_from_the_noise_where_readings_have_no_steps(caplog):
    scan = Scan(FIELD, repeats=4, **MASK)
    readings, counts = counted(scan, blocks(), 100, read_noise=1)
    reconstruct(scan, readings, "poisson", regularisation=1)
    assert "grows with brightness" in caplog.text
    assert taken(caplog) == pytest.approx(counts, rel=0.2)


def test_the_steps_of_a_converter_are_not_taken_for_photons(caplog):
    scan = Scan(FIELD, repeats=4, **MASK)
    readings, counts = counted(scan, blocks(), 100, read_noise=1)
    reconstruct(scan, np.rint(readings * counts * 8) / (counts * 8), "poisson", regularisation=1)
    assert taken(caplog) == pytest.approx(counts, rel=0.2)


def test_a_scan_that_cannot_show_its_noise_asks_for_the_counts(caplog):
    scan = Scan(FIELD, patterns="raster")
    readings, counts = counted(scan, blocks(), 10, read_noise=0.3)
    unaided = error(scan, readings, blocks())
    assert "--counts" in caplog.text
    caplog.clear()
    assert error(scan, readings, blocks(), counts=counts) < 0.6 * unaided
    assert not caplog.text


def test_the_units_of_a_channel_do_not_matter_and_a_dark_one_is_dark():
    scan = Scan(FIELD, **WALSH)
    readings, _ = counted(scan, blocks(), 3000)
    image = reconstruct(scan, readings * [1, 1e-12, 0], "poisson").image
    assert np.abs(image[..., 0] - 1e12 * image[..., 1]).max() < 0.02
    assert not image[..., 2].any()


def test_very_bright_readings_give_the_object():
    scan = Scan(FIELD, **WALSH)
    assert error(scan, ideal(scan, blocks()), blocks(), counts=1e20) < 1e-6


def test_wrong_counts_do_no_harm_or_are_questioned(caplog):
    scan = Scan(FIELD, **WALSH)
    readings, counts = counted(scan, blocks(), 1000)
    assert error(scan, readings, blocks(), counts=1e20) < 0.7 * error(scan, readings, blocks(), "exact")
    assert not caplog.text
    reconstruct(scan, readings, "poisson", counts=counts / 10, regularisation=1)
    assert "Check --counts" in caplog.text


def test_gaps_are_bridged_and_cells_that_nothing_saw_have_no_value():
    scan = Scan(FIELD, **MASK)
    readings, _ = counted(scan, blocks(), 1e4)
    readings[0, 14:] = np.nan
    readings[0, 5, 5::3, 0] = np.nan
    image = reconstruct(scan, readings, "poisson").image
    assert np.isnan(image[14:]).all()
    assert np.std((image - blocks())[:8]) < 0.02


def test_open_edges_give_the_interior_alone():
    scan = Scan((24, 24), edges="open", **MASK)
    readings, _ = counted(scan, blocks(scan.field), 1e3)
    image = reconstruct(scan, readings, "poisson").image
    assert np.isfinite(image).sum() == 12 * 12
    assert np.std((image - blocks(scan.field))[6:18, 6:18]) < 0.06


def test_too_few_patterns_are_enough_for_a_simple_object():
    scan = Scan(FIELD, patterns="random:128,seed=1")
    assert error(scan, ideal(scan, blocks()), blocks()) < 0.02


def test_it_says_when_it_has_not_converged(monkeypatch, caplog):
    monkeypatch.setattr(likelihood, "MAX_STEPS", 2)
    scan = Scan(FIELD, **MASK)
    reconstruct(scan, counted(scan, blocks(), 50)[0], "poisson", regularisation=1)
    assert "before it converged" in caplog.text


def test_it_says_when_the_raw_exposures_do_not_fit(caplog):
    scan = Scan(FIELD, **MASK)
    readings, _ = counted(scan, blocks(), 1e4)
    # Stray light that changes from one position to the next cancels from the differences alone.
    readings += np.random.default_rng(0).random((*scan.shape[:-1], 1, 1))
    reconstruct(scan, readings, "poisson", regularisation=1)
    assert "may be wrong" in caplog.text


@pytest.mark.parametrize(
    ("kind", "sign", "options", "cause"),
    [
        ({"encoding": "signed"}, 1, {}, "are differences"),
        ({}, -1, {}, "fall as the light rises"),
        ({}, 1, {"minimum": -1}, "non-negative"),
        ({}, 1, {"maximum": 0}, "maximum"),
    ],
)
def test_refusals_name_their_cause(kind, sign, options, cause):
    scan = Scan(FIELD, **MASK, **kind)
    with pytest.raises(InputError, match=cause):
        reconstruct(scan, sign * ideal(scan, blocks()), "poisson", **options)


def test_a_bare_signal_is_refused():
    with pytest.raises(InputError, match="poisson"):
        demodulate(np.ones((8, 8)), np.ones((2, 2)), "poisson")


@pytest.mark.skipif(not (SHARED / "plates").exists(), reason="needs ../shared/plates")
def test_five_photons_a_reading_from_an_independent_simulation():
    plates = SHARED / "plates"
    scan = Scan((64, 64), mask=np.load(plates / "mask.npy"))
    readings = np.load(plates / "dim.npy").reshape(*scan.shape, 1)
    assert error(scan, readings, np.load(plates / "object.npy")) < 0.15
