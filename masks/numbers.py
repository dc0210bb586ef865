"""Arrays of exact numbers, and the limits on their size."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError

MAX_CELLS = 2048 * 2048
"""A choice: the largest mask, 32 MiB as int64."""
MAX_MASKS = 64
"""A choice: the most masks in a set. Each costs a whole pass, so more are likely a stack of patterns."""
MAX_BITS = 2**32
"""A choice: 512 MiB for all the exact integers of one mask."""
INT64_BITS = 62
INT64_LIMIT = 2**INT64_BITS
"""Integers below this are held as int64, where the sum of two cannot overflow."""
EXACT_FLOAT = 2**53
"""A float64 holds every whole number up to this."""


def integers(values: Sequence[int] | np.ndarray) -> np.ndarray:
    """An int64 array where the values fit, else an array of Python integers, so that nothing overflows."""
    array = np.array(values, dtype=object)
    if np.abs(array).max() < INT64_LIMIT:
        return array.astype(np.int64)
    return array


def integer_type(bound: int) -> type:
    """The type that holds integers up to `bound` exactly: int64, or else Python's own."""
    return np.int64 if bound < INT64_LIMIT else object


def as_numbers(array: ArrayLike) -> np.ndarray:
    """Finite float64, or exact integers as `integers` gives them. Anything else is refused."""
    values = np.atleast_1d(array)
    if values.dtype.kind == "f" and not isinstance(array, np.ndarray):
        # NumPy makes floats of a list that mixes negative integers with those just past int64.
        exact = np.array(array, dtype=object, ndmin=1)
        if all(isinstance(value, int) for value in exact.flat):
            values = exact
    kind = values.dtype.kind
    if values.size and kind == "f" and np.isfinite(values).all():
        return values.astype(float)
    if values.size and kind in "biu":
        return values.astype(integer_type(largest(values)))
    if values.size and kind == "O" and all(isinstance(value, int) for value in values.flat):
        return integers(values)
    raise InputError("a mask is an array of finite real numbers, with at least one cell.")


def largest(array: np.ndarray) -> Any:
    """The largest magnitude, as a Python number so that sums with it cannot overflow. 0 if there is none."""
    if not array.size:
        return 0
    return max(-array.item(array.argmin()), array.item(array.argmax()))


def check_size(shape: Sequence[int], bits: float = 64) -> None:
    """Refuse a mask too large to build. `bits` is the size of its largest value."""
    cells = math.prod(shape)
    size = "x".join(map(str, shape))
    if cells > MAX_CELLS:
        raise InputError(f"a {size} mask is past the limit of {MAX_CELLS:,} cells.")
    if cells * bits > MAX_BITS:
        raise InputError(f"the exact integers of this {size} mask are past the limit of 512 MiB.")


def check_set(shape: Sequence[int]) -> None:
    """Refuse a shape that is not that of a set: a count of masks, then their axes."""
    if len(shape) < 2:
        raise InputError(
            f"a set needs a first axis that counts its masks, but this has shape {tuple(shape)}."
        )
    if shape[0] > MAX_MASKS:
        raise InputError(
            f"the shape {tuple(shape)} is that of {shape[0]:,} masks, past the limit of {MAX_MASKS}. "
            "Its first axis must count masks. A stack of patterns goes under patterns, not mask."
        )
