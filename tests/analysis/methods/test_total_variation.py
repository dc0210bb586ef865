import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal

from huffghost.analysis import demodulate, reconstruct
from huffghost.analysis.gaps import iterative
from huffghost.analysis.linear import variation
from huffghost.masks import InputError, Scan

from support.light import light_of


def light(scan):
    return light_of(scan)


def read(scan, image, noise=0.0):
    readings = np.einsum("kij,ij->k", light(scan), image).reshape(*scan.shape, 1)
    return readings + np.random.default_rng(0).normal(0, noise, readings.shape)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def blocks(field=(16, 16)):
    image = np.zeros(field)
    image[2:7, 1:6] = 1
    image[5:, 7:12] = 0.6
    return image


def steps_of(image):
    return np.stack([np.diff(image, axis=axis, append=image.take([-1], axis)) for axis in range(image.ndim)])


def primal_dual(matrix, signal, field, penalty, low=None, high=None, steps=1500):
    """Chambolle and Pock's method on plain matrices, which shares nothing with the solver under test."""
    cells = matrix.shape[1]
    gradient = np.stack([steps_of(cell.reshape(field)).ravel() for cell in np.eye(cells)], axis=1)
    scale = np.linalg.norm(matrix, 2) / 2
    matrix, signal, penalty = matrix / scale, signal / scale, penalty / scale**2
    norm = np.linalg.norm(np.vstack([matrix, gradient]), 2)
    primal_step, dual_step = 5 / norm, 0.199 / norm
    image, ahead = np.zeros((2, cells))
    misfit, slopes = np.zeros(len(signal)), np.zeros((len(field), cells))
    for _ in range(steps):
        misfit = (misfit + dual_step * (matrix @ ahead - signal)) / (1 + dual_step)
        slopes += dual_step * (gradient @ ahead).reshape(slopes.shape)
        slopes /= np.maximum(1, np.linalg.norm(slopes, axis=0) / penalty)
        previous = image
        image = image - primal_step * (misfit @ matrix + slopes.ravel() @ gradient)
        if low is not None or high is not None:
            image = image.clip(low, high)
        ahead = 2 * image - previous
    return image.reshape(field)


@pytest.mark.parametrize("bounds", [(None, None), (0.1, None), (0.1, 0.8)])
def test_the_image_is_the_minimum_within_the_bounds(bounds):
    scan = Scan((8, 10), patterns="random:40")
    readings = read(scan, blocks(scan.field), 0.2)
    matrix, signal = light(scan).reshape(40, 80), readings.ravel()
    totals = matrix.sum(axis=1)
    contrast = (np.square(matrix).sum() - totals @ totals / 80) / 79
    rest = signal - totals * signal.sum() / totals.sum()
    penalty = 0.1 * contrast * np.sqrt(rest @ rest / (contrast * 80))
    expected = primal_dual(matrix, signal, scan.field, penalty, *bounds)
    image = reconstruct(scan, readings, regularisation=0.1, minimum=bounds[0], maximum=bounds[1]).image
    assert rms(image - expected) < 0.004
    if bounds[0] is not None:
        assert image.min() >= bounds[0] and image.max() <= (bounds[1] or np.inf)
        assert rms(reconstruct(scan, readings, regularisation=0.1).image.clip(*bounds) - expected) > 0.02


@pytest.mark.parametrize("field", [(40,), (6, 7), (4, 3, 5)])
def test_a_mask_of_any_number_of_axes_gives_the_minimum(field):
    rng = np.random.default_rng(0)
    mask = rng.normal(size=(2,) * len(field)) + 1
    cells = np.eye(np.prod(field))
    matrix = np.stack([scipy.signal.correlate(cell.reshape(field), mask).ravel() for cell in cells], axis=1)
    signal = scipy.signal.correlate(rng.random(field), mask)
    totals, peak = matrix.sum(axis=1), np.square(mask).sum()
    level = signal.sum() / totals.sum() if totals.min() > 0 else signal.ravel() @ totals / (totals @ totals)
    spread = np.linalg.norm(signal.ravel() - level * totals) / np.sqrt(peak * len(cells))
    expected = primal_dual(matrix, signal.ravel(), field, 0.1 * peak * spread)
    assert rms(demodulate(signal, mask, method="tv", regularisation=0.1) - expected) < 0.003


@pytest.mark.parametrize("noise", [0.03, 1])
@pytest.mark.parametrize(
    ("patterns", "encoding"),
    [(None, "pair"), ("raster", "single"), ("walsh:cake", "single"), ("ura", "pair"), ("random:200", "pair")],
)
def test_the_weight_follows_the_noise(patterns, encoding, noise):
    scan = Scan((16, 16), None if patterns else "fibonacci:7", patterns=patterns, encoding=encoding)
    truth = blocks()
    readings = read(scan, truth, noise * light(scan)[:, 3, 3].std() * len(scan) ** 0.5)
    errors = [
        rms(reconstruct(scan, readings, "tv", regularisation=weight).image - truth)
        for weight in (0, 0.01, 0.03, 0.1, 0.3, 1)
    ]
    assert errors[0] < 1.4 * min(errors[1:])


