"""The best mask that can be found for a size and a modulator."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..errors import InputError, choose
from ..huffman.canonical import outer
from .quantisation import MAX_BITS, diffuse, side_lobes, whole
from .spectrum import chirps, descend, spectral_cost
from .tabu import legendre, search

GOALS = ("auto", "merit", "gain")
MAX_SIDE = 1024
MAX_CELLS = 2**20
MAX_AXES = 8

_SHARP_PEAK = 31
"""Below 6 bits, rounding alone holds the merit to a few hundred, so "auto" goes for gain."""
_COARSE_PEAK = 3
_STAGES = ((96, 100), (30, 200), (12, 400), (6, 700), (3, 1200))
"""Candidates and steps at each sharpness, for a length of 400. A shorter one can afford more candidates."""


def design(shape: Sequence[int], bits: int = 8, levels: int | None = None, goal: str = "auto") -> np.ndarray:
    """A mask of whole numbers with a strong, flat spectrum. The same call always gives the same array.

    `shape` has one size in cells for each dimension, up to 1024 a side and 2**20 cells in all. The mask
    fits a modulator of `bits` bits as a pair: 8 bits give values within ±127, and 1 bit gives ±1.
    `levels` takes the place of `bits`: 3 gives -1, 0 and 1.

    `goal` is "merit" for a mask that is sharp after one correlation, or "gain" for the least noise with
    the exact solver. "auto" is "merit" from 6 bits (63 levels) up, and "gain" below.

    >>> mask = design((9, 12), bits=1)
    >>> mask.shape, np.unique(mask).tolist()
    ((9, 12), [-1, 1])
    """
    sizes = checked_shape(shape, MAX_AXES)
    choose("goal", goal, GOALS)
    depth = 2 ** whole("bits", bits, 1, MAX_BITS)
    count = depth if levels is None else whole("levels", levels, 2, 2**MAX_BITS)
    if count > depth and bits != 8:
        raise InputError(f"{count} levels do not fit in bits = {bits}. Give bits or levels, not both.")
    sharp = goal == "merit" or (goal == "auto" and count > 2 * _SHARP_PEAK)
    axes = tuple(size for size in sizes if size > 1)
    return _design(axes, count, sharp).reshape(sizes).copy() if axes else np.ones(sizes, np.int64)


def checked_shape(shape: Sequence[int], axes: int) -> tuple[int, ...]:
    """`shape` as a tuple, if it has at most `axes` sizes and is small enough to optimise."""
    if isinstance(shape, str) or not isinstance(shape, Sequence | np.ndarray) or not 1 <= len(shape) <= axes:
        raise InputError(f"the shape must be 1 to {axes} sizes, such as (63, 63), not {shape!r:.60}.")
    sizes = tuple(whole("each size", size, 1, MAX_SIDE) for size in shape)
    if math.prod(sizes) > MAX_CELLS:
        raise InputError(f"shape {sizes} has more than {MAX_CELLS} cells. Choose a smaller one.")
    return sizes


@lru_cache(maxsize=16)
def _design(shape: tuple[int, ...], levels: int, sharp: bool) -> np.ndarray:
    peak = max(1, (levels - 1) // 2)
    if sharp and peak > _COARSE_PEAK:
        # This allows side lobes of about half the energy of those that rounding adds.
        lobes = 0.22 / min(peak, 1023) ** 2
        return diffuse(outer(*(_flat(size, lobes) for size in shape)), peak)
    factors = []
    for axis, size in enumerate(shape):
        share = int((peak + 0.5) ** (1 / (len(shape) - axis)))
        peak //= share
        factors.append(_coarse(size, share, levels == 2, 5.0 if sharp else 0.0))
    return outer(*factors)


@lru_cache(maxsize=16)
def _flat(length: int, lobes: float) -> np.ndarray:
    """The best of many chirps, sharpened in stages until its side-lobe energy is below `lobes`."""
    sharpness = 0.02 / lobes
    breadth = 400 / max(length, 50)
    rows = chirps(length, math.ceil(_STAGES[0][0] * breadth))
    stages = np.geomspace(min(25, sharpness), sharpness, len(_STAGES))
    for stage, (count, steps) in zip(stages, _STAGES, strict=True):
        rows = descend(spectral_cost(length, stage, 2), rows[: math.ceil(count * breadth)], steps)
    # The cost lets a strong sequence buy its way past the limit, so press those until they meet it too.
    met = []
    for stage in sharpness * 3.0 ** np.arange(1, 4):
        within = np.array([side_lobes(row) <= lobes for row in rows])
        met += list(rows[within])
        if within[0]:
            break
        rows = descend(spectral_cost(length, stage, 2), rows[~within], 700)
    met += [row for row in rows if side_lobes(row) <= lobes]
    return max(met, key=lambda row: np.square(row).sum()) if met else rows[0]


@lru_cache(maxsize=16)
def _coarse(length: int, peak: int, binary: bool, sharpness: float) -> np.ndarray:
    """A sequence of whole numbers within ±`peak`, with no zero if `binary`."""
    starts = np.array(list(legendre(length)))
    if not binary:
        cost = spectral_cost(length, sharpness, 8)
        seeds = 0.9 * starts[np.argsort(cost(starts.astype(float))[0][:, 0], kind="stable")[:8]]
        starts = np.vstack([starts, descend(cost, np.vstack([seeds, chirps(length, 8)]), 200)])
    return search(np.rint(peak * starts).astype(np.int64), peak, 2 if binary else 1, sharpness)
