"""The light that signed values are really shown with, so that no encoding needs a case of its own."""

from dataclasses import dataclass

import numpy as np

from ...masks.patterns.encoding import Encoding
from ...masks.scans.response import Response

CANCELLED = 1e-14
"""Bit planes of opposite sign cancel only to within rounding, which stays below this."""


@dataclass(frozen=True, eq=False)
class Light:
    """The sum, over a position's exposures, of `weights` times the light of each."""

    encoding: Encoding
    weights: np.ndarray
    response: Response

    def _summed(self, grey: np.ndarray) -> np.ndarray:
        return np.einsum("e,e...->...", self.weights, self.response(grey / self.encoding.top))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The light on cells that have these signed values."""
        return self.encoding.converted(values, self._summed)

    @property
    def surround(self) -> float:
        """The light on the cells outside a mask."""
        level = float(self._summed(self.encoding.surround))
        return level if abs(level) > CANCELLED else 0.0

    def kernel(self, mask: np.ndarray) -> np.ndarray:
        """The light under a mask, above its surround."""
        return self(mask) - self.surround
