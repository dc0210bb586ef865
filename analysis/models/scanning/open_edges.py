"""Open edges: the mask stays inside the field, so the signal has fewer values than the object."""

from functools import partial

import numpy as np

from ...gaps.fit import best_covered
from ...gaps.simulation import pooled, spared_cells
from ...linear.fft import Shape, filtered
from ...linear.model import Fit
from ...linear.smoothness import CAUTION, likely_object, smoothed, step_variance, stiffness
from ...linear.solver import descend, dot
from .full_edges import FullEdges

LEAST_RIDGE = 1e-9
"""As a share of C0. It keeps the weights finite where the mask's spectrum has a zero."""
TOLERANCE = 1e-9
"""Far below the leak from the surround, which is 1e-4 or more of the image."""
PROBE_TOLERANCE = 1e-6
"""Still far below the leak, for a solve that only measures it."""
PROBED_CELLS = 2**11
MOST_PROBES = 8
"""Scans are simulated until that many cells have been seen, or this many times."""
LEVEL_RIDGE = 1e-6
"""As a share of C0. A mask that sums to zero says nothing of the level, which this then holds at zero."""


class OpenEdges(FullEdges):
    """A scan with full edges that lacks every position at which the mask overhangs the field.

    `visited` indexes the positions that it has, and `interior` the cells that meet the whole mask.
    """

    enclosed = False

    def __init__(self, kernel: np.ndarray, visited: Shape, background: float) -> None:
        axes = [(size - 1, count) for size, count in zip(kernel.shape, visited, strict=True)]
        super().__init__(kernel, tuple(count + 2 * reach for reach, count in axes), background)
        self.visited = tuple(slice(reach, reach + count) for reach, count in axes)
        self.interior = tuple(slice(reach, count) for reach, count in axes)

    def _inverse(self, measured: np.ndarray, ridge: float) -> None:
        return None

    def fit_gaps(self, signal: np.ndarray, measured: np.ndarray, noise: float | None, ridge: float) -> Fit:
        """The smoothest image x with M (Ax - signal) = 0, where M marks the measured positions.

        A `ridge` loosens that equation. With open edges even a complete scan's error holds a leak from the
        surround, so the fit has no variance.
        """
        image = self.smoothest(signal, measured, ridge)
        known = spared_cells(self, partial(self.smoothest, ridge=ridge), signal, image, measured, noise)
        return Fit(image, np.full(self.field, np.nan), known, None)

    def leaky_variance(self, fit: Fit, measured: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The squared error of simulated scans with this noise, of objects that are as rough as the image."""
        rng = np.random.default_rng(0)
        inside = self.inside
        seen = best_covered(self.coverage(measured) * inside)
        steps = step_variance(fit.image, seen) / CAUTION
        count = int(np.clip(PROBED_CELLS // np.count_nonzero(inside), 1, MOST_PROBES))
        squares = np.zeros(self.field)
        for _ in range(count):
            truth = likely_object(self.field, steps, rng)
            signal = self.forward(truth) + np.sqrt(noise) * rng.standard_normal(self.positions)
            squares += (self.smoothest(signal, measured, 0.0, PROBE_TOLERANCE) - truth) ** 2 / count
        return np.where(seen, pooled(squares, seen), squares)

    def smoothest(
        self, signal: np.ndarray, measured: np.ndarray, ridge: float, tolerance: float = TOLERANCE
    ) -> np.ndarray:
        """Of all objects that give the measured values, the smoothest (by kriging).

        With C the covariance of a smooth object, x = level + C A' w, where (A C A' + ridge) w is the signal
        less that of the level. It iterates on w, where the problem is as well conditioned as the mask.
        """
        flat = self.totals[measured]
        level = float(flat @ signal[measured] / (flat @ flat + LEVEL_RIDGE * self.peak * flat.size))
        rest = np.zeros(self.positions)
        rest[measured] = signal[measured] - level * flat
        ridge = max(ridge, LEAST_RIDGE * self.peak)
        frequencies = [*map(np.fft.fftfreq, self.grid[:-1]), np.fft.rfftfreq(self.grid[-1])]
        inverse = 1 / (self.stationary_power / stiffness(frequencies) + ridge)

        def normal(weights: np.ndarray) -> np.ndarray:
            return measured * self.forward(smoothed(self.adjoint(weights))) + ridge * weights

        def precondition(values: np.ndarray) -> np.ndarray:
            return measured * filtered(values, inverse, self.grid, self.positions)

        goal = tolerance**2 * dot(rest, precondition(rest))
        weights = descend(normal, precondition, np.zeros(self.positions), rest, goal)
        return level + smoothed(self.adjoint(weights))
