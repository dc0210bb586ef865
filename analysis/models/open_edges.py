"""Open edges: the mask stays inside the field, so the signal has fewer values than the object."""

import numpy as np

from ..gaps.fit import WORST_RATIO, best_covered, noise_or_coarsest
from ..gaps.iterative import SCATTER, simulated_errors
from ..linear.fft import Shape, filtered
from ..linear.model import Fit
from ..linear.smoothness import smoothed, step_variance, stiffness
from ..linear.solver import descend, dot
from .full_edges import FullEdges

LEAST_RIDGE = 1e-9
"""As a share of C0. It keeps the weights finite where the mask's spectrum has a zero."""
TOLERANCE = 1e-9
"""Far below the leak from the surround, which is 1e-4 or more of the image."""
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
        known = np.zeros(self.field, bool)
        known[self.interior] = True
        visited = np.zeros_like(measured)
        visited[self.visited] = True
        if (measured != visited).any():
            coverage = self.coverage(measured)
            steps = step_variance(image, best_covered(coverage))
            level = noise_or_coarsest(self, signal, noise)
            errors = simulated_errors(
                self, lambda values: self.smoothest(values, measured, ridge), level, steps
            )
            complete = simulated_errors(
                self, lambda values: self.smoothest(values, visited, ridge), level, steps
            )
            # How large the leak is depends on the surround, which nothing measured, so it earns no margin.
            worst = np.maximum(SCATTER * complete, WORST_RATIO**2 * level * self.variance)
            known &= (coverage > 0) & (errors <= worst)
        return Fit(image, np.full(self.field, np.nan), known, None)

    def smoothest(self, signal: np.ndarray, measured: np.ndarray, ridge: float) -> np.ndarray:
        """Of all objects that give the measured values, the smoothest (by kriging).

        With C the covariance of a smooth object, x = level + C A' w, where (A C A' + ridge) w is the signal
        less that of the level. It iterates on w, where the problem is as well conditioned as the mask.
        """
        flat = self.totals[measured]
        level = float(flat @ signal[measured] / (flat @ flat + LEVEL_RIDGE * self.peak * flat.size))
        rest = np.zeros(self.positions)
        rest[measured] = signal[measured] - level * flat
        ridge = max(ridge, LEAST_RIDGE * self.peak)
        frequencies = [*map(np.fft.fftfreq, self._grid[:-1]), np.fft.rfftfreq(self._grid[-1])]
        inverse = 1 / (self._windowed_power / stiffness(frequencies) + ridge)

        def normal(weights: np.ndarray) -> np.ndarray:
            return measured * self.forward(smoothed(self.adjoint(weights))) + ridge * weights

        def precondition(values: np.ndarray) -> np.ndarray:
            return measured * filtered(values, inverse, self._grid, self.positions)

        goal = TOLERANCE**2 * dot(rest, precondition(rest))
        weights = descend(normal, precondition, np.zeros(self.positions), rest, goal)
        return level + smoothed(self.adjoint(weights))
