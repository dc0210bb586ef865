"""A constant in every reading, such as stray light, which single exposures do not cancel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .solver import Operator, dot, multiple

WORST_GROWTH = 10.0
"""The constant is not fitted if that would multiply the image's mean variance by more than this."""
LEAST_TRACE = 1e-12
"""A constant that leaves a smaller mean square than this unexplained is an object, to within rounding."""


class Background(NamedTuple):
    """`image` is what a constant of 1 adds to the image, and `trace` its part that no image explains."""

    image: np.ndarray
    trace: np.ndarray

    def level(self, residual: np.ndarray) -> float:
        """The c that minimises |residual - c trace|^2, for the residual of a solve without a constant."""
        reached = np.where(self.trace != 0, residual, 0)
        return multiple(self.trace, reached)

    @property
    def variance(self) -> np.ndarray:
        """What fitting it adds to the variance of each cell, for signal noise of variance 1."""
        return self.image**2 / dot(self.trace, self.trace)


def separable_background(
    forward: Operator, solve: Operator, measured: np.ndarray, variance: Callable[[], np.ndarray]
) -> Background | None:
    """The response to a constant, or None if the patterns cannot tell one from an object."""
    image = solve(np.ones(measured.shape))
    found = Background(image, measured * (1 - forward(image)))
    if dot(found.trace, found.trace) < LEAST_TRACE * measured.size:
        return None
    if found.variance.mean() > (WORST_GROWTH - 1) * variance().mean():
        return None
    return found
