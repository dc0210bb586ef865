"""A constant in every reading, such as stray light, which single exposures do not cancel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..linear.model import Model, Operator
from ..linear.solver import dot

WORST_GROWTH = 10.0
"""The constant is not fitted if that would multiply the image's mean variance by more than this."""


class Background(NamedTuple):
    """`image` is what a constant of 1 adds to the image, and `trace` its part that no image explains."""

    image: np.ndarray
    trace: np.ndarray

    def level(self, misfit: np.ndarray) -> float:
        """The constant, from the misfit of an image that was solved without one."""
        return dot(self.trace, np.where(self.trace != 0, misfit, 0)) / dot(self.trace, self.trace)

    @property
    def variance(self) -> np.ndarray:
        """What fitting it adds to the variance of each cell, for signal noise of variance 1."""
        return self.image**2 / dot(self.trace, self.trace)


def separable_background(
    model: Model, solve: Operator, measured: np.ndarray, variance: Callable[[], np.ndarray]
) -> Background | None:
    """The response to a constant, or None if the patterns cannot tell one from an object."""
    image = solve(np.ones(model.positions))
    found = Background(image, measured * (1 - model.forward(image)))
    if dot(found.trace, found.trace) < 1e-12 * measured.size:
        return None
    return found if found.variance.mean() <= (WORST_GROWTH - 1) * variance().mean() else None
