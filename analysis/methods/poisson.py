"""A non-negative image from the Poisson likelihood of the raw exposures, for dim light.

The smoothing is chosen by dealing the photons at random into two scans. Images are fitted to one
and judged by how well they predict the other.
"""

import math

import numpy as np

from ...masks.errors import InputError
from ..linear.arrays import rms
from .likelihood import Likelihood, Prior, Scene
from .method import Method, Options, Solution
from .photons import SEED, Photons, photons
from .problem import Problem

FITTED_SHARE = 0.5
"""The share of the photons that trial images are fitted to. With more, too few are left to judge them."""
FIRST_WEIGHT = 0.5
WEIGHT_RATIO = 2.0
WEAKEST = 1 / 32
STRONGEST = 16.0
"""The search goes from `FIRST_WEIGHT` in steps of `WEIGHT_RATIO`, this far at most."""
MARGIN = 1.0
"""The smoothest image within this many standard errors of the best is taken, since the test is noisy too."""
POINTS_MARGIN = 2.0
"""The same, for preferring separate points to a smoothed image of those points. A choice."""
PRUNINGS = (0.5, 1.0)
"""Shares of the threshold for a point. The first is lower, as spurious cells still hold some of its light."""
TOLERANCE = 1e-5
TRIAL_TOLERANCE = 5e-5
"""In log likelihood for each cell. Moving every cell by its noise would change that by 0.5."""
CORNER = 0.1
"""Total variation is rounded off below this share of the noise, or of the image's level if that is less."""
LEAST_EVIDENCE = 8.0
"""The gain in log likelihood for which a background is fitted: four standard deviations."""
FINEST = 0.003
"""Where smoothing must fill in what was not measured, the noise is taken as at least this share of the image.
With less, the smoothing would be too weak for the solver to follow."""
WORST_MISFIT = 2.0
"""Readings whose squared residuals are this many times their variance do not fit. A choice."""
LEAST_COVERAGE = 1 / 9
"""A cell with less than this share of the best cell's readings is over three times as uncertain."""


def solve(problem: Problem, options: Options) -> Solution:
    lower, upper = _bounds(options)
    _check_exposures(problem)
    assert problem.combined
    model = problem.model
    if not problem.combined.exposures[np.isfinite(problem.combined.signal)].any():
        return Solution(np.where(_seen(problem), lower, np.nan))

    noise = photons(problem, options.counts)
    if noise.origin:
        problem.notices.append(noise.origin)
    determined = _determined(problem)
    likelihood = _likelihood(problem, noise, determined)
    starts = _starts(problem, likelihood, noise.shift, lower, upper)
    level = float(starts[0].image.mean()) or likelihood.cell_noise
    prior = Prior(lower, upper, FIRST_WEIGHT, CORNER * min(likelihood.cell_noise, level))
    if options.regularisation:
        prior = prior._replace(weight=options.regularisation)
    elif determined and not noise.noisy:
        prior = prior._replace(weight=0.0)

    scene = min(starts, key=lambda start: likelihood.penalised(start, prior))
    scene, prior = _with_background(likelihood, scene, prior, noise.shift)
    if noise.noisy and not options.regularisation:
        scene, prior = _validated(likelihood, scene, prior)
    scene = likelihood.fit(scene, prior, TOLERANCE)
    _report(problem, likelihood, scene, prior, noise)
    return Solution(np.where(_seen(problem), scene.image.reshape(model.field), np.nan))


def _bounds(options: Options) -> tuple[float, float]:
    lower = options.minimum or 0.0
    upper = math.inf if options.maximum is None else options.maximum
    if lower < 0 or upper <= lower:
        raise InputError(
            f'method "poisson" gives a non-negative image, so it needs 0 <= minimum < maximum, not {lower:g} '
            f'and {upper:g}. Change the bounds, or use "tv".'
        )
    return lower, upper


def _check_exposures(problem: Problem) -> None:
    if problem.combined is None or problem.encoding is None:
        raise InputError('method "poisson" needs the raw exposures, not their signal. Use reconstruct().')
    if problem.encoding.name == "signed":
        raise InputError(
            'method "poisson" needs the raw exposures, but "signed" readings are differences, which do not '
            'show how many photons were counted. Import both exposures, or use "tv" with a minimum of 0.'
        )
    light = problem.combined.brightness[np.isfinite(problem.combined.signal)]
    if light.max() <= 0 and light.min() < 0 and problem.least_squares.image.sum() < 0:
        raise InputError(
            'the readings fall as the light rises, so method "poisson" cannot take them as photons. '
            'Reverse their sign, or use "exact" or "tv".'
        )


def _determined(problem: Problem) -> bool:
    """Whether the readings settle the image without any smoothing."""
    if problem.inverse:
        return problem.inverse.determined
    return problem.model.enclosed and problem.known is not None and bool(problem.known.all())


def _seen(problem: Problem) -> np.ndarray:
    """The cells that get a value."""
    model = problem.model
    coverage = model.coverage(problem.measured)
    return model.inside & (coverage >= LEAST_COVERAGE * coverage.max())


