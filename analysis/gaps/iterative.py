"""Gaps of any shape in any model: solve by iteration, and find the errors by solving simulated scans."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.ndimage

from ..linear.model import Model, Operator
from ..linear.smoothness import likely_object, roughness, step_variance
from ..linear.solver import descend, dot
from ..models.open_edges import OpenEdges
from ..readings.noise import FEWEST_SPARE
from .banded import BandedNormal
from .fit import WORST_RATIO, Fit, best_covered, coarsest_noise, judge

PROBES = (4, 16)
"""The fewest and the most simulated scans."""
PROBED_CELLS = 2**15
SCATTER = 2.0
PILOT_SMOOTHING, MOST_SMOOTHING = 1e-4, 1e-2
"""Weights of the penalty on steps, as shares of C0."""
LEAST_SMOOTHING, LEAST_BANDED_SMOOTHING = 1e-7, 1e-12
MAX_ITERATIONS = 400


def _errors(
    model: Model, solve: Callable[[np.ndarray], np.ndarray], noise: float, steps: float
) -> np.ndarray:
    """The mean squared error of `solve` on likely objects with this noise, pooled over neighbours."""
    rng, squares = np.random.default_rng(0), np.zeros(model.field)
    probes = int(np.clip(PROBED_CELLS // squares.size, *PROBES))
    for _ in range(probes):
        truth = likely_object(model.field, steps, rng)
        squares += (solve(model.forward(truth) + rng.normal(0, noise**0.5, model.positions)) - truth) ** 2
    for axis in range(squares.ndim):
        squares = scipy.ndimage.correlate1d(squares, np.full(3, 1 / 3), axis)
    return squares / probes


def iterate(model: Model, signal: np.ndarray, measured: np.ndarray, noise: float | None, ridge: float) -> Fit:
    """The fit with a penalty on steps, weighted by the ratio of the noise to the steps that the image has.

    The smallest image would not do: for a mask with a flat spectrum it reads zero in the gaps.
    """
    coverage = model.coverage(measured)
    seen = coverage > 0
    # Left free, cells that enter no reading would soak up rounding errors without limit.
    idle = ~seen & (np.abs(model.adjoint(measured * 1.0)) < 1e-9 * model.peak**0.5)
    band = BandedNormal.of(model, measured, seen)

    @functools.lru_cache(maxsize=1)
    def preconditioner(smoothing: float) -> Operator:
        return band.inverse(ridge, smoothing) if band else model.preconditioner(ridge + smoothing)

    def solve(values: np.ndarray, share: float, goal: float, start: np.ndarray | None = None) -> np.ndarray:
        smoothing = share * model.peak
        pull = ridge + np.where(idle, model.peak, smoothing * ~seen)
        goal = max(goal, 1e-32 * dot(values, values) / share)

        def normal(x: np.ndarray) -> np.ndarray:
            return model.adjoint(measured * model.forward(x)) + pull * x + smoothing * roughness(x, seen)

        image = np.zeros(model.field) if start is None else start * ~idle
        gradient = model.adjoint(measured * values) - normal(image)
        return descend(normal, preconditioner(smoothing), image, gradient, goal, most=MAX_ITERATIONS)

    def misfit(values: np.ndarray, image: np.ndarray) -> float:
        residual = measured * (values - model.forward(image))
        return dot(residual, residual)

    start = model.estimate(signal, ridge + PILOT_SMOOTHING * model.peak).image
    image = solve(signal, PILOT_SMOOTHING, 1e-14 * dot(signal, signal), start)
    steps, spare = step_variance(image, best_covered(coverage)), 0.0
    if noise is None and signal.size > image.size:
        unit = np.random.default_rng(0).choice([-1.0, 1.0], signal.shape)
        spare = misfit(unit, solve(unit, PILOT_SMOOTHING, 1e-4))
    share, least = PILOT_SMOOTHING, LEAST_BANDED_SMOOTHING if band else LEAST_SMOOTHING
    while True:
        # The penalty's own misfit passes for noise, so look again for as long as the penalty falls.
        noise = misfit(signal, image) / spare if spare >= FEWEST_SPARE else noise
        level = coarsest_noise(model, signal) if noise is None else noise
        previous, share = share, float(np.clip(level / (steps * model.peak), least, MOST_SMOOTHING))
        goal = 1e-2 * share**2 * steps * model.peak
        image = solve(signal, share, goal, image)
        if share > previous / 10 or spare < FEWEST_SPARE:
            break
    errors = _errors(model, lambda values: solve(values, share, goal), level, steps)
    # So few probes cannot improve on the complete scan's variance where they are consistent with it.
    complete = level * model.variance
    variance = np.where(errors > SCATTER * complete, errors, complete)
    return judge(model, signal, image, np.where(seen, variance, np.inf), noise)


def iterate_open(
    model: OpenEdges, signal: np.ndarray, measured: np.ndarray, noise: float | None, ridge: float
) -> Fit:
    """The fit with open edges, where even a complete scan's error holds a leak from the surround."""
    image, known = model.smoothest(signal, measured, ridge), np.zeros(model.field, bool)
    known[model.interior] = True
    visited = np.zeros_like(measured)
    visited[model.visited] = True
    if (measured != visited).any():
        coverage = model.coverage(measured)
        steps = step_variance(image, best_covered(coverage))
        level = coarsest_noise(model, signal) if noise is None else noise
        errors, complete = (
            _errors(model, lambda values, used=used: model.smoothest(values, used, ridge), level, steps)
            for used in (measured, visited)
        )
        # How large the leak is depends on the surround, which nothing measured, so it earns no margin.
        worst = np.maximum(SCATTER * complete, WORST_RATIO**2 * level * model.variance)
        known &= (coverage > 0) & (errors <= worst)
    return Fit(image, np.full(model.field, np.nan), known, None)
