"""Open edges: the mask stays inside the field, so the signal has fewer values than the object."""

import numpy as np

from ..linear.fft import Shape, filtered
from ..linear.smoothness import smoothed, stiffness
from ..linear.solver import descend, dot
from .scanned import FullEdges

LEAST_RIDGE = 1e-9
TOLERANCE = 1e-9


class OpenEdges(FullEdges):
    """A scan with full edges that lacks every position at which the mask overhangs the field.

    `visited` indexes the positions that it has, and `interior` the cells that meet the whole mask.
    """

    def __init__(self, kernel: np.ndarray, visited: Shape, background: float) -> None:
        reach = [size - 1 for size in kernel.shape]
        super().__init__(kernel, tuple(np.add(visited, 2 * np.array(reach)).tolist()), background)
        self.visited = tuple(slice(r, r + count) for r, count in zip(reach, visited, strict=True))
        self.interior = tuple(slice(r, count) for r, count in zip(reach, visited, strict=True))

    def padded(self, signal: np.ndarray) -> np.ndarray:
        """The signal among all positions, with NaN at the others."""
        whole = np.full(self.positions, np.nan)
        whole[self.visited] = signal
        return whole

    def smoothest(self, signal: np.ndarray, measured: np.ndarray, ridge: float) -> np.ndarray:
        """Of all objects that give the measured values, the smoothest (by kriging).

        It iterates on one weight for each position, where the problem is as well conditioned as the mask.
        """
        flat = self.forward(np.ones(self.field))[measured]
        level = float(flat @ signal[measured] / (flat @ flat + 1e-6 * self.peak * flat.size))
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
