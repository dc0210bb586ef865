"""The image of least total variation, for scans that do not determine one."""

import math

import numpy as np
import scipy.fft

from ...masks.patterns.hashes import random_words
from ..linear.model import Model
from ..linear.solver import descend, dot
from .ghost import mean_level
from .method import Method, Options, Solution
from .problem import Problem

WEIGHTS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
"""The regularisations that are tried. The first is also the least that is chosen from the noise."""
NOISE_WEIGHT = 0.4
HELD_OUT = 8
"""One position in this many is kept back to judge a regularisation by."""
LEAST_GAIN = 0.97
"""A weaker regularisation must cut the held-out misfit to this share, since that is noisy itself."""
MAX_STEPS, INNER_STEPS = 300, 4
TOLERANCE = 3e-4


def _gradient(image: np.ndarray) -> np.ndarray:
    slopes = np.zeros((2, *image.shape))
    slopes[0, :-1], slopes[1, :, :-1] = np.diff(image, axis=0), np.diff(image, axis=1)
    return slopes


def _gradient_adjoint(slopes: np.ndarray) -> np.ndarray:
    image = -slopes[0] - slopes[1]
    image[1:] += slopes[0, :-1]
    image[:, 1:] += slopes[1, :, :-1]
    return image


def least_variation(
    model: Model, signal: np.ndarray, measured: np.ndarray, weight: float, noise: float | None, validate: bool
) -> np.ndarray:
    """The x that minimises |Ax - signal|^2 / 2 + weight * C * spread * TV(x), with isotropic TV.

    C is the model's contrast over the measured positions, and spread is the object's standard deviation as
    the signal shows it. A `weight` of 0 is chosen from `noise`, the variance of the signal; failing that by
    held-out positions if `validate`; and is otherwise the least of `WEIGHTS`.
    """
    signal, cells = np.where(measured, signal, 0), math.prod(model.field)
    level, contrast = mean_level(model, signal, measured), model.contrast * measured.mean()
    rest = (signal - level * model.totals)[measured]
    image = np.full(model.field, level)
    spread = math.sqrt(dot(rest, rest) / (contrast * cells))
    spread /= math.sqrt(model.concentration(measured))
    if spread <= 1e-12 * abs(level):
        return image
    if not weight and noise is not None:
        weight = max(WEIGHTS[0], NOISE_WEIGHT * math.sqrt(noise / contrast) / spread)
    elif not weight and validate and len(rest) >= 8 * HELD_OUT:
        weight, image = _validated(model, signal, measured, spread, image)
    return _minimised(model, signal, measured, weight or WEIGHTS[0], spread, image, TOLERANCE)


def _validated(
    model: Model, signal: np.ndarray, measured: np.ndarray, spread: float, image: np.ndarray
) -> tuple[float, np.ndarray]:
    """The weight whose image best predicts positions that it was not given, and that image."""
    held = measured & (random_words(np.arange(measured.size)) % np.uint64(HELD_OUT) == 0)
    best = math.inf, WEIGHTS[0], image
    for weight in reversed(WEIGHTS):
        image = _minimised(model, signal, measured & ~held, weight, spread, image, 10 * TOLERANCE)
        misfit = (signal - model.forward(image))[held]
        if dot(misfit, misfit) > 1.1 * best[0]:
            break
        if dot(misfit, misfit) < LEAST_GAIN * best[0]:
            best = dot(misfit, misfit), weight, image
    return best[1:]


def _minimised(
    model: Model,
    signal: np.ndarray,
    measured: np.ndarray,
    weight: float,
    spread: float,
    image: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """The alternating direction method of multipliers, split at the image's gradient."""
    contrast = model.contrast * measured.mean()
    coupling = 0.7 * math.sqrt(weight) * contrast
    threshold = weight * contrast * spread / coupling
    curvature = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in model.field))
    power = contrast + coupling * curvature
    power[0, 0] = max(np.square(model.totals[measured]).sum() / image.size, 1e-3 * contrast)

    def normal(image: np.ndarray) -> np.ndarray:
        return model.adjoint(measured * model.forward(image)) + coupling * _gradient_adjoint(_gradient(image))

    def precondition(image: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.fft.idctn(np.asarray(scipy.fft.dctn(image)) / power))

    pull, dual = model.adjoint(measured * signal), np.zeros((2, *model.field))
    for step in range(MAX_STEPS):
        slopes = _gradient(image) + dual
        dual = slopes * (threshold / np.maximum(np.sqrt(slopes[0] ** 2 + slopes[1] ** 2), threshold))
        downhill = pull + coupling * _gradient_adjoint(slopes - 2 * dual) - normal(image)
        change = descend(normal, precondition, np.zeros(model.field), downhill, 0, most=INNER_STEPS)
        image = image + change
        if step > 3 and dot(change, change) <= (tolerance * spread) ** 2 * image.size:
            break
    return image


def solve(problem: Problem, options: Options) -> Solution:
    model = problem.model
    level = 0.0
    if np.count_nonzero(problem.measured) > model.cells:
        level = problem.least_squares.level
    noise = None if problem.noise is None else float(problem.noise[problem.measured].mean())
    signal = problem.signal - level
    weight = options.regularisation
    return Solution(least_variation(model, signal, problem.measured, weight, noise, model.exchangeable))


METHOD = Method(solve, takes=("regularisation",), check=lambda model: model.check_solvable())
