"""The model of Walsh patterns, by the fast Hadamard transform."""

import math
from functools import cache

import numpy as np

from ...masks.patterns.walsh import Walsh, hadamard_rows
from ..linear.fft import corner
from ..linear.solver import Operator
from .family import TwoValued

RADIX = 32
"""The transform goes in matrix products of this size, which BLAS does faster than five passes of two."""


@cache
def _butterfly(size: int) -> np.ndarray:
    return hadamard_rows(np.arange(size), size).astype(float)


def hadamard_transform(values: np.ndarray) -> np.ndarray:
    """Sylvester's matrix times the flattened values, whose count is a power of two.

    The matrix is a Kronecker product of small ones. Each pass applies one, and moves its axis to the end.
    """
    left = values.size
    while left > 1:
        size = min(RADIX, left)
        values = values.reshape(size, -1).T @ _butterfly(size)
        left //= size
    return values.ravel()


class WalshModel(TwoValued):
    def __init__(self, basis: Walsh, light: Operator) -> None:
        super().__init__(basis, light, lit_share=0.5)
        self._rows = basis.rows
        self._grid = basis.grid

    def _analysed(self, image: np.ndarray) -> np.ndarray:
        padded = np.zeros(self._grid)
        padded[corner(self.field)] = image
        return hadamard_transform(padded)[self._rows]

    def _synthesised(self, signal: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(math.prod(self._grid))
        spectrum[self._rows] = signal
        return hadamard_transform(spectrum).reshape(self._grid)[corner(self.field)]

    def _complete_variance(self) -> np.ndarray:
        size = math.prod(self._grid)
        variance = np.full(self.field, self.positions[0] / (size * self._swing) ** 2)
        # Every pattern lights the first cell, so it takes the error in the total that the offset needs.
        leverage = self._offset / (self._swing * (self._swing + self._offset))
        variance[0, 0] += leverage**2 * self.cells / size
        return variance
