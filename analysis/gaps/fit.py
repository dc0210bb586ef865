"""Signals with positions left out: the image, and how far each cell of it can be trusted."""

import numpy as np

from ..linear.model import Fit, Model

WORST_RATIO = 3.0
"""A cell is given up where its uncertainty is over this multiple of a complete scan's."""
FLOORS = (1e-6, 1e-5, 1e-4, 1e-3)
"""The noise in one cell, as a share of the brightest, by which a noise-free scan is judged.

By its own it would keep almost no cell. The finest is used that keeps `LEAST_KEPT` of the cells that the
coarsest does. The coarsest also stands in for a noise that nothing shows.
"""
LEAST_KEPT = 0.25
"""How much of the image a finer floor must leave, in return for its accuracy. This is a choice."""
LEAST_COARSEST = 1e-190
"""Keeps every floor above zero for a signal that is all zeros."""
WELL_COVERED = 0.9
"""A cell with this share of the best coverage is hardly touched by the gaps. This is a choice."""
PILOT_SMOOTHING = 1e-4
"""The penalty on steps, as a share of C0, in a first solve that only shows how large the steps are."""


def coarsest_noise(model: Model, signal: np.ndarray) -> float:
    """The variance of one value of the signal that gives the last of `FLOORS`."""
    cell_error = FLOORS[-1] * float(np.abs(signal).max()) / model.gain
    return max(cell_error**2 / float(model.variance.mean()), LEAST_COARSEST)


def noise_or_coarsest(model: Model, signal: np.ndarray, noise: float | None) -> float:
    """`noise`, or what stands in for it where nothing shows it."""
    if noise is None:
        return coarsest_noise(model, signal)
    return noise


def best_covered(coverage: np.ndarray) -> np.ndarray:
    """The cells that even a rough solve gets about right."""
    return coverage >= WELL_COVERED * coverage.max()


def judge(
    model: Model, signal: np.ndarray, image: np.ndarray, variance: np.ndarray, noise: float | None
) -> Fit:
    """The fit, with the cells marked where variance <= WORST_RATIO^2 * noise * model.variance."""
    # For each cell, the least noise at which it passes.
    needed = variance / (WORST_RATIO**2 * model.variance)
    coarsest = coarsest_noise(model, signal)
    floors = [coarsest * (floor / FLOORS[-1]) ** 2 for floor in FLOORS]
    level = coarsest if noise is None else noise
    if level < floors[0]:
        wanted = LEAST_KEPT * np.count_nonzero(needed <= floors[-1])
        level = next(floor for floor in floors if np.count_nonzero(needed <= floor) >= wanted)
    return Fit(image, variance, known=needed <= level, noise=noise)
