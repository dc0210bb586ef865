"""The normal equations of a scan with gaps, factorised as a band where the field is small.

With M marking the measured positions, A'MA couples two cells only if the mask can cover both. With the
cells in row order it is therefore a band, of which row d holds the couplings to the cell d further on.
"""

import itertools
import math

import numpy as np
import scipy.linalg

from ..linear.fft import Shape
from ..linear.model import Model
from ..linear.solver import Operator

MAX_BAND_VALUES = 2**24
"""A band of this many values takes 128 MiB, and its factor as much again."""
MAX_KERNEL_CELLS = 1024
"""Building the band takes about two convolutions for each cell of the kernel, so this bounds its cost."""
JITTER = 1e-13
"""This share of C0 is added to the diagonal, so that rounding leaves the band positive definite."""


class BandedNormal:
    """A'MA without the background, for the cells up to the last one seen."""

    def __init__(self, model: Model, kernel: np.ndarray, measured: np.ndarray, seen: np.ndarray) -> None:
        self._seen = seen
        self._peak = model.peak
        self._strides = _strides(seen.shape)
        self._band = np.zeros(_band_shape(kernel, seen))
        self._cells = self._band.shape[1]
        padded = np.pad(kernel, [(size - 1, size - 1) for size in kernel.shape])
        for lag in _forward_lags(np.minimum(kernel.shape, seen.shape)):
            # Cells `lag` apart are coupled by the sum of kernel[k] kernel[k + lag] over measured positions.
            shifted = padded[_window(kernel.shape, lag)]
            self._couple(self._band, lag, model.gathered(measured, kernel * shifted))

    @classmethod
    def of(cls, model: Model, measured: np.ndarray, seen: np.ndarray) -> "BandedNormal | None":
        """The band, or None if the model has none or it is too large."""
        kernel = model.band_kernel
        if kernel is None or kernel.size > MAX_KERNEL_CELLS:
            return None
        if math.prod(_band_shape(kernel, seen)) > MAX_BAND_VALUES:
            return None
        return cls(model, kernel, measured, seen)

    def _couple(self, band: np.ndarray, lag: Shape, values: np.ndarray) -> np.ndarray:
        """Couple each seen cell by `values` to the seen cell `lag` further on. Marks those with one."""
        here = _overlap(values.shape, lag)
        there = _overlap(values.shape, tuple(-shift for shift in lag))
        paired = np.zeros(values.shape, bool)
        paired[here] = self._seen[here] & self._seen[there]
        row = int(self._strides @ lag)
        band[row] += np.where(paired, values, 0).ravel()[: self._cells]
        return paired

    def inverse(self, ridge: float, smoothing: float) -> Operator:
        """Solves (A'MA + ridge I + smoothing D'D) x = b, where D takes the steps between seen cells."""
        band = self._band.copy()
        seen = self._seen
        # An unseen cell has no coupling, so C0 stands in for its diagonal.
        diagonal = ridge + self._peak * np.where(seen, JITTER, 1.0)
        for axis, lag in enumerate(np.eye(seen.ndim, dtype=int)):
            has_next = self._couple(band, tuple(lag), np.full(seen.shape, -smoothing))
            has_previous = np.roll(has_next, 1, axis)
            diagonal += np.where(has_next, smoothing, 0) + np.where(has_previous, smoothing, 0)
        band[0] += diagonal.ravel()[: self._cells]
        factor = scipy.linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)

        def solve(image: np.ndarray) -> np.ndarray:
            result = image.ravel() / (self._peak + ridge)
            head = image.ravel()[: self._cells]
            result[: self._cells] = scipy.linalg.cho_solve_banded((factor, True), head, check_finite=False)
            return result.reshape(image.shape)

        return solve


def _strides(field: Shape) -> np.ndarray:
    """How far apart neighbours along each axis lie, with the cells in row order."""
    return np.array([math.prod(field[axis + 1 :]) for axis in range(len(field))])


def _band_shape(kernel: np.ndarray, seen: np.ndarray) -> tuple[int, int]:
    """The band's width, and the number of cells in it."""
    strides = _strides(seen.shape)
    furthest = strides @ (np.minimum(kernel.shape, seen.shape) - 1)
    # The penalty on steps couples a cell to the next row, even if the kernel does not.
    width = max(furthest, strides[0]) + 1
    cells = np.flatnonzero(seen)[-1] + 1
    return int(width), int(cells)


def _forward_lags(reach: np.ndarray) -> list[Shape]:
    """The lags shorter than `reach` that lead to the same or a later cell. Symmetry gives the others."""
    lags = itertools.product(*(range(1 - size, size) for size in reach))
    zero = (0,) * len(reach)
    return [lag for lag in lags if lag >= zero]


def _window(shape: Shape, lag: Shape) -> tuple[slice, ...]:
    """The index of a kernel moved by `lag`, once it is padded on each side by one cell under its size."""
    window = []
    for size, shift in zip(shape, lag, strict=True):
        start = size - 1 + shift
        window.append(slice(start, start + size))
    return tuple(window)


def _overlap(field: Shape, lag: Shape) -> tuple[slice, ...]:
    """The index of the cells from which `lag` leads to another cell of the field."""
    return tuple(slice(max(0, -shift), size - max(0, shift)) for size, shift in zip(field, lag, strict=True))
