"""The best mask that can be found for a size and a modulator."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..errors import InputError, choose
from ..huffman.canonical import outer
from .quantisation import MAX_BITS, diffuse, side_lobes, whole
from .spectrum import START_AMPLITUDE, chirps, descend, spectral_cost
from .tabu import PADDING, legendre, search

GOALS = ("auto", "merit", "gain")
# These three are choices, which bound the time of a design.
MAX_SIDE = 1024
MAX_CELLS = 2**20
MAX_AXES = 8

_SHARP_PEAK = 31
"""Below 6 bits, rounding alone holds the merit to a few hundred, so "auto" goes for gain."""
_COARSE_PEAK = 3
"""Up to this peak, rounding would ruin a real sequence's spectrum, so whole numbers are searched directly."""
_ROUNDING_LOBES = 0.22
"""Over the squared peak, this allows side lobes of about half the energy of those that rounding adds."""

# The rest are choices. A change to any of them changes the designs.
_FINEST_PEAK = 1023
"""A deeper modulator gets the sequence that this peak gets, more finely rounded."""
_STAGES = ((96, 100), (30, 200), (12, 400), (6, 700), (3, 1200))
"""Candidates and steps at each sharpness, for `_STAGE_LENGTH`. A shorter one can afford more candidates."""
_STAGE_LENGTH = 400
_BROADEST_LENGTH = 50
"""Below this length, the candidates grow no more."""
_FIRST_SHARPNESS = 25
_LOBE_COST = 0.02
"""What the allowed side lobes cost in the last stage, against the logarithm of the noise variance."""
_PRESSES = (3.0, 9.0, 27.0)
_PRESS_STEPS = 700
"""The further multiples of the last sharpness, and the steps at each, for rows that miss the limit."""
_FLAT_PADDING = 2
"""The least padding that shows every side lobe. A nearly flat spectrum has no dips to look for."""
_COARSE_SHARPNESS = 5.0
_COARSE_SEEDS = 8
_COARSE_STEPS = 200
"""With few levels: the weight of merit, the starts of each kind, and their steps before they are rounded."""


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
    count = depth
    if levels is not None:
        count = whole("levels", levels, 2, 2**MAX_BITS)
    if count > depth and bits != 8:
        raise InputError(f"{count} levels do not fit in bits = {bits}. Give bits or levels, not both.")
    sharp = goal == "merit" or (goal == "auto" and count > 2 * _SHARP_PEAK)
    axes = tuple(size for size in sizes if size > 1)
    if not axes:
        return np.ones(sizes, np.int64)
    return _design(axes, count, sharp).reshape(sizes).copy()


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
    """An outer product of one sequence for each axis, within the ±peak that `levels` can show as a pair."""
    peak = max(1, (levels - 1) // 2)
    if sharp and peak > _COARSE_PEAK:
        lobes = _ROUNDING_LOBES / min(peak, _FINEST_PEAK) ** 2
        sequences = [_flat(size, lobes) for size in shape]
        return diffuse(outer(*sequences), peak)
    sharpness = _COARSE_SHARPNESS if sharp else 0.0
    factors = []
    for axis, size in enumerate(shape):
        # The factors' peaks multiply, so each axis takes an equal root of what is left.
        axes_left = len(shape) - axis
        share = int((peak + 0.5) ** (1 / axes_left))
        peak //= share
        factors.append(_coarse(size, share, levels == 2, sharpness))
    return outer(*factors)


@lru_cache(maxsize=16)
def _flat(length: int, lobes: float) -> np.ndarray:
    """The strongest sequence within ±1 that is found with a side-lobe energy below `lobes`.

    Many chirps are sharpened in stages, and fewer of them go on to each.
    """
    sharpness = _LOBE_COST / lobes
    breadth = _STAGE_LENGTH / max(length, _BROADEST_LENGTH)
    rows = chirps(length, math.ceil(_STAGES[0][0] * breadth))
    stages = np.geomspace(min(_FIRST_SHARPNESS, sharpness), sharpness, len(_STAGES))
    for stage, (count, steps) in zip(stages, _STAGES, strict=True):
        best = rows[: math.ceil(count * breadth)]
        rows = descend(spectral_cost(length, stage, _FLAT_PADDING), best, steps)
    # The cost lets a strong sequence buy its way past the limit, so press those until they meet it too.
    met = []
    for press in _PRESSES:
        within = np.array([side_lobes(row) <= lobes for row in rows])
        met += list(rows[within])
        if within[0]:
            break
        cost = spectral_cost(length, sharpness * press, _FLAT_PADDING)
        rows = descend(cost, rows[~within], _PRESS_STEPS)
    met += [row for row in rows if side_lobes(row) <= lobes]
    if not met:
        return rows[0]
    return max(met, key=lambda row: np.square(row).sum())


@lru_cache(maxsize=16)
def _coarse(length: int, peak: int, binary: bool, sharpness: float) -> np.ndarray:
    """A sequence of whole numbers within ±`peak`, with no zero if `binary`, by a tabu search."""
    starts = np.array(list(legendre(length)))
    if binary:
        # A step of 2 flips a sign.
        return search(peak * starts.astype(np.int64), peak, 2, sharpness)
    # With more levels, real sequences that have been optimised and rounded are good starts too.
    cost = spectral_cost(length, sharpness, PADDING)
    costs, _ = cost(starts.astype(float))
    best = np.argsort(costs[:, 0], kind="stable")[:_COARSE_SEEDS]
    seeds = np.vstack([START_AMPLITUDE * starts[best], chirps(length, _COARSE_SEEDS)])
    starts = np.vstack([starts, descend(cost, seeds, _COARSE_STEPS)])
    return search(np.rint(peak * starts).astype(np.int64), peak, 1, sharpness)
