"""The image of least total variation, for scans that are noisy or do not determine one.

It is the x within the bounds that minimises |Ax - signal|^2 / 2 + weight * C * spread * TV(x). C is the
model's contrast over the measured positions, and spread is the standard deviation of the object and its
noise together, as the signal shows it.
"""

import math

import numpy as np

from ...masks.patterns.hashes import random_words
from ..linear.model import NEARLY_ALL
from ..linear.solver import dot
from ..linear.variance import FEWEST_SPARE
from ..linear.variation import MAX_STEPS, Bounds, LeastVariation
from .ghost import mean_level
from .method import Method, Options, Solution
from .problem import Problem

TOLERANCE = 3e-3
"""Of the solver's residuals. In trials it left images within 1% of their spread from the converged ones."""
PILOT_TOLERANCE = 2e-2
"""Enough for an image that only serves to choose the weight."""
UNIFORM = 1e-12
"""A spread below this share of the level is rounding error."""

# From the noise. The best penalty is close to the noise of one cell, and rises slowly with the ratio of that
# noise to the object's mean step. These two were fitted to the best weights of 75 simulated scans.
NOISE_WEIGHT = 0.7
NOISE_POWER = 0.25
MOST_NOISE_WEIGHT = 1.25
"""Above this, the faint shapes in a very noisy scan are flattened along with its noise."""
LEAST_WEIGHT = 1e-5
"""Readings without noise would have a weight of 0, which leaves open any cell that they miss."""
FEWEST_DETAILS = 64
"""With fewer, the median of an image's finest details says little of its noise. This is a choice."""

# From held-out positions.
WEIGHTS = (0.3, 0.1, 0.03, 0.01, 0.003)
"""The weights that are tried, in turn. The last also serves where nothing shows a better.

It is the least for a scan with too few readings, whose error a weaker one hardly cuts, and slowly.
"""
STRONG_WEIGHTS = (3.0, 1.0)
"""Only very noisy scans need these, so they are tried only if the first of the others is the best."""
SEARCH_STEPS = 5
"""Each weight starts from the image of the last and needs few steps, so it is checked this often."""
HELD_OUT = 8
"""One position in this many is kept back to judge a weight by."""
FEWEST_HELD = 8
LEAST_GAIN = 0.97
"""A weaker weight must cut the held-out misfit to this share, since that is noisy itself."""
PAST_THE_BEST = 1.1
"""The search ends once the held-out misfit has risen to this multiple of its least."""


class _Scaled:
    """A problem, with the scales that make a weight independent of its units."""

    def __init__(self, problem: Problem, bounds: Bounds) -> None:
        self.model = problem.model
        self.measured = problem.measured
        self.bounds = bounds
        self.enough = self.measured.mean() >= NEARLY_ALL and self.model.determines_image(self.measured)
        self.signal = problem.signal
        if np.count_nonzero(self.measured) > self.model.cells:
            self.signal = self.measured * (self.signal - problem.least_squares.level)
        self.level = mean_level(self.model, self.signal, self.measured)
        self.excess = abs(self.level - np.clip(self.level, *bounds))
        self.contrast = self.model.contrast * self.measured.mean()
        self.rest = self.measured * (self.signal - self.level * self.model.totals)
        variance = dot(self.rest, self.rest) / (self.contrast * self.model.cells)
        self.spread = math.sqrt(variance / self.model.concentration(self.measured))
        if self.spread <= UNIFORM * abs(self.level):
            # Only a bound can then keep the image from being uniform.
            self.spread = self.excess

    def solver(self, used: np.ndarray) -> LeastVariation:
        return LeastVariation(self.model, self.signal, used, self.bounds, self.level, self.spread)

    def penalty(self, weight: float) -> float:
        return weight * self.contrast * self.spread


def _weight_from_noise(scaled: _Scaled, solver: LeastVariation, noise: float) -> float:
    """For a signal with this variance. The object's mean step comes from a pilot image."""
    cell_noise = math.sqrt(noise / scaled.contrast)
    pilot = cell_noise / scaled.spread
    least = LEAST_WEIGHT if scaled.enough else WEIGHTS[-1]
    if MOST_NOISE_WEIGHT * pilot <= least:
        return least
    solver.minimise(scaled.penalty(pilot), PILOT_TOLERANCE)
    factor = MOST_NOISE_WEIGHT
    if solver.mean_step:
        factor = min(factor, NOISE_WEIGHT * (cell_noise / solver.mean_step) ** NOISE_POWER)
    return max(factor * pilot, least)


