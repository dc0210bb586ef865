"""Arrays as callers pass them in: of any type, and with gaps."""

import numpy as np
from numpy.typing import ArrayLike

from ...masks.errors import InputError

TINY = 1e-200
"""Stands in for a variance of zero, so that data that are all zeros cause no division by zero."""
REAL_KINDS = "biufO"
"""NumPy's codes for booleans, signed and unsigned integers, floats, and objects, which may be numbers."""


def real_array(values: ArrayLike, name: str) -> np.ndarray:
    """`values` in float64, not copied if they already are. Masked values become NaN."""
    try:
        array = np.asanyarray(values)
        if array.dtype.kind not in REAL_KINDS:
            raise TypeError(f"its type is {array.dtype}")
        floats = array.astype(float, copy=False)
        return np.asarray(np.ma.filled(floats, np.nan))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the {name} must be an array of real numbers ({error}).") from error


def bridged(values: np.ndarray) -> np.ndarray:
    """A row of values with its gaps interpolated linearly."""
    good = np.isfinite(values)
    if not good.all():
        values = values.copy()
        values[~good] = np.interp(np.flatnonzero(~good), np.flatnonzero(good), values[good])
    return values


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def peak_size(values: np.ndarray) -> float:
    """The largest magnitude, without the copy that `np.abs` would make."""
    return float(max(values.max(), -values.min()))
