"""From the array that a user gives to whole numbers that a modulator can show."""

import numpy as np

from ..errors import InputError, log
from ..io.arrays import check_numbers
from ..numbers import EXACT_FLOAT
from ..patterns.encoding import MAX_PLANES

BINARY_BITS = 8
"""The bit planes that a binary modulator spends on continuous values. A choice: each costs an exposure."""


def rounding_top(levels: int | None) -> int:
    """The largest whole number to which continuous values are rounded, on a modulator of `levels`."""
    if levels is None:
        return 2**MAX_PLANES - 1
    if levels == 2:
        return 2**BINARY_BITS - 1
    return levels - 1


def showable(array: np.ndarray, levels: int | None, label: str, advice: str = "") -> np.ndarray:
    """A read-only copy in whole numbers. The scan keeps, and solves with, just what is shown.

    `advice` ends the notice that a change of scale draws.
    """
    if array.dtype != object:
        check_numbers(array, label)
        if not np.isfinite(array).all():
            raise InputError(f"{label} has a value that is not finite.")
    if not array.any():
        raise InputError(f"{label} is zero everywhere, so it would measure nothing.")
    if array.dtype.kind == "f":
        array = _whole(array.astype(float), levels, label, advice)
    largest = max(-int(array.min()), int(array.max()))
    smallest_signed_type = np.min_scalar_type(-largest - 1)
    array = array.astype(smallest_signed_type)
    array.flags.writeable = False
    return array


def _whole(array: np.ndarray, levels: int | None, label: str, advice: str) -> np.ndarray:
    """Floats as they are if they are whole, or else scaled to the modulator's range and rounded."""
    largest = np.abs(array).max()
    if (array == np.rint(array)).all() and largest <= EXACT_FLOAT:
        return array
    peak = rounding_top(levels)
    if array.min() < 0:
        # The pedestal takes half of the range.
        peak //= 2
    log.warning("%s is not in whole numbers; it is rounded to a peak of %d.", label, peak)
    if not np.isclose(largest, 1):
        log.warning(
            "The largest value of %s, %.6g, is taken as fully lit. Readings that were made with its values "
            "as written give an image %.6g times the object: divide the image by that.%s",
            label,
            largest,
            largest,
            advice,
        )
    return np.rint(array / largest * peak)
