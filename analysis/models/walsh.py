"""The fast models of two-valued families: Walsh, raster and the uniformly redundant array."""

import math
from abc import abstractmethod
from functools import cache

import numpy as np

from ...masks.patterns.basis import Basis
from ...masks.patterns.ura import RedundantArray
from ...masks.patterns.walsh import Walsh, hadamard_rows
from ..linear.fft import corner, filtered, transform
from ..linear.model import Operator
from .family import Transformed

RADIX = 32


@cache
def _butterfly(size: int) -> np.ndarray:
    return hadamard_rows(np.arange(size), size).astype(float)


def hadamard_transform(values: np.ndarray) -> np.ndarray:
    """Sylvester's matrix times the flattened values, whose count is a power of two."""
    left = values.size
    while left > 1:
        size = min(RADIX, left)
        values, left = values.reshape(size, -1).T @ _butterfly(size), left // size
    return values.ravel()


class TwoValued(Transformed):
    """Patterns whose light is `_swing * value + _offset`, whatever the encoding and the response."""

    def __init__(self, basis: Basis, light: Operator, lit_share: float) -> None:
        super().__init__(basis, light)
        self._grid = self.field
        low, high, _ = basis.alphabet
        off, on = light(np.array([low, high])).tolist()
        self._swing = (on - off) / (high - low)
        self._offset = on - self._swing * high
        self.peak = self.positions[0] * (lit_share * on**2 + (1 - lit_share) * off**2)

    def forward(self, image: np.ndarray) -> np.ndarray:
        return self._swing * self._analysed(image) + self._offset * image.sum()

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        return self._swing * self._synthesised(signal) + self._offset * signal.sum()

    @abstractmethod
    def _analysed(self, image: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _synthesised(self, signal: np.ndarray) -> np.ndarray: ...

    def _rank(self, measured: np.ndarray) -> int:
        """On a field cut from a larger grid, the count is taken in proportion."""
        count = np.count_nonzero(measured)
        return max(int(count) * self.cells // math.prod(self._grid), min(int(count), 1))


class WalshModel(TwoValued):
    def __init__(self, basis: Walsh, light: Operator) -> None:
        super().__init__(basis, light, 0.5)
        self._rows, self._grid = basis.rows, basis.grid

    def _analysed(self, image: np.ndarray) -> np.ndarray:
        padded = np.zeros(self._grid)
        padded[corner(self.field)] = image
        return hadamard_transform(padded)[self._rows]

    def _synthesised(self, signal: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(math.prod(self._grid))
        spectrum[self._rows] = signal
        return hadamard_transform(spectrum).reshape(self._grid)[corner(self.field)]

    def _complete_variance(self) -> np.ndarray:
        size, swing, offset = math.prod(self._grid), self._swing, self._offset
        variance = np.full(self.field, self.positions[0] / (size * swing) ** 2)
        # Every pattern lights the first cell, so it takes the error in the total that the offset needs.
        variance[0, 0] += (offset / (swing * (swing + offset))) ** 2 * self.cells / size
        return variance


class RasterModel(TwoValued):
    def __init__(self, basis: Basis, light: Operator) -> None:
        super().__init__(basis, light, 1 / basis.positions[0])

    def _analysed(self, image: np.ndarray) -> np.ndarray:
        return image.ravel()

    def _synthesised(self, signal: np.ndarray) -> np.ndarray:
        return signal.reshape(self.field)

    def coverage(self, measured: np.ndarray) -> np.ndarray:
        return measured.reshape(self.field).astype(float)

    def _complete_variance(self) -> np.ndarray:
        return np.full(self.field, self._swing**-2)


class RedundantModel(TwoValued):
    def __init__(self, basis: RedundantArray, light: Operator) -> None:
        super().__init__(basis, light, float(basis.array_period.mean()))
        self._grid = basis.grid
        self._spectrum = transform(basis.array_period.astype(float), self._grid)

    def _analysed(self, image: np.ndarray) -> np.ndarray:
        return filtered(image, self._spectrum.conj(), self._grid, self._grid).ravel()

    def _synthesised(self, signal: np.ndarray) -> np.ndarray:
        return filtered(signal.reshape(self._grid), self._spectrum, self._grid, self.field)

    def _complete_variance(self) -> np.ndarray:
        power = np.abs(self._swing * self._spectrum) ** 2
        total = (self._swing * self._spectrum[0, 0].real + self._offset * self.positions[0]) ** 2
        mean = 1 / (total * self.cells) if self.field == self._grid else 0
        return np.full(self.field, np.mean(1 / power.ravel()[1:]) + mean)
