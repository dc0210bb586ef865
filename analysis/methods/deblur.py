"""The paper's de-blur recursion, which removes the ghosts of a correlation step by step."""

import numpy as np

from ...masks.errors import InputError
from ..linear.model import Model

MAX_STEPS = 2000
TOLERANCE = 1e-13
_REMEDY = (
    'Use method "exact", or a mask with a flatter spectrum and, for single exposures, pedestal = "field".'
)


def deblur(model: Model, signal: np.ndarray, steps: int | None) -> np.ndarray:
    """O[n+1] = O[1] - O[n] (x) C' / C0, where O[1] is the correlation and C' is C without its peak C0.

    It stops after `steps` steps, or with None once a step changes nothing above rounding.
    """
    first = image = model.correlate(signal)
    if steps != 0 and model.crest >= 2:
        raise InputError(
            f'method "deblur" cannot converge: the power spectrum of this mask reaches {model.crest:.3g} '
            f"times C0, and must stay below 2.\n{_REMEDY}"
        )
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
