"""Signals with positions left out: the image, and how far each cell of it can be trusted."""

from typing import NamedTuple

import numpy as np

from ..linear.model import Model

WORST_RATIO = 3.0
"""A cell is given up where its uncertainty is over this multiple of a complete scan's."""
FLOORS = (1e-6, 1e-5, 1e-4, 1e-3)
"""The noise in one cell, as a share of the brightest, by which a noise-free scan is judged.

By its own it would keep almost no cell. The finest is used that keeps a quarter as many cells as the
coarsest. The coarsest also stands in for a noise that nothing shows.
"""


class Fit(NamedTuple):
    """An image that is finite everywhere, with the variance of each cell's error, noise and bias together.

    `noise` is the variance of one value of the signal, or None where nothing shows it. `known` marks the
    cells that are determined well.
    """

    image: np.ndarray
    variance: np.ndarray
    known: np.ndarray
    noise: float | None


def coarsest_noise(model: Model, signal: np.ndarray) -> float:
    """The variance of one value of the signal that gives the last of `FLOORS`."""
    return max(
        (FLOORS[-1] * float(np.abs(signal).max()) / model.gain) ** 2 / float(model.variance.mean()), 1e-190
    )


def best_covered(coverage: np.ndarray) -> np.ndarray:
    """The cells that even a rough solve gets about right."""
    return coverage >= 0.9 * coverage.max()


def judge(
    model: Model, signal: np.ndarray, image: np.ndarray, variance: np.ndarray, noise: float | None
) -> Fit:
    """The fit, with the cells marked that are nearly as certain as a complete scan's."""
    equivalent = variance / (WORST_RATIO**2 * model.variance)
    coarsest = coarsest_noise(model, signal)
    levels = [coarsest * (floor / FLOORS[-1]) ** 2 for floor in FLOORS]
    level = coarsest if noise is None else noise
    if level < levels[0]:
        wanted = np.count_nonzero(equivalent <= levels[-1]) / 4
        level = next(floor for floor in levels if np.count_nonzero(equivalent <= floor) >= wanted)
    return Fit(image, variance, equivalent <= level, noise)
