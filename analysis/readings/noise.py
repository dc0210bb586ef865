"""The noise of a signal, as the scan's own redundancy shows it."""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..linear.fft import fast_grid, filtered, transform
from ..linear.model import Model
from ..models.scanned import Scanned, WrappedEdges

FEWEST_SPARE = 8
BANDS = 6
SIGNIFICANCE = 12.0
"""The fall in chi-squared for which noise is taken to grow with brightness."""
LEAST_GROWTH = 1.3


class Scatter(NamedTuple):
    """Squared deviations at each position, and what each would be on average for unit variance."""

    squares: np.ndarray
    expected: np.ndarray


def signal_variance(scatter: Scatter, brightness: np.ndarray) -> np.ndarray | None:
    """The variance at each position: a constant, plus a multiple of `brightness` if the scatter shows one.

    It has no axes if it is constant, and is None if there is too little scatter to tell.
    """
    used = scatter.expected > 1e-3 * scatter.expected.max()
    squares, expected, light = scatter.squares[used], scatter.expected[used], brightness[used]
    if expected.sum() < FEWEST_SPARE:
        return None
    constant = np.asarray(squares.sum() / expected.sum())
    if not constant or np.ptp(light) <= 1e-6 * np.abs(light).max():
        return constant
    darkest, span = light.min(), np.ptp(light)
    light = (light - darkest) / span
    band = np.minimum(np.sqrt(light) * BANDS, BANDS - 1).astype(int)
    sums = np.array([np.bincount(band, v) for v in (expected, squares / constant, expected * light)])
    spare, found, level = sums[:, sums[0] > 0]
    found, design = found / spare, np.stack([np.ones(len(spare)), level / spare], axis=1)
    fitted, line = np.ones(len(spare)), np.array([1.0, 0.0])
    for _ in range(4):
        weight = np.sqrt(spare) / fitted
        line = scipy.optimize.nnls(design * weight[:, np.newaxis], found * weight)[0]
        fitted = np.maximum(design @ line, 1e-3)
    gain = np.sum(spare * (found - found / fitted - np.log(fitted)))
    if gain < SIGNIFICANCE or fitted.max() < LEAST_GROWTH * fitted.min():
        return constant
    return constant * (line[0] + line[1] * np.maximum(brightness - darkest, 0) / span)


def residual_scatter(model: Model, signal: np.ndarray, image: np.ndarray) -> Scatter:
    """The misfit of a complete signal's least-squares image, which the spare positions show."""
    share, spare = model.misfit_share, signal.size - image.size
    return Scatter((signal - model.forward(image)) ** 2, share * (spare / share.sum()))


def sum_scatter(model: Scanned, signal: np.ndarray, kernel: np.ndarray, sums: np.ndarray) -> Scatter:
    """How far `signal` disagrees with `sums`, a second signal of equal noise taken through `kernel`.

    Each, filtered by the other's kernel, gives the same values whatever the object. Taking differences
    between neighbours first removes a dark level and slow drift, and flattens the spectrum of a box.
    """
    kernels = [model.kernel, kernel]
    for axis in np.flatnonzero(np.array(signal.shape) > 1).tolist():
        kernels = [np.diff(k, axis=axis, prepend=0, append=0) for k in kernels]
    size = kernels[0].shape
    mode = "wrap" if isinstance(model, WrappedEdges) else "constant"

    def through(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        padded = np.pad(values, [(n // 2, (n - 1) // 2) for n in size], mode)
        grid = fast_grid(padded.shape)
        return filtered(padded, transform(weights, grid).conj(), grid, values.shape)

    good = np.isfinite(signal) & np.isfinite(sums)
    whole = through(good.astype(float), np.ones(size)) > math.prod(size) - 0.5
    mismatch = through(np.where(good, sums, 0), kernels[0]) - through(np.where(good, signal, 0), kernels[1])
    return Scatter(mismatch**2 * whole / np.square(kernels).sum(), whole.astype(float))
