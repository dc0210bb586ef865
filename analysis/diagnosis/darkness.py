"""What light and darkness alone prove, with no fit: an object gives no negative light."""

import math

import numpy as np
from scipy.special import ndtr

from ...masks.scans.scan import Scan
from ..linear.solver import dot, without
from .redundancy import Redundancy

DARK = 0.15
"""A reading below this share of a lit one is dark. This leaves room for stray light, and is a choice."""
DIM = 0.3
"""Readings below this share of the level show that the object itself can give darkness. This is a choice."""
FULL = 0.5
"""The share of the level that the readings beside a scanned mask's dropout must have. This is a choice."""
LIT_QUANTILE = 0.95
"""The quantile that stands for a lit reading, so that neither a spike nor a long dropout sets it."""
UNLIKELY = 1e-4
"""The probability below which a dark run anywhere in the frame is not chance. This is a choice."""
MOST_RUNS = 8
"""Only this many of the longest dark runs are examined, since each needs patterns to be drawn."""
WITNESSES = 24
"""The most patterns that are drawn from one part of the scan, which bounds the cost."""
FEWEST_WITNESSES = 8
"""Fewer lit readings do not show what the object is like. This is a choice."""
BETTER = 2.0
"""The ratio of misfits by which a dropout must beat an object that hides from the dark patterns."""
ROUNDING = 1e-9
"""This share of the readings' energy is added to a misfit, so that rounding decides nothing."""
STANDS_OUT = 1.2
"""The all-lit reading is this multiple of nine tenths of the others, unless the object is a few points."""
HIGHEST = 0.9
"""It is also this share of the highest near it, which leaves room for noise. This is a choice."""
WHOLE_PAIR = 0.75
"""The share of the next sums that the opening pair must have. With its lit reading lost, it has half."""
OVER_NOISE = 2.5
"""To show a lag, it is this many times as far above those as they are above the median: 4.5 sigma."""


def _upright(values: np.ndarray) -> np.ndarray:
    """Some detectors read more negative with more light."""
    return values * np.sign(np.nansum(values))


def _pattern(scan: Scan, exposure: int) -> np.ndarray:
    return scan.patterns([exposure]).frames()[0]


def opens_lit_then_dark(checks: Redundancy) -> bool:
    """Whether the first pair is all lit and then all dark, as in Walsh and Fourier sets."""
    if checks.scan.mask is not None or checks.scan.encoding.signs != 2 or len(checks.weights) != 2:
        return False
    lit, dark = checks.index[0]
    return bool(_pattern(checks.scan, lit).all() and not _pattern(checks.scan, dark).any())


def opening(checks: Redundancy, values: np.ndarray, most_lag: int) -> int | None:
    """The first lag at which the readings show that pair, in either order, whatever light others lose."""
    first, second = checks.index[0, [0, -1]]
    if len(checks.index) < 2 or len(values) < second + most_lag + FEWEST_WITNESSES:
        return None
    if not opens_lit_then_dark(checks):
        return None
    values = _upright(values)
    middle, usual = np.nanquantile(values, [0.5, 0.9])
    for lag in range(most_lag + 1):
        pair = values[[first + lag, second + lag]]
        lit = pair.max()
        following = values[first + lag :][:WITNESSES]
        if not (lit > STANDS_OUT * usual and pair.min() < DARK * lit):
            continue
        if (HIGHEST * following > lit).any():
            continue
        # Readings that lead by one start with darkness too, but then have only half of the light.
        if lit < WHOLE_PAIR * values[checks.index[1] + lag].sum():
            continue
        # Among a few photon counts, some later pair would look the same by chance.
        if lag and (middle < DARK * lit or lit < usual + OVER_NOISE * (usual - middle)):
            continue
        swapped = bool(pair[0] < pair[1])
        # Darkness on both sides of the lit reading is a lag that starts in the dark.
        if not (swapped and values[second + lag + 1] < DARK * lit):
            return lag
    return None


def spoils_opening(checks: Redundancy, frame: np.ndarray, moved: np.ndarray) -> bool:
    """Whether that pair has more contrast in `frame` than any has once `moved`, whatever the dark level."""
    if not opens_lit_then_dark(checks):
        return False
    return bool(checks.signal(_upright(frame))[0] > np.nanmax(np.abs(checks.signal(moved))))


