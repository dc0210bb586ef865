"""The normal equations of a scan with gaps, factorised as a band where the field is small."""

import itertools
import math

import numpy as np
import scipy.linalg

from ..linear.model import Model, Operator
from ..models.scanned import FullEdges

MAX_BAND_VALUES = 2**24
MAX_KERNEL_CELLS = 1024


class BandedNormal:
    """A'A over the measured positions without the background, for the cells up to the last one seen."""

    def __init__(self, model: FullEdges, measured: np.ndarray, seen: np.ndarray) -> None:
        self._seen, self._peak = seen, model.peak
        self._cells, self._strides, width = _layout(model, seen)
        self._band = np.zeros((width, self._cells))
        size = model.kernel.shape
        padded = np.pad(model.kernel, [(n - 1, n - 1) for n in size])
        reach = np.minimum(size, model.field)
        for lag in itertools.product(*(range(1 - n, n) for n in reach)):
            if lag >= (0,) * len(lag):
                shifted = padded[
                    tuple(slice(n - 1 + d, 2 * n - 1 + d) for n, d in zip(size, lag, strict=True))
                ]
                self._add(self._band, lag, model.gathered(measured, model.kernel * shifted))

    @classmethod
    def of(cls, model: Model, measured: np.ndarray, seen: np.ndarray) -> "BandedNormal | None":
        """The band, or None if the model has none or it is too large."""
        if not isinstance(model, FullEdges) or model.kernel.size > MAX_KERNEL_CELLS:
            return None
        cells, _, width = _layout(model, seen)
        return cls(model, measured, seen) if cells * width <= MAX_BAND_VALUES else None

    def _add(self, band: np.ndarray, lag: tuple[int, ...], values: np.ndarray) -> np.ndarray:
        """Couple each seen cell by `values` to the seen cell `lag` further on. Marks those with one."""
        here, there = (
            tuple(
                slice(max(0, -sign * d), n - max(0, sign * d)) for n, d in zip(values.shape, lag, strict=True)
            )
            for sign in (1, -1)
        )
        paired = np.zeros(values.shape, bool)
        paired[here] = self._seen[here] & self._seen[there]
        band[int(self._strides @ lag)] += (values * paired).ravel()[: self._cells]
        return paired

    def inverse(self, ridge: float, smoothing: float) -> Operator:
        """The inverse, with these penalties on size and on steps added."""
        band, seen = self._band.copy(), self._seen
        diagonal = ridge + self._peak * np.where(seen, 1e-13, 1.0)
        for axis, lag in enumerate(np.eye(seen.ndim, dtype=int)):
            paired = self._add(band, tuple(lag), np.full(seen.shape, -smoothing))
            diagonal += smoothing * paired + smoothing * np.roll(paired, 1, axis)
        band[0] += diagonal.ravel()[: self._cells]
        factor = scipy.linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)

        def solve(image: np.ndarray) -> np.ndarray:
            result = image.ravel() / (self._peak + ridge)
            head = image.ravel()[: self._cells]
            result[: self._cells] = scipy.linalg.cho_solve_banded((factor, True), head, check_finite=False)
            return result.reshape(image.shape)

        return solve


def _layout(model: FullEdges, seen: np.ndarray) -> tuple[int, np.ndarray, int]:
    """The cells in the band, the stride of each axis, and the band's width."""
    strides = np.array([math.prod(model.field[axis + 1 :]) for axis in range(seen.ndim)])
    width = max(strides @ (np.minimum(model.kernel.shape, model.field) - 1), strides[0]) + 1
    return int(np.flatnonzero(seen)[-1]) + 1, strides, int(width)
