"""The paper's empirical rule for the pedestal that single exposures leave in a correlation."""

import numpy as np
from numpy.typing import ArrayLike

from ...masks.errors import InputError
from ..linear.arrays import real_array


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
    border[tuple(slice(1, -1) if size > 2 else slice(None) for size in image.shape)] = False
    if not border.any():
        raise InputError(
            'the image has no measured border from which to estimate the pedestal. Use method "correlate".'
        )
    return float(image[border].mean())
