"""Wrapped edges: a circular correlation, which the Fourier transform makes diagonal."""

import math
from functools import cached_property

import numpy as np

from ....masks.errors import InputError
from ...linear.fft import Shape, filtered
from ...linear.solver import Estimate, Operator
from .scanned import ROUNDING, Scanned, circulant_inverse, spectral_mean


class WrappedEdges(Scanned):
    """Position (i, j) has the mask's top left at cell (i, j), and the mask wraps round the field."""

    wraps = True

    def __init__(self, kernel: np.ndarray, positions: Shape, background: float) -> None:
        super().__init__(kernel, positions, positions, background)

    def with_kernel(self, kernel: np.ndarray, positions: Shape) -> "WrappedEdges":
        return WrappedEdges(kernel, positions, 0.0)

    @cached_property
    def _transfer(self) -> np.ndarray:
        """The gain K at each frequency. The background adds only to the zero frequency."""
        transfer = self._spectrum.copy()
        transfer.flat[0] += self.background * self.cells
        return transfer

    @cached_property
    def stationary_power(self) -> np.ndarray:
        return np.maximum(np.abs(self._transfer) ** 2, ROUNDING**2 * self.peak)

    @cached_property
    def variance(self) -> np.ndarray:
        """The mean of 1 / |K|^2, in every cell alike."""
        return np.broadcast_to(spectral_mean(1 / self.stationary_power, self.grid), self.field)

    def estimate(self, signal: np.ndarray, ridge: float) -> Estimate:
        """X = K* Y / (|K|^2 + ridge), at each frequency."""
        magnitude = np.abs(self._transfer)
        blind = magnitude <= ROUNDING * math.sqrt(self.peak)
        if blind.any() and not ridge:
            raise InputError(
                f'with edges = "wrap", this mask\'s spectrum has zeros on a field of {self.field} cells, so '
                "the signal does not determine the image.\n"
                'Set regularisation (try 1e-6), or scan with another mask or with edges = "full".'
            )
        inverse = np.where(blind, 0, self._transfer.conj()) / (magnitude**2 + ridge)
        return Estimate(filtered(signal, inverse, self.grid, self.field), True)

    def preconditioner(self, ridge: float) -> Operator:
        return circulant_inverse(self.stationary_power + ridge, 0.0, self.grid, self.field)
