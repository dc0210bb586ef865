"""Arrays as callers pass them in: of any type, and with gaps."""

import numpy as np
from numpy.typing import ArrayLike

from ...masks.errors import InputError


def real_array(values: ArrayLike, name: str) -> np.ndarray:
    """`values` in float64, not copied if they already are. Masked values become NaN."""
    try:
        array = np.asanyarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the {name} must be an array of real numbers ({error}).") from error


def bridged(values: np.ndarray) -> np.ndarray:
    """A row of values with lines drawn across its gaps."""
    good = np.isfinite(values)
    if not good.all():
        values = values.copy()
        values[~good] = np.interp(np.flatnonzero(~good), np.flatnonzero(good), values[good])
    return values
