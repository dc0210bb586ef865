"""Canonical Huffman sequences, whose autocorrelation is zero except at the peak and the two ends."""

import math
import operator
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numbers import check_size, integer_type, integers, largest


def fibonacci(length: int, b: int = 2) -> np.ndarray:
    """The canonical sequence of `length` = 4n + 3 that starts `1, b`, in exact integers.

    `b` is even: 2 gives the Fibonacci numbers, 4 the Pell numbers.

    >>> fibonacci(11).tolist()
    [1, 2, 2, 4, 6, -1, -6, 4, -2, 2, -1]
    """
    # NumPy's integers would overflow in the recurrence.
    length = operator.index(length)
    b = operator.index(b)
    if length < 3 or length % 4 != 3:
        below = max(3, length - (length - 3) % 4)
        raise InputError(
            f"a canonical Huffman sequence has length 4n+3 (3, 7, 11, 15, ...), not {length}. "
            f"Use {below} or {below + 4}."
        )
    if b == 0 or b % 2:
        raise InputError(f"b must be even and not 0 (2 is Fibonacci, 4 is Pell), not {b}.")
    check_size([length], length / 2 * math.log2(abs(b)))
    half = length // 2
    # p[k + 1] = (b / 2) p[k] + p[k - 1], and the left half is 1, b p[1], b p[2], ...
    p = [0, 1]
    while len(p) <= half:
        p.append(b // 2 * p[-1] + p[-2])
    left = [1, *(b * term for term in p[1:half])]
    # This centre zeroes the autocorrelation at shift 2. Length 3 has no such shift but its ends.
    centre = b // 2 * p[half] - 2 * p[half - 1]
    right = [(-1) ** (place + 1) * term for place, term in enumerate(left)]
    return integers([*left, centre, *reversed(right)])


def pell(length: int) -> np.ndarray:
    """The canonical sequence of `length` = 4n + 3 made of Pell numbers: `fibonacci(length, b=4)`.

    >>> pell(7).tolist()
    [1, 4, 8, 6, -8, 4, -1]
    """
    return fibonacci(length, 4)


def h5(b: int = 2) -> np.ndarray:
    """The five-element sequence that starts `1, b`: canonical for even `b`, quasi-Huffman for odd.

    >>> h5(4).tolist(), h5(3).tolist()
    ([1, 4, 8, -4, 1], [1, 3, 4, -3, 1])
    """
    b = operator.index(b)
    return integers([1, b, b * b // 2, -b, 1])


def irrational() -> np.ndarray:
    """The canonical sequence of eight floats: the powers of (1 - sqrt 5) / 2, between two end values.

    >>> irrational().round(3).tolist()
    [1.0, 1.0, -0.618, 0.382, -0.236, 0.146, -0.09, 0.09]
    """
    ratio = (1 - math.sqrt(5)) / 2
    return np.array([1, *ratio ** np.arange(6), -(ratio**5)])


def outer(*factors: ArrayLike) -> np.ndarray:
    """The outer product of arrays, with their axes in order. Integers stay exact at any size.

    >>> outer(fibonacci(7), fibonacci(11)).shape
    (7, 11)
    """
    arrays = [np.asarray(factor) for factor in factors]
    shape = [size for array in arrays for size in array.shape]
    if any(array.dtype.kind == "f" for array in arrays):
        check_size(shape)
        return reduce(np.multiply.outer, [array.astype(float) for array in arrays])
    peak = math.prod(max(1, largest(array)) for array in arrays)
    check_size(shape, peak.bit_length())
    return reduce(np.multiply.outer, [array.astype(integer_type(peak)) for array in arrays])
