"""Arrays that inherit a flat spectrum from another: its projections and its twin."""

import math
import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numbers import INT64_LIMIT, as_numbers, check_size, integers, largest


def project(array: ArrayLike, direction: Sequence[int]) -> np.ndarray:
    """The sums of `array` along the lines p:q or p:q:r, which leave one dimension fewer. Integers stay exact.

    A line steps p columns, q rows and r planes, so 0:1 sums each column, 1:1 runs along the leading diagonal
    and 1:-1 along the other. An N x N array gives (|p| + |q|)(N - 1) + 1 sums.

    >>> project([[1, 2], [3, 4]], (1, -1)).tolist()
    [1, 5, 4]
    """
    values = as_numbers(array)
    steps = [operator.index(step) for step in direction]
    name = ":".join(map(str, steps))
    if len(steps) != values.ndim or values.ndim < 2:
        raise InputError(
            f"a {values.ndim}D array cannot be projected along {name}. Use p:q for 2D and p:q:r for 3D."
        )
    if math.gcd(*steps) != 1:
        raise InputError(f"the steps of {name} must have no common factor, nor all be 0. Use 1:2, not 2:4.")
    # Cells on one line have the same product with every vector across it, and that product is their bin.
    axes = _across(steps[::-1])
    ends = np.array(values.shape, dtype=object) - 1
    shape = (np.abs(axes) @ ends + 1).tolist()
    check_size(shape)
    cells = np.indices(values.shape).reshape(values.ndim, -1)
    bins = axes.astype(np.int64) @ cells
    if values.dtype.kind != "f" and largest(values) * values.size >= INT64_LIMIT:
        values = values.astype(object)
    sums = np.zeros(shape, values.dtype)
    np.add.at(sums, tuple(bins - bins.min(axis=1, keepdims=True)), values.ravel())
    if sums.dtype == object:
        return integers(sums)
    return sums


def twin(array: ArrayLike) -> np.ndarray:
    """`array` with every other sign flipped along each axis: the same merit, and nearly orthogonal to it.

    >>> twin([1, 3, 4, 2, -2, -2, 4, -3, 1]).tolist()
    [1, -3, 4, -2, -2, 2, 4, 3, 1]
    """
    values = as_numbers(array)
    odd = sum(np.indices(values.shape, sparse=True)) % 2
    return np.where(odd, -values, values)


def _across(steps: list[int]) -> np.ndarray:
    """A basis of the integer vectors normal to `steps`, by Euclid's algorithm. They number its lines."""
    # Throughout, rows @ steps = left. It ends when all of `left` but one is zero.
    rows = np.eye(len(steps), dtype=int).astype(object)
    left = list(steps)
    while len(live := [axis for axis, step in enumerate(left) if step]) > 1:
        pivot = min(live, key=lambda axis: abs(left[axis]))
        for axis in set(live) - {pivot}:
            # The whole number nearest to left[axis] / left[pivot].
            times = (2 * left[axis] + left[pivot]) // (2 * left[pivot])
            left[axis] -= times * left[pivot]
            rows[axis] -= times * rows[pivot]
    basis = np.delete(rows, live[0], axis=0)
    for row in basis:
        last = np.flatnonzero(row)[-1]
        if row[last] < 0:
            row *= -1
    return basis
