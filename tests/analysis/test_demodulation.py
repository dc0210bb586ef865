import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.signal import convolve, correlate
from scipy.sparse.linalg import LinearOperator, lsqr

from huffghost.analysis import demodulate
from huffghost.analysis.linear import fft, solver
from huffghost.analysis.models.scanning.edges import scanned_model
from huffghost.masks import InputError, make_mask

quick = settings(derandomize=True, deadline=None, max_examples=40)


def wrapped(image, mask):
    axes = tuple(range(mask.ndim))
    return sum(value * np.roll(image, np.negative(cell), axes) for cell, value in np.ndenumerate(mask))


def full(image, mask):
    return correlate(image, mask, "full", "direct")


SIGNALS = {"full": full, "wrap": wrapped}


def dense(field, mask, edges):
    cells = np.eye(np.prod(field)).reshape(-1, *field)
    return np.stack([SIGNALS[edges](cell, mask).ravel() for cell in cells], axis=1)


@st.composite
def problems(draw):
    """A field, a mask, edges, and a signal that no object explains."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    ndim = draw(st.integers(1, 3))
    edges = draw(st.sampled_from(["full", "wrap"]))
    field = rng.integers(1, {1: 70, 2: 12, 3: 5}[ndim], ndim, endpoint=True)
    size = rng.integers(1, field if edges == "wrap" else {1: 30, 2: 8, 3: 3}[ndim], ndim, endpoint=True)
    separable = functools.reduce(np.multiply.outer, [rng.normal(size=length) for length in size])
    mask = separable if draw(st.booleans()) else rng.normal(size=size)
    return tuple(field), mask, edges, rng.normal(size=field + size - 1 if edges == "full" else field)


@quick
@given(problems(), st.sampled_from([0.0, 0.0, 1e-3, 1.0]))
def test_exact_is_dense_least_squares(problem, regularisation):
    field, mask, edges, signal = problem
    cells = np.prod(field)
    ridge = np.sqrt(regularisation * np.sum(mask**2)) * np.eye(cells)
    matrix = np.vstack([dense(field, mask, edges), ridge])
    expected = np.linalg.lstsq(matrix, np.append(signal, np.zeros(cells)))[0].reshape(field)
    image = demodulate(signal, mask, edges=edges, regularisation=regularisation)
    np.testing.assert_allclose(image, expected, atol=1e-9 * np.abs(expected).max())


@quick
@given(problems())
def test_exact_returns_the_object(problem):
    field, mask, edges, _ = problem
    image = np.random.default_rng(0).random(field)
    np.testing.assert_allclose(demodulate(SIGNALS[edges](image, mask), mask, edges=edges), image, atol=1e-8)


@quick
@given(problems())
def test_correlate_is_the_transpose_over_the_peak(problem):
    field, mask, edges, signal = problem
    expected = (signal.ravel() @ dense(field, mask, edges)).reshape(field) / np.sum(mask**2)
    np.testing.assert_allclose(demodulate(signal, mask, "correlate", edges=edges), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("field", "mask"),
    [
        ((500, 431), make_mask("fibonacci:11", 2)),
        ((150, 40), np.outer(np.random.default_rng(1).normal(size=60), [1, 3, -1])),
        ((300,), np.array([1, 4, 6, 4, 1])),
        ((40, 50), np.ones((4, 6))),
        ((300, 320), np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]])),
        ((40, 50), np.eye(4)),
        ((5000,), np.random.default_rng(2).normal(size=4500)),
    ],
    ids=[
        "many strips",
        "long mask",
        "ill-conditioned",
        "box",
        "laplacian",
        "diagonal",
        "too long to factorise",
    ],
)
def test_hard_cases_converge(field, mask, caplog, monkeypatch):
    monkeypatch.setattr(solver, "LARGE_CELLS", 0)
    image = np.random.default_rng(0).random(field)
    assert np.abs(demodulate(correlate(image, mask.astype(float)), mask) - image).max() < 1e-6
    assert not caplog.records


def test_a_noisy_signal_from_a_mask_with_zeros_in_its_spectrum():
    mask, signal = np.array([[1.0, 0], [-2, 1]]), np.random.default_rng(0).normal(size=(10, 8))
    expected = np.linalg.lstsq(dense((9, 7), mask, "full"), signal.ravel())[0]
    np.testing.assert_allclose(demodulate(signal, mask).ravel(), expected, atol=1e-8)


def test_a_large_noisy_solve_stops_well_below_the_noise(monkeypatch):
    rng = np.random.default_rng(0)
    image, mask = rng.random((90, 80)), rng.normal(size=(5, 6))
    signal = full(image, mask) + rng.normal(0, 0.01, (94, 85))
    converged = demodulate(signal, mask)
    monkeypatch.setattr(solver, "LARGE_CELLS", 0)
    assert 0 < np.std(demodulate(signal, mask) - converged) < 0.03 * np.std(converged - image)


def sparse_least_squares(signal, mask):
    """By SciPy's LSQR, on SciPy's own correlations."""
    field = tuple(np.subtract(signal.shape, mask.shape) + 1)
    operator = LinearOperator(
        (signal.size, np.prod(field)),
        lambda image: correlate(image.reshape(field), mask).ravel(),
        lambda values: convolve(values.reshape(signal.shape), mask, "valid").ravel(),
    )
    return lsqr(operator, signal.ravel(), atol=1e-9, btol=1e-9)[0].reshape(field)


@pytest.mark.parametrize("ripple", [0.0, 0.02, 0.3], ids=["flat", "nearly flat", "rough"])
def test_a_large_solve_is_exact_without_noise_and_within_3_percent_of_any_noise(ripple):
    rng = np.random.default_rng(0)
    mask = make_mask("design:15,bits=8").astype(float)
    mask += ripple * mask.std() * rng.normal(size=mask.shape)
    image = rng.random((370, 360))
    assert image.size > solver.LARGE_CELLS
    signal = correlate(image, mask)
    assert np.abs(demodulate(signal, mask) - image).max() < 1e-11
    signal += rng.normal(0, 1e-3 * signal.std(), signal.shape)
    expected = sparse_least_squares(signal, mask)
    assert np.std(demodulate(signal, mask) - expected) < 0.03 * np.std(expected - image)


@quick
@given(problems())
def test_an_estimate_keeps_within_its_stated_excess(problem):
    field, mask, edges, signal = problem
    mask = mask.copy()
    # A strong centre flattens the spectrum, and so makes the bound tight enough to break.
    mask.flat[mask.size // 2] += 2 * np.abs(mask).sum()
    matrix = dense(field, mask, edges)
    image, _, excess = scanned_model(mask, signal.shape, edges).estimate(signal, 0.0)
    images = np.stack([image.ravel(), np.linalg.lstsq(matrix, signal.ravel())[0]])
    misfit, least = np.square(images @ matrix.T - signal.ravel()).sum(axis=1)
    assert misfit <= (1 + excess) * (least + 1e-20) + 1e-12


@pytest.mark.parametrize(
    "sequence",
    [
        make_mask("fibonacci:11", 1),
        [1, 0.99],
        [1, -2, 1],
        [0, 0, 3, 1, 0],
        [1e-9, 1, 2],
        np.cos(np.arange(24)),
    ],
    ids=["settles at once", "settles late", "never settles", "zero ends", "tiny end", "longer than a step"],
)
def test_a_long_line_is_dense_least_squares(sequence):
    mask = np.array(sequence, float)
    signal = np.random.default_rng(0).normal(size=300 + len(mask))
    expected = np.linalg.lstsq(dense((301,), mask, "full"), signal)[0]
    np.testing.assert_allclose(demodulate(signal, mask), expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("kind", [bool, np.float32, float])
@pytest.mark.parametrize(("shape", "grid"), [((37, 9), (40, 12)), ((8, 9), (8, 9)), ((9, 3, 4), (10, 5, 4))])
def test_a_transform_in_blocks_is_the_whole_transform(shape, grid, kind, monkeypatch):
    monkeypatch.setattr(fft, "BLOCK_CELLS", 50)
    array = np.random.default_rng(0).integers(0, 3, shape).astype(kind)
    expected = np.fft.rfftn(array, grid, range(len(grid)))
    np.testing.assert_allclose(fft.transform(array, grid), expected, atol=1e-4, strict=True)


def test_trailing_axes_are_channels_and_the_signal_is_untouched():
    image, mask = np.random.default_rng(0).integers(0, 256, (9, 8, 2, 3)), make_mask("fibonacci:7", 2)
    signal = full(image, mask.astype(float)[..., np.newaxis, np.newaxis])
    signal.flags.writeable = False
    np.testing.assert_allclose(demodulate(signal, mask), image, atol=1e-9)
    assert demodulate(signal[:, :, 0, :1], mask).shape == (9, 8, 1)


@pytest.mark.parametrize("field", [(40,), (14, 17), (6, 7, 8)])
def test_deblur_follows_the_recursion_to_the_object(field):
    mask = make_mask("fibonacci:7", len(field)).astype(float)
    image = np.random.default_rng(0).random((*field, 2))
    signal = full(image, mask[..., np.newaxis])
    lobes = correlate(mask, mask) / np.sum(mask**2)
    lobes[(6,) * len(field)] = 0
    first = expected = image + correlate(image, lobes[..., np.newaxis], "same")
    for steps in range(3):
        np.testing.assert_allclose(demodulate(signal, mask, "deblur", steps=steps), expected, atol=1e-12)
        expected = first - correlate(expected, lobes[..., np.newaxis], "same")
    np.testing.assert_allclose(demodulate(signal, mask, "deblur"), image, atol=1e-11)


@pytest.mark.parametrize("field", [(70,), (40, 45), (22, 23, 24)])
def test_open_edges_give_the_interior_with_less_leak_than_a_correlation(field):
    mask = make_mask("fibonacci:7", len(field)).astype(float)
    image = gaussian_filter(np.random.default_rng(0).random(field), 1)
    signal, inside = correlate(image, mask, "valid"), (slice(6, -6),) * len(field)
    ghosted = correlate(image, correlate(mask, mask), "valid") / np.sum(mask**2)
    np.testing.assert_allclose(demodulate(signal, mask, "correlate", edges="open"), ghosted, atol=1e-9)
    for method in ("exact", "deblur"):
        error = demodulate(signal, mask, method, edges="open") - image[inside]
        assert np.abs(error).max() < np.abs(ghosted - image[inside]).max() / 5


@quick
@given(problems())
def test_the_variance_is_the_diagonal_of_the_inverse_normal_matrix(problem):
    field, mask, edges, signal = problem
    expected = np.square(np.linalg.pinv(dense(field, mask, edges))).sum(axis=1).reshape(field)
    np.testing.assert_allclose(scanned_model(mask, signal.shape, edges).variance, expected, rtol=1e-4)


def test_a_dark_signal_gives_a_dark_image(caplog):
    assert not demodulate(np.zeros((9, 9)), np.eye(2)).any()
    assert not caplog.records


def test_a_missing_value_is_not_read_as_zero(caplog):
    image, mask = np.full((40, 40), 3.0), make_mask("fibonacci:7", 2)
    signal = full(image, mask)
    signal[22, 23] = np.nan
    assert np.abs(demodulate(signal, mask) - image).max() < 1e-9
    assert "1 of 2,116 positions" in caplog.text


def test_wrapped_zeros_need_regularisation():
    image, mask = np.random.default_rng(0).random(8), np.array([1.0, -1.0])
    with pytest.raises(InputError, match="(?s)spectrum has zeros.*regularisation"):
        demodulate(wrapped(image, mask), mask, edges="wrap")
    found = demodulate(wrapped(image, mask), mask, edges="wrap", regularisation=1e-10)
    np.testing.assert_allclose(found, image - image.mean(), atol=1e-8)


def test_an_unconverged_solve_says_so(monkeypatch, caplog):
    monkeypatch.setattr(solver, "MAX_ITERATIONS", 2)
    rng = np.random.default_rng(0)
    demodulate(rng.normal(size=(20, 20)), rng.normal(size=(4, 4)))
    assert "did not converge" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "corelate"}, "Did you mean 'correlate'"),
        ({"edges": "warp"}, "Did you mean 'wrap'"),
        ({"steps": 2}, "takes no steps"),
        ({"steps": -1, "method": "deblur"}, "whole number"),
        ({"method": "deblur"}, '(?s)cannot converge.*3 times C0.*"exact"'),
        ({"method": "deblur", "mask": [[1, 0.97]], "signal": np.eye(1, 400)}, "cannot converge in"),
        ({"signal": np.ones((2, 9)), "edges": "open"}, "smaller than the mask"),
        ({"regularisation": -1}, "from 0 up"),
        ({"regularisation": np.nan}, "from 0 up"),
        ({"regularisation": "much"}, "from 0 up"),
        ({"regularisation": 0.1, "method": "correlate"}, "takes no regularisation"),
        ({"signal": np.ones(9)}, "one axis for each"),
        ({"signal": np.ones((9, 9, 0))}, "none of them empty"),
        ({"signal": np.ones((2, 9))}, "smaller than the mask"),
        ({"signal": np.ones((9, 9), complex)}, "real numbers"),
        ({"signal": np.full((9, 9), np.nan)}, "no position"),
        ({"mask": "fibonacci:7"}, "real numbers"),
        ({"mask": [[1, 2], [3]]}, "real numbers"),
        ({"mask": np.zeros((3, 3))}, "zero everywhere"),
        ({"mask": [[1, np.inf]]}, "finite"),
        ({"mask": 3}, "at least one axis"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        demodulate(**{"signal": np.ones((9, 9)), "mask": np.eye(3)} | change)