def _likelihood(problem: Problem, noise: Photons, determined: bool) -> Likelihood:
    assert problem.combined
    assert problem.encoding
    assert problem.model_of
    model = problem.model
    weights = problem.encoding.weights
    exposures = np.moveaxis(problem.combined.exposures, -1, 0)
    shifted = np.array([model.padded(exposure) for exposure in exposures]) + noise.shift
    good = np.isfinite(shifted)
    shifted = np.where(good, shifted, 0)
    gain = good * model.padded(problem.combined.taken * noise.counts, 0.0)

    variances = shifted[:, problem.measured] / gain[:, problem.measured]
    contrast = model.contrast * problem.measured[model.visited].mean()
    cell_noise = math.sqrt(weights**2 @ variances.mean(axis=1) / contrast)
    if not determined:
        finest = FINEST * rms(problem.least_squares.image)
        if cell_noise < finest:
            gain = gain * (cell_noise / finest) ** 2
            cell_noise = finest
    models = [problem.model_of(alone) for alone in np.eye(len(weights))]
    return Likelihood(models, gain * shifted, gain, cell_noise)


def _starts(
    problem: Problem, likelihood: Likelihood, shift: float, lower: float, upper: float
) -> list[Scene]:
    """A flat image, which suits dim light, and the least-squares image without and with a background."""
    field = problem.model.field
    gain = likelihood.gain.sum()
    total = likelihood.counts.sum()
    level = (total - shift * gain) / likelihood.expected(Scene(np.ones(field), 0.0)).sum()
    flat = np.full(field, np.clip(level, lower, upper))
    image = np.clip(problem.least_squares.image, lower, upper)
    rest = (total - likelihood.expected(Scene(image, 0.0)).sum()) / gain
    return [Scene(flat, shift), Scene(image, shift), Scene(image, max(rest, 0.0))]


def _with_background(likelihood: Likelihood, start: Scene, prior: Prior, shift: float) -> tuple[Scene, Prior]:
    """A background is fitted only if the readings need one, since it can pass for part of the image."""
    free = prior._replace(free_background=True)
    lit = likelihood.fit(start, free, TRIAL_TOLERANCE)
    dark = likelihood.fit(start._replace(background=shift), prior, TRIAL_TOLERANCE)
    if likelihood.cost(dark) - likelihood.cost(lit) > LEAST_EVIDENCE:
        return lit, free
    return dark, prior


def _validated(likelihood: Likelihood, start: Scene, prior: Prior) -> tuple[Scene, Prior]:
    """The prior whose image best predicts photons that it was not given, and a start for its fit."""
    fitted, held = likelihood.thinned(FITTED_SHARE, np.random.default_rng(SEED))
    trials = {FIRST_WEIGHT: fitted.fit(start, prior, TRIAL_TOLERANCE)}

    def best() -> Scene:
        return min(trials.values(), key=held.cost)

    def as_good(scene: Scene, margin: float = MARGIN) -> bool:
        return held.cost(scene) - held.cost(best()) <= margin * held.distance(scene, best())

    def extend(weight: float, ratio: float) -> None:
        trials[weight * ratio] = fitted.fit(
            trials[weight], prior._replace(weight=weight * ratio), TRIAL_TOLERANCE
        )

    while max(trials) < STRONGEST and as_good(trials[max(trials)]):
        extend(max(trials), WEIGHT_RATIO)
    while min(trials) > WEAKEST and trials[min(trials)] is best():
        extend(min(trials), 1 / WEIGHT_RATIO)

    points = fitted.fit(*_points(fitted, best(), prior), TRIAL_TOLERANCE)
    # Where both images have most of their light in the same few cells, the test can hardly tell them apart.
    light = best().image - prior.lower
    alike = light[points.image > prior.lower].sum() > light.sum() / 2
    if as_good(points, POINTS_MARGIN if alike else 0.0):
        return _points(likelihood, points, prior)
    weight = max(weight for weight, scene in trials.items() if as_good(scene))
    return trials[weight], prior._replace(weight=weight)


def _points(likelihood: Likelihood, scene: Scene, prior: Prior) -> tuple[Scene, Prior]:
    """For point sources: no smoothing, and light only in the cells that noise alone would not light."""
    points = prior._replace(weight=0.0)
    # The largest of n standard normal values is about sqrt(2 ln n).
    threshold = math.sqrt(2 * math.log(scene.image.size)) * likelihood.cell_noise
    for share in PRUNINGS:
        scene = likelihood.fit(scene, points, TRIAL_TOLERANCE)
        lit = scene.image - prior.lower > share * threshold
        points = points._replace(upper=np.where(lit, prior.upper, prior.lower))
    return scene, points


def _report(problem: Problem, likelihood: Likelihood, scene: Scene, prior: Prior, noise: Photons) -> None:
    if not scene.converged:
        problem.notices.append(
            '"poisson" stopped before it converged, so the image may be unfinished. Compare it with that of '
            '"exact", or give a larger regularisation.'
        )
    if np.any(prior.upper == prior.lower):
        problem.notices.append(
            'Separate points fit these readings best, so "poisson" left dark every cell that does not stand '
            "out from the noise. Give a regularisation, such as 0.1, to look for fainter light."
        )
    expected = likelihood.expected(scene)
    variance = np.sum(expected + likelihood.counts) / 2
    misfit = np.square(likelihood.counts - expected).sum() / variance
    if misfit > WORST_MISFIT:
        problem.notices.append(
            f'The raw exposures differ from the image of "poisson" by {math.sqrt(misfit):.2g} times their '
            "noise, so it may be wrong. Check the counts, the bounds and the regularisation. Drift and an "
            'uncalibrated modulator do this too, and harm "exact" and "tv" less.'
        )


METHOD = Method(
    solve,
    takes=("regularisation", "minimum", "maximum", "counts"),
    check=lambda model: model.check_solvable(),
)