def test_a_scan_without_noise_is_not_smoothed():
    scan = Scan((9, 9), "fibonacci:7")
    truth = np.random.default_rng(0).random(scan.field)
    assert rms(reconstruct(scan, read(scan, truth), "tv").image - truth) < 1e-3
    mask = [[1, 2], [-2, 1]]
    assert rms(demodulate(scipy.signal.correlate(truth, mask), mask, method="tv") - truth) < 1e-3


def test_the_dim_plate(shared):
    folder = shared / "plates"
    scan = Scan((64, 64), "mask.npy", folder=folder)
    image = reconstruct(scan, np.load(folder / "dim.npy").reshape(*scan.shape, 1), "tv").image
    assert rms(image - np.load(folder / "object.npy")) <= 0.22


def test_the_beads_need_only_a_lower_bound(shared):
    beads = np.load(shared / "faults/beads.npz")
    scan = Scan((64, 64), patterns=beads["patterns"])
    image = reconstruct(scan, beads["readings"].reshape(*scan.shape, 1), "tv", minimum=0).image
    assert image.min() >= 0 and -20 * np.log10(rms(image - beads["truth"])) >= 38


def test_small_weights_converge_on_part_of_the_mug(shared, monkeypatch, caplog):
    mug = scipy.io.loadmat(shared / "recordings/rice_mug_random_32/Mug32_singlepixcam.mat")
    count = round(0.3 * len(mug["A"]))
    patterns = mug["A"][:count].reshape(count, 32, 32, order="F")
    scan = Scan((32, 32), patterns=patterns, encoding="signed")
    readings = mug["y"].ravel()[:count].reshape(*scan.shape, 1)
    image = reconstruct(scan, readings, regularisation=0.001).image
    monkeypatch.setattr("huffghost.analysis.methods.total_variation.TOLERANCE", 3e-5)
    converged = reconstruct(scan, readings, regularisation=0.001).image
    assert rms(image - converged) < 0.01 * converged.std() and "converge" not in caplog.text


def test_running_out_of_steps_is_said_once(monkeypatch, caplog):
    monkeypatch.setattr(variation, "MAX_STEPS", 10)
    scan = Scan((16, 16), patterns="random:60")
    reconstruct(scan, read(scan, blocks()) * [1, 2])
    assert caplog.text.count('"tv" did not converge') == 1


def test_a_fit_across_gaps_says_if_it_stops_short(monkeypatch, caplog):
    rng = np.random.default_rng(0)
    mask = rng.normal(size=(3, 3))
    signal = rng.normal(size=(8, 8))
    signal[rng.random(signal.shape) < 0.15] = np.nan
    monkeypatch.setattr("huffghost.analysis.methods.problem.fill_few", lambda *given: None)
    demodulate(signal, mask, edges="wrap")
    assert "converge" not in caplog.text
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", 3)
    demodulate(signal, mask, edges="wrap")
    assert "across the missing readings did not converge" in caplog.text


def test_channels_share_the_factorisations(monkeypatch):
    calls = []
    eigh = scipy.linalg.eigh
    monkeypatch.setattr(
        scipy.linalg, "eigh", lambda *given, **named: calls.append(1) or eigh(*given, **named)
    )
    scan = Scan((16, 16), patterns="random:100")
    image = reconstruct(scan, read(scan, blocks()) * [1, 1e-9, 1e6]).image
    assert len(calls) == 2
    np.testing.assert_allclose(image / [1, 1e-9, 1e6], np.dstack([image[..., 0]] * 3), atol=1e-6)


def test_bounds_that_the_readings_contradict_are_named(caplog):
    scan = Scan((8, 10), patterns="random:40")
    readings = read(scan, 100 + blocks(scan.field))
    reconstruct(scan, readings, minimum=0, maximum=101)
    assert not caplog.text
    assert reconstruct(scan, readings, maximum=1).image.max() <= 1 and "outside the bounds" in caplog.text
    np.testing.assert_allclose(reconstruct(scan, 0 * readings, minimum=2).image, 2)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("tv", {"minimum": np.nan}, r"--min\) must be a finite"),
        ("tv", {"maximum": "1"}, r"--max\) must be a finite"),
        ("tv", {"minimum": 1, "maximum": 1}, "must be below"),
        ("exact", {"minimum": 0}, r'takes no minimum \(--min\).*"tv"'),
        ("poisson", {"counts": 0}, r"--counts\).*above 0"),
        ("tv", {"counts": 5}, r"takes no counts \(--counts\)"),
    ],
)
def test_bad_options_are_refused(method, options, message):
    scan = Scan((2, 2), patterns="raster")
    with pytest.raises(InputError, match=message):
        reconstruct(scan, np.ones((*scan.shape, 1)), method, **options)
