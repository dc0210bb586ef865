"""The noise that the sums of a position's exposures show, where the signal has no spare positions."""

import math

import numpy as np

from ...masks.scans.response import Response
from ...masks.scans.scan import Scan
from ..linear.fft import fast_grid, filtered, transform
from ..models.light import Light
from .noise import Scatter
from .signal import Combined, check_weights, weighted

SAMPLED_VALUES = 256
STEADY = 1e-9
"""Pairs whose light differs by less than this hold the same light, to within rounding."""


def sum_scatter(scan: Scan, response: Response, combined: Combined) -> Scatter | None:
    """The scatter of one frame's sums, or None if they show nothing or the residual shows it better."""
    if scan.encoding.exposures == 1 or (scan.mask is not None and scan.edges == "full"):
        return None
    light = Light(scan.encoding, check_weights(scan), response)
    sums = weighted(combined.exposures, light.weights)
    if scan.mask is not None:
        own = Light(scan.encoding, scan.encoding.weights, response)
        kernels = [own.kernel(scan.mask), light.kernel(scan.mask)]
        squares, expected = _mismatch(combined.signal, sums, kernels, scan.basis.wrap)
    elif scan.encoding.signs == 2 and _is_steady(scan, light):
        squares, expected = _steps(sums)
    else:
        return None
    return Scatter(squares * combined.taken, expected)


def _is_steady(scan: Scan, light: Light) -> bool:
    """Whether every value of the patterns is shown with the same summed light."""
    low, high, step = scan.basis.alphabet
    step = max(step, 1)
    stride = step * max(1, (high - low) // step // SAMPLED_VALUES)
    return bool(np.ptp(light(np.arange(low, high + 1, stride))) <= STEADY)


def _steps(sums: np.ndarray) -> Scatter:
    """The steps between neighbouring sums that should all be equal. They ignore drift."""
    steps = np.diff(sums, append=np.nan)
    # Each sum is in two steps, so a step counts for less than an independent value.
    weight = np.isfinite(steps) * 2 / 3
    return Scatter(np.where(weight > 0, steps, 0) ** 2 / 2 * weight, weight)


def _mismatch(signal: np.ndarray, sums: np.ndarray, kernels: list[np.ndarray], wraps: bool) -> Scatter:
    """How far `signal` disagrees with `sums`, a second signal of equal noise, given the kernel of each.

    Each, filtered by the other's kernel, gives the same values whatever the object. Taking differences
    between neighbours first removes a dark level and slow drift, and flattens the spectrum of a box.
    """
    for axis in np.flatnonzero(np.array(signal.shape) > 1).tolist():
        kernels = [np.diff(kernel, axis=axis, prepend=0, append=0) for kernel in kernels]
    size = kernels[0].shape
    margins = [(n // 2, (n - 1) // 2) for n in size]

    def through(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        padded = np.pad(values, margins, "wrap" if wraps else "constant")
        grid = fast_grid(padded.shape)
        return filtered(padded, transform(weights, grid).conj(), grid, values.shape)

    good = np.isfinite(signal) & np.isfinite(sums)
    whole = through(good.astype(float), np.ones(size)) > math.prod(size) - 0.5
    mismatch = through(np.where(good, sums, 0), kernels[0]) - through(np.where(good, signal, 0), kernels[1])
    return Scatter(mismatch**2 * whole / np.square(kernels).sum(), whole.astype(float))
