"""The model of a uniformly redundant array, whose cyclic shifts are a circular correlation."""

import numpy as np

from ...masks.patterns.ura import RedundantArray
from ..linear.fft import filtered, transform
from ..linear.solver import Operator
from .family import TwoValued


class RedundantModel(TwoValued):
    def __init__(self, basis: RedundantArray, light: Operator) -> None:
        super().__init__(basis, light, lit_share=float(basis.array_period.mean()))
        self._grid = basis.grid
        self._spectrum = transform(basis.array_period.astype(float), self._grid)

    def _analysed(self, image: np.ndarray) -> np.ndarray:
        return filtered(image, self._spectrum.conj(), self._grid, self._grid).ravel()

    def _synthesised(self, signal: np.ndarray) -> np.ndarray:
        return filtered(signal.reshape(self._grid), self._spectrum, self._grid, self.field)

    def _complete_variance(self) -> np.ndarray:
        """The mean of 1 / |K|^2 over the frequencies."""
        power = np.abs(self._swing * self._spectrum) ** 2
        variance = np.mean(1 / power.ravel()[1:])
        if self.field == self._grid:
            # A field cut from a larger grid takes its level from the dark cells round it instead.
            zero_gain = self._swing * self._spectrum[0, 0].real + self._offset * self.positions[0]
            variance += 1 / (zero_gain**2 * self.cells)
        return np.full(self.field, variance)
