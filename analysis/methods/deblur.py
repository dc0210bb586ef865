"""The paper's de-blur recursion, which removes the ghosts of a correlation step by step."""

import numpy as np

from ...masks.errors import InputError
from ..linear.model import Model
from .method import Method, Options, Solution
from .problem import Problem

MAX_STEPS = 2000
"""Enough for a spectrum that comes within 1.5% of zero or of twice C0."""
TOLERANCE = 1e-13
"""The share of the image's peak below which a step is rounding error."""
_REMEDY = (
    'Use method "exact", or a mask with a flatter spectrum and, for single exposures, pedestal = "field".'
)


def deblur(model: Model, signal: np.ndarray, steps: int | None) -> np.ndarray:
    """O[n+1] = O[1] - O[n] (x) C' / C0, where O[1] is the correlation and C' is C without its peak C0.

    It stops after `steps` steps, or with None once a step changes nothing above rounding.
    """
    if steps != 0 and model.crest >= 2:
        raise InputError(
            f'method "deblur" cannot converge: the power spectrum of this mask reaches {model.crest:.3g} '
            f"times C0, and must stay below 2.\n{_REMEDY}"
        )
    first = model.correlate(signal)
    image = first
    goal = TOLERANCE * np.abs(first).max()
    for _ in range(MAX_STEPS if steps is None else steps):
        change = first - model.correlate(model.forward(image))
        image = image + change
        if np.abs(change).max() <= goal:
            return image
    if steps is None:
        raise InputError(
            f'method "deblur" cannot converge in {MAX_STEPS:,} steps: the spectrum of this mask comes too '
            f"close to zero, or to twice C0.\n{_REMEDY}"
        )
    return image


def solve(problem: Problem, options: Options) -> Solution:
    image = problem.without_gaps(lambda signal: deblur(problem.model, signal, options.steps))
    if options.steps is not None:
        return Solution(image)
    # Run to its end, the recursion gives the least-squares image.
    return Solution(image, least_squares=True)


def check(model: Model) -> None:
    if not model.scanned:
        raise InputError('method "deblur" is for a scanned mask. Use "exact", "tv" or "differential".')


METHOD = Method(solve, takes=("steps",), check=check)
