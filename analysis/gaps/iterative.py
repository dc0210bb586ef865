"""Gaps of any shape in any model: solve by iteration, and find the errors by solving simulated scans."""

import numpy as np

from ...masks.errors import log
from ..linear.model import Fit, Model
from ..linear.smoothness import roughness, step_variance
from ..linear.solver import TOLERANCE, Operator, descend, dot
from ..linear.variance import FEWEST_SPARE
from .banded import BandedNormal
from .fit import PILOT_SMOOTHING, best_covered, judge, noise_or_coarsest
from .simulation import SCATTER, simulated_errors

# The weight of the penalty on steps, as a share of C0.
MOST_SMOOTHING = 1e-2
"""Guards against blurring the cells that the readings determine, however noisy the scan is."""
LEAST_SMOOTHING = 1e-7
"""Guards against equations too ill-conditioned for the iteration to converge."""
LEAST_BANDED_SMOOTHING = 1e-12
"""The same where the band is factorised, which copes with far worse conditioning."""
SETTLED = 10
"""The weight has settled once a round lowers it by less than this factor. This is a choice."""

# When to stop iterating, by the misfit that is left to remove.
MAX_ITERATIONS = 400
"""This bounds the time. The probes are solved alike, so what is left unsolved counts as error."""
PILOT_GOAL = 1e-14
"""As a share of the signal's energy. It leaves about seven digits, which is ample for a pilot."""
SPARE_GOAL = 1e-4
"""In degrees of freedom, which need only be counted to well under one."""
FINAL_GOAL = 1e-2
"""As a share of the penalty on one typical step, times its weight, so that cells in the gaps converge too."""
ROUNDING_GOAL = 1e-32
"""As a share of the signal's energy: the square of a float's precision, below which nothing is gained."""

IDLE = 1e-9
"""A cell whose weights sum to under this share of sqrt(C0) enters no reading, but for rounding."""


class _Penalised:
    """Minimises |M (Ax - signal)|^2 + ridge |x|^2 + share C0 |Dx|^2 over the image x.

    M marks the measured positions, and D takes the steps between neighbouring cells that the mask has seen.
    The other cells are pulled towards zero.
    """

    def __init__(self, model: Model, measured: np.ndarray, ridge: float) -> None:
        self._model = model
        self._measured = measured
        self._ridge = ridge
        self.coverage = model.coverage(measured)
        self.seen = self.coverage > 0
        # Left free, cells that enter no reading would soak up rounding errors without limit.
        weights = np.abs(model.adjoint(measured.astype(float)))
        self._idle = ~self.seen & (weights < IDLE * model.peak**0.5)
        self._band = BandedNormal.of(model, measured, self.seen)
        self._latest: tuple[float, Operator] | None = None
        self.converged = True
        """Whether the latest solve reached its goal."""

    @property
    def least_share(self) -> float:
        """The weakest penalty at which `solve` still converges."""
        return LEAST_SMOOTHING if self._band is None else LEAST_BANDED_SMOOTHING

    def _preconditioner(self, smoothing: float) -> Operator:
        """The latest is kept, since factorising the band costs more than a solve."""
        if self._latest is None or self._latest[0] != smoothing:
            if self._band is None:
                inverse = self._model.preconditioner(self._ridge + smoothing)
            else:
                inverse = self._band.inverse(self._ridge, smoothing)
            self._latest = (smoothing, inverse)
        return self._latest[1]

    def solve(
        self, signal: np.ndarray, share: float, goal: float, start: np.ndarray | None = None
    ) -> np.ndarray:
        """The image, by conjugate gradients from `start` until the misfit left to remove is under `goal`."""
        model = self._model
        smoothing = share * model.peak
        pull = np.full(model.field, self._ridge, float)
        pull[self._idle] += model.peak
        pull[~self.seen & ~self._idle] += smoothing

        def normal(image: np.ndarray) -> np.ndarray:
            from_readings = model.adjoint(self._measured * model.forward(image))
            return from_readings + pull * image + smoothing * roughness(image, self.seen)

        image = np.zeros(model.field)
        if start is not None:
            image = np.where(self._idle, 0.0, start)
        gradient = model.adjoint(self._measured * signal) - normal(image)
        goal = max(goal, ROUNDING_GOAL * dot(signal, signal) / share)
        precondition = self._preconditioner(smoothing)
        goal = max(goal, TOLERANCE**2 * dot(gradient, precondition(gradient)))
        image = descend(normal, precondition, image, gradient, goal, most=MAX_ITERATIONS)
        self.converged = abs(dot(gradient, precondition(gradient))) <= goal
        return image

    def misfit(self, signal: np.ndarray, image: np.ndarray) -> float:
        """|M (Ax - signal)|^2 for this image."""
        residual = self._measured * (signal - self._model.forward(image))
        return dot(residual, residual)

    def spare(self) -> float:
        """The residual's degrees of freedom, which is the misfit of pure noise of variance 1."""
        unit = np.random.default_rng(0).choice([-1.0, 1.0], self._measured.shape)
        return self.misfit(unit, self.solve(unit, PILOT_SMOOTHING, SPARE_GOAL))


def iterate(model: Model, signal: np.ndarray, measured: np.ndarray, noise: float | None, ridge: float) -> Fit:
    """Minimise |M (Ax - signal)|^2 + ridge |x|^2 + (noise / steps) |Dx|^2, as `_Penalised` defines them.

    `steps` is the variance of the steps in a pilot image. The smallest image would not do in place of the
    smoothest: for a mask with a flat spectrum it reads zero in the gaps.
    """
    problem = _Penalised(model, measured, ridge)
    start = model.estimate(signal, ridge + PILOT_SMOOTHING * model.peak).image
    image = problem.solve(signal, PILOT_SMOOTHING, PILOT_GOAL * dot(signal, signal), start)
    steps = step_variance(image, best_covered(problem.coverage))

    spare = 0.0
    if noise is None and signal.size > image.size:
        spare = problem.spare()
    misfit_shows_noise = spare >= FEWEST_SPARE

    share = PILOT_SMOOTHING
    while True:
        if misfit_shows_noise:
            noise = problem.misfit(signal, image) / spare
        level = noise_or_coarsest(model, signal, noise)
        previous = share
        share = float(np.clip(level / (steps * model.peak), problem.least_share, MOST_SMOOTHING))
        goal = FINAL_GOAL * share**2 * steps * model.peak
        image = problem.solve(signal, share, goal, image)
        # The penalty's own misfit passes for noise, so look again for as long as the penalty falls.
        if share > previous / SETTLED or not misfit_shows_noise:
            break
    if not problem.converged:
        log.warning(
            "The fit across the missing readings did not converge in %s steps, so the image is approximate "
            'near them. Resume the scan, or use method "tv".',
            MAX_ITERATIONS,
        )

    errors = simulated_errors(model, lambda values: problem.solve(values, share, goal), level, steps)
    # So few probes cannot improve on the complete scan's variance where they are consistent with it.
    complete = level * model.variance
    variance = np.where(errors > SCATTER * complete, errors, complete)
    variance[~problem.seen] = np.inf
    return judge(model, signal, image, variance, noise)
