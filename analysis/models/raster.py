"""The model of a raster, in which each position reads one cell."""

from dataclasses import replace

import numpy as np

from ...masks.patterns.basis import Basis
from ..linear.model import Inverse
from ..linear.solver import Operator
from .family import TwoValued


class RasterModel(TwoValued):
    def __init__(self, basis: Basis, light: Operator) -> None:
        super().__init__(basis, light, lit_share=1 / basis.positions[0])

    def _analysed(self, image: np.ndarray) -> np.ndarray:
        return image.ravel()

    def _synthesised(self, signal: np.ndarray) -> np.ndarray:
        return signal.reshape(self.field)

    def coverage(self, measured: np.ndarray) -> np.ndarray:
        return measured.reshape(self.field).astype(float)

    def _complete_variance(self) -> np.ndarray:
        return np.full(self.field, self._swing**-2)

    def determines_image(self, measured: np.ndarray) -> bool:
        # A missing reading spoils no cell but its own.
        return True

    def _inverse(self, measured: np.ndarray, ridge: float) -> Inverse:
        inverse = super()._inverse(measured, ridge)
        return inverse if ridge else replace(inverse, known=measured.reshape(self.field))
