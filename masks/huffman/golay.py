"""Golay pairs: two arrays of +1 and -1 whose autocorrelations add to a delta."""

import math
from functools import reduce

import numpy as np

from ..arguments import checked_whole
from ..errors import InputError
from ..numbers import MAX_CELLS, check_size

_KERNELS = {
    26: ("++++-++--+-+-+--+-+++--+++", "++++-++--+-+++++-+---++---"),
    10: ("++-+-+--++", "++-+++++--"),
    2: ("++", "+-"),
}
"""The pairs from which all others are built. The length 2 is last, as it divides the other two."""


def golay(*sides: int) -> np.ndarray:
    """A complementary pair with shape (2, *sides). Each side is of the form 2^a * 10^b * 26^c.

    >>> golay(4).tolist()
    [[1, -1, 1, 1], [1, -1, -1, -1]]
    >>> golay(32, 20).shape
    (2, 32, 20)
    """
    if not sides:
        raise InputError("a Golay pair needs a size, such as golay(32, 32).")
    sides = tuple(checked_whole("a side", side, 1, MAX_CELLS) for side in sides)
    check_size(sides)
    kernels = [_kernel(length) for side in sides for length in _factors(side)]
    single_cell = np.ones(2, np.int64)
    # Laying neighbouring axes end to end keeps a pair complementary.
    return reduce(_turyn, kernels, single_cell).reshape(2, *sides)


def _turyn(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Turyn's product of the pairs (a, b) and (c, d), which has the axes of both.

    With p = (c + d) / 2, q = (c - d) / 2 and a* for a reversed, it is (a p + b* q, b p - a* q).
    Just one of p and q is non-zero in each cell, and the cross terms of the two autocorrelations cancel.
    """
    a, b = first
    c, d = second
    p = (c + d) // 2
    q = (c - d) // 2
    times = np.multiply.outer
    return np.stack([times(a, p) + times(np.flip(b), q), times(b, p) - times(np.flip(a), q)])


def _kernel(length: int) -> np.ndarray:
    return np.array([[int(f"{sign}1") for sign in signs] for signs in _KERNELS[length]])


def _factors(side: int) -> list[int]:
    """The lengths of the kernels whose product is `side`."""
    factors = []
    for length in _KERNELS:
        while side // math.prod(factors) % length == 0:
            factors.append(length)
    if math.prod(factors) != side:
        known = golay_sides(2 * side)
        below = max(length for length in known if length < side)
        above = min(length for length in known if length > side)
        raise InputError(
            f"no Golay pair with a side of {side} is known: a side is 2^a * 10^b * 26^c. "
            f"The nearest are {below} and {above}."
        )
    return factors


def golay_sides(limit: int) -> list[int]:
    """Every side up to `limit` for which there is a pair."""
    sides = {1}
    for length in _KERNELS:
        powers = [length**power for power in range(limit.bit_length())]
        sides = {side * power for side in sides for power in powers if side * power <= limit}
    return sorted(sides)
