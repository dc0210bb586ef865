"""Positions that miss their mark at random: a white residual that is largest where the readings are steep."""

import math

import numpy as np

from .checks.check import Check
from .evidence import FEWEST_BRIGHT
from .spectrum import bounds

PATCH = 96
"""The side of the patch of positions that is tested, round the brightest. More would add little but time."""
EXTREME = 0.25
"""The share of the positions that count as the steepest, and as the flattest."""


def jitter_misfit(check: Check, exposures: np.ndarray, residual: np.ndarray, light: np.ndarray) -> float:
    """The rms residual at the steepest positions over that at the flattest, less what chance could give.

    Only bright positions are compared, so that shot noise differs little between them.
    """
    middle = np.unravel_index(np.argmax(light * check.good), light.shape)[:2]
    patch = tuple(slice(max(0, at - PATCH // 2), at + PATCH // 2) for at in middle)
    residual = residual[:, *patch]
    # Without its own residual, a reading's slope shares no noise with it.
    ideal = exposures[patch] - check.in_exposures(residual)
    ideal[~check.good[patch]] = np.nan
    centre = ideal[1:-1, 1:-1]
    neighbours = (ideal[2:, 1:-1], ideal[:-2, 1:-1], ideal[1:-1, 2:], ideal[1:-1, :-2])
    slopes = sum(np.square(neighbour - centre) for neighbour in neighbours) @ check.weights[-1] ** 2
    level = light[patch][1:-1, 1:-1]
    bright = np.isfinite(slopes) & (level >= (np.nanmax(light) + np.nanmin(light)) / 2)
    count = int(EXTREME * np.count_nonzero(bright))
    if count < FEWEST_BRIGHT:
        return 1.0
    squares = np.square(residual[-1, 1:-1, 1:-1][bright])[np.argsort(slopes[bright])]
    # The brighter may also be the steeper, so each square is taken over its shot noise.
    above_dark = (level[bright] - np.nanmin(light))[np.argsort(slopes[bright])]
    ratios = [_ends(squares, count), _ends(squares / np.maximum(above_dark, np.finfo(float).tiny), count)]
    _, chance = bounds(count / 2)
    return math.sqrt(max(1.0, min(ratios) / float(chance)))


def _ends(squares: np.ndarray, count: int) -> float:
    """The mean of the last `count` squares over that of the first."""
    return float(squares[-count:].mean() / (squares[:count].mean() or np.inf))
