"""What the models of patterns other than a scanned mask share."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from ...masks.patterns.basis import Basis
from ..linear.model import NEARLY_ALL, Inverse, Model
from ..linear.solver import Estimate, Operator, descend


class Family(Model):
    """Patterns along one position axis. `light` maps their signed values to the weights of the cells.

    Any set of them has a linear solver, so gaps need no fit of their own.
    """

    def __init__(self, basis: Basis, light: Operator) -> None:
        self.field = basis.field
        self.positions = basis.positions
        self.light = light

    def _over(self, measured: np.ndarray, ridge: float = 0.0) -> Inverse:
        inverse = self.inverse(measured, ridge)
        assert inverse
        return inverse

    @abstractmethod
    def _inverse(self, measured: np.ndarray, ridge: float) -> Inverse: ...

    def coverage(self, measured: np.ndarray) -> np.ndarray:
        return np.full(self.field, measured.mean())

    def estimate(self, signal: np.ndarray, ridge: float) -> Estimate:
        return Estimate(self._over(np.ones(self.positions, bool), ridge).solve(signal), True)

    @cached_property
    def variance(self) -> np.ndarray:
        return self._over(np.ones(self.positions, bool)).variance()

    @cached_property
    def misfit_share(self) -> np.ndarray:
        return np.ones(self.positions)

    def determines_image(self, measured: np.ndarray) -> bool:
        """Whether the whole scan determines the image, and nearly enough of it was measured."""
        if np.count_nonzero(measured) < NEARLY_ALL * self.cells:
            return False
        rank = self._over(measured).rank
        if rank == self.cells:
            return True
        if rank < NEARLY_ALL * self.cells:
            return False
        return self._over(np.ones_like(measured)).rank == self.cells


class Transformed(Family):
    """A family with a fast transform. Its patterns are nearly orthogonal, so a few iterations solve it."""

    @abstractmethod
    def _rank(self, measured: np.ndarray) -> int:
        """The number of independent values that these positions hold."""

    @abstractmethod
    def _complete_variance(self) -> np.ndarray:
        """The variance of each cell from a complete scan, for signal noise of variance 1."""

    def _band(self, measured: np.ndarray) -> Operator:
        """The projection onto the images that the solution is sought among."""
        return np.copy

    def concentration(self, measured: np.ndarray) -> float:
        # These families begin with the patterns that hold most of an image, so they are no fair sample.
        return self.cells / max(self._rank(measured), 1)

    def _inverse(self, measured: np.ndarray, ridge: float) -> Inverse:
        """Solves (A' M A + ridge) x = A' M signal, where M keeps the measured positions."""
        band = self._band(measured)

        def normal(image: np.ndarray) -> np.ndarray:
            return self.adjoint(measured * self.forward(image)) + ridge * image

        def solve(signal: np.ndarray) -> np.ndarray:
            pull = self.adjoint(np.where(measured, signal, 0))
            return descend(normal, band, np.zeros(self.field), pull, 0)

        return Inverse(self, measured, solve, self._rank(measured), self._complete_variance)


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
    def _analysed(self, image: np.ndarray) -> np.ndarray:
        """The sum of the image times each pattern's signed values."""

    @abstractmethod
    def _synthesised(self, signal: np.ndarray) -> np.ndarray:
        """The transpose of `_analysed`."""

    def _rank(self, measured: np.ndarray) -> int:
        """On a field cut from a larger grid, the count is taken in proportion."""
        count = int(np.count_nonzero(measured))
        in_proportion = count * self.cells // math.prod(self._grid)
        return max(in_proportion, min(count, 1))
