"""Aperiodic correlations, exact for integers of any size."""

import math
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numbers import INT64_BITS, as_numbers, integer_type, largest

# These two are choices, which bound the memory and the time of one correlation.
MAX_SHIFTS = 2**26
MAX_VALUE_BITS = 4096
# While a sum of products stays under 2**44, an FFT's error is far below a half, so rounding removes it.
_EXACT_BITS = 44
_SEPARABLE = 1e-14
"""How far floats may be from an outer product, against a peak of 1: some tens of rounding errors."""


def autocorrelation(array: ArrayLike) -> np.ndarray:
    """The aperiodic autocorrelation: 2N - 1 shifts along an axis of N cells, with the peak at the centre.

    >>> autocorrelation([1, 2, 2, -2, 1]).tolist()
    [1, 0, 0, 0, 14, 0, 0, 0, 1]
    """
    values = as_numbers(array)
    _check(values, values)
    if values.dtype.kind != "f" and (lines := factors(values)):
        return _separable_autocorrelation(lines, largest(values))
    return correlation(values, values)


def summed_autocorrelation(masks: np.ndarray) -> np.ndarray:
    """The sum of the autocorrelations of a set, whose first axis counts its masks."""
    total = autocorrelation(masks[0])
    for mask in masks[1:]:
        total = total + autocorrelation(mask)
        if total.dtype.kind == "i":
            # The next sum must not overflow either.
            total = as_numbers(total)
    return total


def _separable_autocorrelation(lines: list[np.ndarray], pivot: int) -> np.ndarray:
    """The autocorrelation of an outer product is the outer product of its factors' autocorrelations."""
    # Each line is a multiple of a factor, and dividing that out keeps the numbers short.
    units = [math.gcd(*line.tolist()) for line in lines]
    parts = [autocorrelation(line // unit) for line, unit in zip(lines, units, strict=True)]
    scale = (math.prod(units) // pivot ** (len(lines) - 1)) ** 2
    kind = integer_type(scale * math.prod(map(largest, parts)))
    return reduce(np.multiply.outer, [part.astype(kind) for part in parts], np.array(scale, kind))


def correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`scipy.signal.correlate(a, b, "full")` for two results of `as_numbers`, without overflow.

    C[s] = sum over x of a[x + s] b[x], by FFT. Integers too long for one FFT are split into digits.
    """
    _check(a, b)
    b = np.flip(b)
    if "f" in (a.dtype.kind, b.dtype.kind):
        return _convolve(a, b)
    sum_bits = max(a.size, b.size).bit_length()
    value_bits = max(largest(a), largest(b)).bit_length()
    room = _EXACT_BITS - sum_bits
    if 2 * value_bits <= room:
        return np.rint(_convolve(a, b)).astype(np.int64)
    # Long multiplication: the digits of each value lie along one more axis, which is convolved too.
    width = (room - value_bits.bit_length()) // 2
    count = math.ceil(value_bits / width)
    _check(a, b, 2 * count - 1)
    sums = np.rint(_convolve(_digits(a, width, count), _digits(b, width, count))).astype(np.int64)
    kind = np.int64 if 2 * value_bits + sum_bits <= INT64_BITS else object
    total = sums[-1].astype(kind)
    for digit in sums[-2::-1]:
        total = (total << width) + digit.astype(kind)
    return total


def factors(array: np.ndarray) -> list[np.ndarray]:
    """The lines through the largest cell, if `array` is a multiple of their outer product. Else none."""
    if array.ndim < 2 or not array.any():
        return []
    place = np.unravel_index(np.abs(array).argmax(), array.shape)
    lines = [array[(*place[:axis], slice(None), *place[axis + 1 :])] for axis in range(array.ndim)]
    if _is_product(array, lines, array[place]):
        return lines
    return []


def _is_product(array: np.ndarray, lines: list[np.ndarray], pivot: float) -> bool:
    """Whether outer(lines) = array * pivot ** (ndim - 1), where the lines cross at the value `pivot`."""
    if array.dtype.kind == "f":
        product = reduce(np.multiply.outer, [line / pivot for line in lines])
        return np.allclose(product, array / pivot, rtol=0, atol=_SEPARABLE)
    pivot = int(pivot)
    kind = integer_type(abs(pivot) ** array.ndim)
    rest = reduce(np.multiply.outer, [line.astype(kind) for line in lines[1:]])
    scale = pivot ** (array.ndim - 1)
    # Row by row, so that the first row that differs ends the test.
    rows = zip(lines[0].tolist(), array, strict=True)
    return all((first * rest == row.astype(kind) * scale).all() for first, row in rows)


def _digits(array: np.ndarray, width: int, count: int) -> np.ndarray:
    """Signed digits of `width` bits along a new first axis, least significant first."""
    size = np.abs(array)
    digits = np.array([(size >> (width * place)) & (2**width - 1) for place in range(count)], dtype=float)
    return np.where(array < 0, -digits, digits)


def padded(size: int, times: int) -> int:
    """An even length, quick to transform, of at least `times * size`."""
    from scipy import fft

    return 2 * (fft.next_fast_len(math.ceil(times * size / 2), real=True) or 1)


def _convolve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # scipy.signal takes a second to import.
    from scipy import fft

    shape = [m + n - 1 for m, n in zip(a.shape, b.shape, strict=True)]
    grid = [fft.next_fast_len(size, real=True) for size in shape]
    first = np.asarray(fft.rfftn(a.astype(float), grid))
    second = np.asarray(fft.rfftn(b.astype(float), grid))
    product = np.multiply(first, second)
    return np.asarray(fft.irfftn(product, grid))[tuple(map(slice, shape))]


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
