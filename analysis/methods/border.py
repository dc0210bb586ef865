"""The paper's empirical rule for the pedestal that single exposures leave in a correlation."""

import numpy as np
from numpy.typing import ArrayLike

from ...masks.errors import InputError
from ..linear.arrays import real_array
from ..linear.model import Model
from .bias import MOST_BIAS
from .method import Method, Options, Solution
from .problem import Problem


def border_pedestal(correlation: ArrayLike) -> float:
    """The paper's estimate of kappa': the mean of the outermost cells, in the correlation's units.

    `correlation` is one image, in any dimension, from single exposures with a whole-field pedestal. It is
    the object plus the constant kappa', so the estimate holds if the object is dark along the border.
    Cells that are NaN are left out, and an axis of one or two cells has no border.

    >>> border_pedestal(np.pad([[5.0, 9.0]], 1) + 40)
    40.0
    """
    image = real_array(correlation, "correlation")
    border = np.isfinite(image)
    inside = tuple(slice(1, -1) if size > 2 else slice(None) for size in image.shape)
    border[inside] = False
    if not border.any():
        raise InputError(
            'the image has no measured border from which to estimate the pedestal. Use method "correlate".'
        )
    return float(image[border].mean())


def solve(problem: Problem, options: Options) -> Solution:
    """The correlation, less its `border_pedestal`."""
    model = problem.model
    # A bare signal does not say what pedestal it was taken on, but a scan does.
    if problem.combined and not model.background:
        raise InputError(
            'method "border" removes the pedestal of encoding = "single" with pedestal = "field", and this '
            'scan has none to remove. Use "exact".'
        )
    image = problem.without_gaps(model.correlate)
    pedestal = border_pedestal(image[model.interior])
    # A scan's model has already taken the pedestal off, so what is left is the object or stray light.
    if problem.combined and pedestal**2 > MOST_BIAS**2 * np.nanmean(image[model.interior] ** 2):
        problem.notices.append(
            'Method "border" took much of the image off as its pedestal. That is right only if the object '
            'is dark along the border. Method "exact" needs no dark border.'
        )
    return Solution(image - pedestal)


def check(model: Model) -> None:
    if not model.scanned:
        raise InputError('method "border" is for a scanned mask. Use "exact", "tv" or "differential".')


METHOD = Method(solve, check=check, correlates=True)
