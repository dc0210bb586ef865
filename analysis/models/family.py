"""What the solver needs to know about patterns other than a scanned mask."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...masks.patterns.basis import Basis
from ..linear.model import Estimate, Model, Operator
from ..linear.solver import descend


class Inverse(NamedTuple):
    """Least squares over some positions.

    `solve` gives the image of least norm, and ignores the other positions. `rank` is the number of
    independent values that they hold, and `variance()` that of each cell for signal noise of variance 1.
    """

    solve: Operator
    rank: int
    variance: Callable[[], np.ndarray]


class Family(Model):
    """Patterns along one position axis. `light` maps their signed values to the weights of the cells."""

    def __init__(self, basis: Basis, light: Operator) -> None:
        self.field, self.positions, self.light = basis.field, basis.positions, light
        self.cells = math.prod(self.field)
        self._last: tuple[tuple[bytes, float], Inverse] | None = None

    def inverse(self, measured: np.ndarray, ridge: float = 0.0) -> Inverse:
        """The solver for the positions marked in `measured`. The latest is kept for the next channel."""
        key = measured.tobytes(), ridge
        if self._last is None or self._last[0] != key:
            self._last = key, self._inverse(measured, ridge)
        return self._last[1]

    @abstractmethod
    def _inverse(self, measured: np.ndarray, ridge: float) -> Inverse: ...

    def coverage(self, measured: np.ndarray) -> np.ndarray:
        return np.full(self.field, measured.mean())

    def estimate(self, signal: np.ndarray, ridge: float) -> Estimate:
        return Estimate(self.inverse(np.ones(self.positions, bool), ridge).solve(signal), True)

    @cached_property
    def variance(self) -> np.ndarray:
        return self.inverse(np.ones(self.positions, bool)).variance()


class Transformed(Family):
    """A family with a fast transform. Its patterns are nearly orthogonal, so a few iterations solve it."""

    @abstractmethod
    def _rank(self, measured: np.ndarray) -> int: ...

    @abstractmethod
    def _complete_variance(self) -> np.ndarray: ...

    def _band(self, measured: np.ndarray) -> Operator:
        """The projection onto the images that the solution is sought among."""
        return np.copy

    def _inverse(self, measured: np.ndarray, ridge: float) -> Inverse:
        band = self._band(measured)

        def normal(image: np.ndarray) -> np.ndarray:
            return self.adjoint(measured * self.forward(image)) + ridge * image

        def solve(signal: np.ndarray) -> np.ndarray:
            return descend(normal, band, np.zeros(self.field), self.adjoint(np.where(measured, signal, 0)), 0)

        return Inverse(solve, self._rank(measured), self._complete_variance)
