"""The errors of a solve that has no formula for them, found by solving simulated scans."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.ndimage

from ..linear.model import Model
from ..linear.smoothness import likely_object, step_variance
from .fit import WORST_RATIO, best_covered, noise_or_coarsest

FEWEST_PROBES = 4
MOST_PROBES = 16
PROBED_CELLS = 2**15
"""Scans are simulated up to this many cells in all, between those two counts. Each one costs a solve."""
POOLED = 3
"""The errors of this many neighbours along each axis are averaged, since so few probes scatter widely."""
SCATTER = 2.0
"""The factor by which the probes may overstate a cell's variance by chance."""
WIDELY_POOLED = 9
"""The same for the uncertainty that is reported, which rests on still fewer probes."""


def simulated_errors(
    model: Model, solve: Callable[[np.ndarray], np.ndarray], noise: float, steps: float
) -> np.ndarray:
    """The mean squared error of `solve` on likely objects with this noise, pooled over neighbours."""
    rng = np.random.default_rng(0)
    squares = np.zeros(model.field)
    probes = int(np.clip(PROBED_CELLS // squares.size, FEWEST_PROBES, MOST_PROBES))
    for _ in range(probes):
        truth = likely_object(model.field, steps, rng)
        signal = model.forward(truth) + rng.normal(0, noise**0.5, model.positions)
        squares += (solve(signal) - truth) ** 2
    for axis in range(squares.ndim):
        squares = scipy.ndimage.correlate1d(squares, np.full(POOLED, 1 / POOLED), axis)
    return squares / probes


def pooled(squares: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The mean of the squares round each cell, over the cells that are `counted`."""
    total = scipy.ndimage.uniform_filter(squares * counted, WIDELY_POOLED).clip(0)
    share = scipy.ndimage.uniform_filter(counted * 1.0, WIDELY_POOLED)
    return total / np.maximum(share, 1 / WIDELY_POOLED**2)


def spared_cells(
    model: Model,
    smoothest: Callable[..., np.ndarray],
    signal: np.ndarray,
    image: np.ndarray,
    measured: np.ndarray,
    noise: float | None,
) -> np.ndarray:
    """The cells that come back, and that the gaps leave about as well determined as a complete scan does.

    `smoothest(signal, measured=...)` is a solve that errs even without noise, and `image` is its result.
    """
    complete = model.padded(np.ones(measured[model.visited].shape), 0.0) > 0
    if np.array_equal(measured, complete):
        return model.inside
    noise = noise_or_coarsest(model, signal, noise)
    coverage = model.coverage(measured)
    steps = step_variance(image, best_covered(coverage))
    errors = simulated_errors(model, partial(smoothest, measured=measured), noise, steps)
    least = simulated_errors(model, partial(smoothest, measured=complete), noise, steps)
    # How large a leak from the surround is depends on what nothing measured, so it earns no margin.
    margin = WORST_RATIO**2 if model.enclosed else SCATTER
    worst = np.maximum(margin * least, WORST_RATIO**2 * noise * model.variance)
    return model.inside & (coverage > 0) & (errors <= worst)