def _weight_from_held_out(scaled: _Scaled, final: LeastVariation) -> float:
    """The weight whose image best predicts positions that it was not given. `final` starts from there."""
    measured = scaled.measured
    held = measured & (random_words(np.arange(measured.size)) % np.uint64(HELD_OUT) == 0)
    solver = scaled.solver(measured & ~held)

    def best_of(weights: tuple[float, ...]) -> float:
        least = math.inf
        best = weights[-1]
        for weight in weights:
            solver.minimise(scaled.penalty(weight), PILOT_TOLERANCE, SEARCH_STEPS)
            errors = (scaled.signal - scaled.model.forward(solver.fitted))[held]
            misfit = dot(errors, errors)
            if misfit > PAST_THE_BEST * least:
                break
            if misfit < LEAST_GAIN * least:
                least = misfit
                best = weight
                final.start_from(solver.state())
        return best

    best = best_of(WEIGHTS)
    if best == WEIGHTS[0]:
        return best_of((*STRONG_WEIGHTS, best))
    return best


def _details(scaled: _Scaled, signal: np.ndarray) -> np.ndarray:
    """The sizes of the finest details in the correlation: its steps along every axis in turn."""
    details = scaled.model.adjoint(signal)[scaled.model.interior].squeeze()
    for axis in range(details.ndim):
        details = np.diff(details, axis=axis)
    return np.abs(details)


def _noise_from_details(scaled: _Scaled) -> float | None:
    """The variance of white noise that would give as much fine detail, of which most objects have little."""
    details = _details(scaled, scaled.rest)
    if details.size < FEWEST_DETAILS:
        return None
    white = scaled.measured * np.random.default_rng(0).normal(size=scaled.measured.shape)
    unit = np.median(_details(scaled, white))
    if not unit:
        return None
    return float(np.median(details) / unit) ** 2


def _mean_noise(problem: Problem, noise: np.ndarray) -> float:
    """Each position counts by its share in the image, which is small where a mask overhangs the field."""
    noise = np.where(problem.measured, noise, 0)
    largest = noise.max()
    if not largest:
        return 0.0
    coverage = problem.model.coverage
    return float(largest * coverage(noise / largest).sum() / coverage(problem.measured).sum())


def _chosen_weight(problem: Problem, scaled: _Scaled, solver: LeastVariation) -> float:
    model = problem.model
    count = np.count_nonzero(problem.measured)
    noise = None
    if problem.noise is not None:
        noise = _mean_noise(problem, problem.noise)
    elif count - model.cells >= FEWEST_SPARE:
        fit = problem.least_squares
        residual = problem.residual(fit.image, fit.level)
        noise = dot(residual, residual) / (count - model.cells)
    elif model.exchangeable and count >= FEWEST_HELD * HELD_OUT:
        return _weight_from_held_out(scaled, solver)
    elif model.scanned or scaled.enough:
        noise = _noise_from_details(scaled)
    if noise is None:
        return WEIGHTS[-1]
    return _weight_from_noise(scaled, solver, noise)


def _bounds(options: Options) -> Bounds:
    bounds = Bounds()
    if options.minimum is not None:
        bounds = bounds._replace(low=float(options.minimum))
    if options.maximum is not None:
        bounds = bounds._replace(high=float(options.maximum))
    return bounds


def solve(problem: Problem, options: Options) -> Solution:
    scaled = _Scaled(problem, _bounds(options))
    if not scaled.spread:
        return Solution(np.full(problem.model.field, scaled.level))
    # A level of just 0 is that of patterns which cannot show one.
    if scaled.level and scaled.excess >= scaled.spread:
        problem.notices.append(
            "The readings put the image's mean well outside the bounds, so the image does not fit them. "
            "Give --min and --max in the units of the image without bounds."
        )
    solver = scaled.solver(problem.measured)
    weight = options.regularisation or _chosen_weight(problem, scaled, solver)
    if not solver.minimise(scaled.penalty(weight), TOLERANCE):
        problem.notices.append(
            f'Method "tv" did not converge in {MAX_STEPS:,} steps, so the image is approximate. '
            "A larger regularisation converges sooner."
        )
    return Solution(solver.image)


METHOD = Method(
    solve, takes=("regularisation", "minimum", "maximum"), check=lambda model: model.check_solvable()
)
