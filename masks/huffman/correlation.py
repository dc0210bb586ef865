"""Aperiodic correlations, exact for integers of any size."""

import math
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numbers import as_numbers, largest

MAX_SHIFTS = 2**26
MAX_VALUE_BITS = 4096
# While a sum of products stays under 2**44, an FFT's error is far below a half, so rounding removes it.
_EXACT_BITS = 44


def autocorrelation(array: ArrayLike) -> np.ndarray:
    """The aperiodic autocorrelation: 2N - 1 shifts along an axis of N cells, with the peak at the centre.

    >>> autocorrelation([1, 2, 2, -2, 1]).tolist()
    [1, 0, 0, 0, 14, 0, 0, 0, 1]
    """
    values = as_numbers(array)
    _check(values, values)
    if values.dtype.kind != "f" and (lines := factors(values)):
        pivot = largest(values)
        # Each line is a multiple of a factor, and dividing that out keeps the numbers short.
        units = [math.gcd(*line.tolist()) for line in lines]
        parts = [autocorrelation(line // unit) for line, unit in zip(lines, units, strict=True)]
        scale = (math.prod(units) // pivot ** (len(lines) - 1)) ** 2
        kind = np.int64 if scale * math.prod(map(largest, parts)) < 2**62 else object
        return reduce(np.multiply.outer, [part.astype(kind) for part in parts], np.array(scale, kind))
    return correlation(values, values)


def correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`scipy.signal.correlate(a, b, "full")` for two results of `as_numbers`, without overflow."""
    _check(a, b)
    b = np.flip(b)
    if "f" in (a.dtype.kind, b.dtype.kind):
        return _convolve(a, b)
    room = _EXACT_BITS - max(a.size, b.size).bit_length()
    bits = max(largest(a), largest(b)).bit_length()
    if 2 * bits <= room:
        return np.rint(_convolve(a, b)).astype(np.int64)
    # Long multiplication: the digits of each value lie along one more axis, which is convolved too.
    width = (room - bits.bit_length()) // 2
    count = -(-bits // width)
    _check(a, b, 2 * count - 1)
    sums = np.rint(_convolve(_digits(a, width, count), _digits(b, width, count))).astype(np.int64)
    kind = np.int64 if 2 * bits + max(a.size, b.size).bit_length() <= 62 else object
    return reduce(lambda total, digit: (total << width) + digit.astype(kind), sums[::-1], 0)  # pyright: ignore


def factors(array: np.ndarray) -> list[np.ndarray]:
    """The lines through the largest cell, if `array` is a multiple of their outer product. Else none."""
    if array.ndim < 2 or not array.any():
        return []
    place = np.unravel_index(np.abs(array).argmax(), array.shape)
    lines = [array[(*place[:axis], slice(None), *place[axis + 1 :])] for axis in range(array.ndim)]
    if array.dtype.kind == "f":
        product = reduce(np.multiply.outer, [line / array[place] for line in lines])
        return lines if np.allclose(product, array / array[place], rtol=0, atol=1e-14) else []
    pivot = int(array[place])
    kind = np.int64 if abs(pivot) ** array.ndim < 2**62 else object
    rest, scale = (
        reduce(np.multiply.outer, [line.astype(kind) for line in lines[1:]]),
        pivot ** (array.ndim - 1),
    )
    rows = zip(lines[0].tolist(), array, strict=True)
    return lines if all((first * rest == row.astype(kind) * scale).all() for first, row in rows) else []


def _digits(array: np.ndarray, width: int, count: int) -> np.ndarray:
    size = np.abs(array)
    digits = np.array([size >> (width * place) & (2**width - 1) for place in range(count)], dtype=float)
    return np.where(array < 0, -digits, digits)


def _convolve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # scipy.signal takes a second to import.
    from scipy import fft

    shape = [m + n - 1 for m, n in zip(a.shape, b.shape, strict=True)]
    padded = [fft.next_fast_len(size, real=True) for size in shape]
    product = np.multiply(*(np.asarray(fft.rfftn(part.astype(float), padded)) for part in (a, b)))
    return np.asarray(fft.irfftn(product, padded))[tuple(map(slice, shape))]


def _check(a: np.ndarray, b: np.ndarray, digits: int = 1) -> None:
    if a.ndim != b.ndim:
        raise InputError(f"arrays of {a.ndim} and {b.ndim} dimensions cannot be correlated. Give two alike.")
    shifts = math.prod(m + n - 1 for m, n in zip(a.shape, b.shape, strict=True))
    long = any(part.dtype == object and largest(part).bit_length() > MAX_VALUE_BITS for part in (a, b))
    if long or shifts * digits > MAX_SHIFTS:
        raise InputError(
            f"this correlation is past the limit of {MAX_SHIFTS:,} terms, "
            f"or of {MAX_VALUE_BITS} bits a value. Use a smaller mask, or fewer dimensions."
        )