def _spread_out(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // WITNESSES + 1]


def _sides(checks: Redundancy, run: np.ndarray) -> list[np.ndarray]:
    """For a scanned mask, the exposures that lie next to a run: above, below, left and right."""
    grid = checks.index.reshape(*checks.grid, len(checks.weights))
    inside = np.isin(grid, run)
    return [
        grid[:-1][inside[1:] & ~inside[:-1]],
        grid[1:][inside[:-1] & ~inside[1:]],
        grid[:, :-1][inside[:, 1:] & ~inside[:, :-1]],
        grid[:, 1:][inside[:, :-1] & ~inside[:, 1:]],
    ]


def _is_sudden(checks: Redundancy, frame: np.ndarray, run: np.ndarray, level: float) -> bool:
    """Whether there is full light on every side. A mask that moves off the object loses it by degrees."""
    sides = [side for side in _sides(checks, run) if len(side)]
    return all(np.median(frame[side]) > FULL * level for side in sides)


def _witnesses(checks: Redundancy, run: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """The exposures, among those that are `lit`, whose patterns have most to do with those of a dark run."""
    scan = checks.scan
    if scan.mask is None:
        # A product of neighbouring Walsh patterns is another neighbour, or one of the first.
        nearest = lit[np.argsort(np.abs(lit - run.mean()))[:WITNESSES]]
        return np.union1d(lit[:WITNESSES], nearest)
    beside = np.intersect1d(np.concatenate(_sides(checks, run)), lit)
    return np.union1d(_spread_out(beside), _spread_out(lit))


def _misfit(readings: np.ndarray, predicted: np.ndarray) -> float:
    """The least |readings - gain * predicted|^2."""
    left = without(predicted, readings)
    return dot(left, left) + ROUNDING * dot(readings, readings)


def _cannot_be_dark(checks: Redundancy, frame: np.ndarray, run: np.ndarray, lit: np.ndarray) -> bool:
    """Whether the lit readings deny that the object lies only in cells which the run's patterns miss."""
    scan = checks.scan
    witnesses = _witnesses(checks, run, lit)
    if len(witnesses) < FEWEST_WITNESSES / 2:
        return False
    hidden = np.ones(scan.field, bool)
    for exposure in np.union1d(run[: WITNESSES // 2], _spread_out(run)):
        pattern = _pattern(scan, exposure)
        hidden &= pattern <= DARK * pattern.max()
    everywhere = np.zeros(len(witnesses))
    in_hiding = np.zeros(len(witnesses))
    for number, exposure in enumerate(witnesses):
        pattern = _pattern(scan, exposure)
        everywhere[number] = pattern.sum(dtype=float)
        in_hiding[number] = pattern[hidden].sum(dtype=float)
    return BETTER * _misfit(frame[witnesses], everywhere) < _misfit(frame[witnesses], in_hiding)


def dark_exposures(checks: Redundancy, frame: np.ndarray) -> np.ndarray:
    """Whether each exposure is in a run of dark readings that neither chance nor the object explains."""
    lost = np.zeros(len(frame), bool)
    if checks.scan.encoding.name == "signed":
        return lost
    frame = _upright(frame)
    exposures = np.sort(checks.index, axis=None, kind="stable")
    exposures = exposures[np.isfinite(frame[exposures])]
    values = frame[exposures]
    if len(values) < FEWEST_WITNESSES:
        return lost
    bright = values[values > DARK * np.quantile(values, LIT_QUANTILE)]
    if len(bright) < FEWEST_WITNESSES:
        return lost
    level = float(np.median(bright))
    dark = values < DARK * level
    if not dark.any():
        return lost
    labels = np.cumsum(np.diff(dark, prepend=False) & dark) * dark
    count = int(labels.max())
    lengths = np.bincount(labels)
    lengths[0] = 0
    for number in np.argsort(-lengths[1:])[:MOST_RUNS]:
        run = exposures[labels == number + 1]
        # One dark half of a pair shows in its sum, and is no fault where the other half is all lit.
        if len(run) < checks.scan.encoding.signs:
            continue
        # Runs of a like length may be dropouts too, so they do not show what is usual.
        others = values[2 * lengths[labels] <= len(run)]
        tail = ndtr((DARK * level - others.mean()) / (others.std() or ROUNDING * level))
        after_light = (count - 1) / np.count_nonzero(~dark)
        chance = min(1.0, max(tail, after_light, np.mean(others < DIM * level)))
        if len(values) * math.pow(chance, len(run)) > UNLIKELY:
            continue
        if checks.scan.mask is not None and not _is_sudden(checks, frame, run, level):
            continue
        lost[run] = _cannot_be_dark(checks, frame, run, exposures[~dark])
    return lost
