"""Readings that come later or earlier than their patterns.

Each lag is tried, and is ruled out if the readings then fail a check by more than chance could explain.
One that is left must also explain the misfit, since some lag is always the least bad.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...masks.scans.scan import Scan
from ..linear.arrays import TINY, bridged
from ..linear.solver import dot
from ..linear.variance import FEWEST_TO_CHECK
from .darkness import dark_exposures, opening, spoils_opening
from .redundancy import Redundancy, brightness, regressed
from .seams import seam

MAX_LAG = 8
"""The largest lag or lead that is tried, in exposures. Each one costs a solve."""
LAGS = range(-MAX_LAG, MAX_LAG + 1)
SIGMAS = 3.5
"""The standard deviations by which a misfit must exceed another, so that noise rules out no lag."""
CLEAR = 2.0
"""The ratio of misfits that leaves no doubt, even where the misfit is not noise."""
MOST_LEFT = 0.1
"""The share of a misfit that a lag may leave, unless what it leaves is like noise. This is a choice."""
MOST_LEFT_BY_MOVING = 1e-6
"""The same for a lag that only moves the image, which can hide much of any misfit at the field's edge."""
REFILLS = 3
"""How often missing positions take the fit's values, so that bridging them leaves no misfit of its own."""
NONLINEAR = 0.05
"""The share of the readings' own roughness that a nonlinear modulator may leave in their sums."""
TYPICAL = 0.9
"""Steps between sums are capped at this quantile, or a few dropouts would outweigh everything else."""
ROUNDING = 1e-12
"""This share of the mean square reading is added to a misfit, so that rounding decides nothing."""
LEAST_MIXED = 1e-3
"""Added to the share of an image that has the wrong sign, so that a few noisy cells decide nothing."""
LARGE = 2**16
"""With more positions than this, solving for every lag is slow, so the nearest are tried first."""
RANGE_END = 2
"""A lag among this many at either end of `LAGS` may only be the nearest to a better one beyond."""


class _Misfit(NamedTuple):
    """How far a frame fails one check, and the largest ratio to another lag's that chance could give."""

    size: float
    chance_whole: float
    """Between lags that are whole positions apart."""
    chance_other: float


def shifted(readings: np.ndarray, lag: int, count: int) -> np.ndarray:
    """The readings of exposures 0 to `count`, if reading k + `lag` belongs to exposure k. NaN if absent."""
    result = np.full((count, *readings.shape[1:]), np.nan)
    kept = readings[max(lag, 0) : max(count + lag, 0)]
    first = max(-lag, 0)
    result[first : first + len(kept)] = kept
    return result


def _position_lag(checks: Redundancy) -> int:
    """The lag that moves the readings by one whole position."""
    if checks.scan.order == "position":
        return checks.scan.shape[-1]
    return 1


def _chance(changed: int, spare: int) -> float:
    """The ratio between two sums of `spare` squares of noise that differ in `changed` of them, at most."""
    return 1 + 2 * SIGMAS * math.sqrt(changed) / spare


def _uneven_sums(sums: np.ndarray, floor: float) -> _Misfit:
    """The mean square step between sums that should be constant."""
    steps = np.abs(np.diff(sums[np.isfinite(sums)]))
    typical = np.minimum(steps, np.quantile(steps, TYPICAL))
    chance = _chance(2 * len(steps), len(steps))
    # Lags that are whole positions apart have the same sums, so these cannot choose between them.
    return _Misfit(dot(typical, typical) / len(steps) + floor, math.inf, chance)


def _unexplained_signal(checks: Redundancy, image: np.ndarray, residual: np.ndarray, floor: float) -> _Misfit:
    """The residual's variance for each spare position."""
    residual = checks.without_offset(residual)
    spare = checks.spare
    changed = spare
    if checks.scan.mask is not None:
        # Moving a scanned mask's signal by a cell exchanges only a column of the residual at each side.
        changed = min(spare, 2 * len(image))
    return _Misfit(dot(residual, residual) / spare + floor, _chance(changed, spare), _chance(spare, spare))


def _mixed_signs(image: np.ndarray) -> _Misfit:
    """The share of the image's energy in cells of the weaker sign."""
    negative = np.square(np.minimum(image, 0)).sum()
    positive = np.square(np.maximum(image, 0)).sum()
    share = float(min(negative, positive)) / (dot(image, image) or 1.0)
    return _Misfit(share + LEAST_MIXED, CLEAR, CLEAR)


def _unexplained_sums(checks: Redundancy, image: np.ndarray, sums: np.ndarray, floor: float) -> _Misfit:
    """The mean square by which the steps between sums differ from those that the image would give."""
    _, left = regressed(np.diff(bridged(sums)), np.diff(checks.expected_sums(image)))
    return _Misfit(dot(left, left) / len(left) + floor, CLEAR, CLEAR)


def _misfits(checks: Redundancy, frame: np.ndarray, solve: bool, floor: float, bent: float) -> list[_Misfit]:
    """The misfit of each check that applies. `floor` allows for rounding, and `bent` for the modulator."""
    misfits = []
    sums = checks.sums(frame)
    if checks.constant_sums:
        misfits.append(_uneven_sums(sums, bent + floor))
    if not solve or checks.model is None:
        return misfits
    image, residual = checks.fit(checks.signal(frame))
    paired = checks.scan.encoding.signs == 2
    square_stack = checks.spare == 0 and checks.scan.mask is None
    if checks.overdetermined:
        misfits.append(_unexplained_signal(checks, image, residual, floor))
    elif square_stack and paired:
        # A wrong lag scrambles the image of a square stack, which then has cells of both signs.
        misfits.append(_mixed_signs(image))
    if paired and not checks.constant_sums and checks.spare >= 0:
        misfits.append(_unexplained_sums(checks, image, sums, floor))
    return misfits


def _misfit_table(checks: Redundancy, values: np.ndarray, frame: np.ndarray, lags: list[int]) -> np.ndarray:
    """The misfits with shape (check, field of `_Misfit`, lag). `frame` holds the `values` without a lag."""
    solve = checks.solvable(frame)
    floor = ROUNDING * float(np.nanmean(frame**2)) + TINY
    bent = 0.0
    if checks.grey:
        steps = np.diff(checks.by_position(frame), axis=0)
        bent = NONLINEAR * float(np.nanmean(steps**2))
    rows = [_misfits(checks, shifted(values, lag, len(frame)), solve, floor, bent) for lag in lags]
    table = np.array(rows)
    if table.size == 0:
        return np.zeros((0, len(_Misfit._fields), len(lags)))
    return table.transpose(1, 2, 0)


def _shot_noise(checks: Redundancy, frame: np.ndarray) -> np.ndarray:
    """Its variance in the signal, to a factor: with no dark level, and with the dimmest exposure as one."""
    light = np.nanmean(np.abs(checks.by_position(frame)), axis=0)
    return np.array([light, light - light.min()]) @ checks.weights**2 + TINY


def _shot_handicap(checks: Redundancy, values: np.ndarray, frame: np.ndarray, lags: list[int]) -> np.ndarray:
    """For each lag, the factor by which it could lower a misfit just by lowering the shot noise."""
    noise = np.array([_shot_noise(checks, shifted(values, lag, len(frame))) for lag in lags])
    advantage = _shot_noise(checks, frame) / noise
    return np.maximum(1, advantage.max(axis=1))


def _survivors(table: np.ndarray, whole_apart: np.ndarray, handicap: np.ndarray, ratio: float) -> np.ndarray:
    """Whether each lag passes the checks in turn, each time against the best of the lags still left."""
    left = np.ones(len(handicap), bool)
    for size, chance_whole, chance_other in table:
        misfit = handicap * size
        # Element (i, j) is the misfit above which lag j rules out lag i.
        limit = ratio * np.where(whole_apart, chance_whole, chance_other) * misfit
        left &= misfit <= limit[:, left].min(axis=1)
    return left


class _Trial:
    """Some lags, with 0 among them, tried on readings that are summed over their channels."""

    def __init__(self, checks: Redundancy, values: np.ndarray, lags: Iterable[int]) -> None:
        self.checks = checks
        self.lags = list(lags)
        size = checks.scan.schedule.per_frame
        frame = shifted(values, 0, size)
        self.frame = frame
        self.table = np.zeros((0, len(_Misfit._fields), len(self.lags)))
        self.whole_apart = np.subtract.outer(self.lags, self.lags) % _position_lag(checks) == 0
        self.handicaps = [np.ones(len(self.lags))]
        # Otherwise a lag would fit better just by pushing a dropout off the end.
        self.values = values.copy()
        self.values[np.flatnonzero(dark_exposures(checks, frame))] = np.nan
        if np.isfinite(checks.sums(shifted(self.values, 0, size))).sum() < 2 * FEWEST_TO_CHECK:
            return
        self.table = _misfit_table(checks, self.values, frame, self.lags)
        if checks.scan.encoding.planes > 1 and checks.constant_sums:
            # A lag that gives the pedestal's bit plane a lower weight has less shot noise, and is no truer.
            self.handicaps.append(_shot_handicap(checks, self.values, frame, self.lags))

    def possible(self, ratio: float = 1.0) -> list[int]:
        """The lags that no check rules out, by chance and by over `ratio`."""
        passes = [_survivors(self.table, self.whole_apart, handicap, ratio) for handicap in self.handicaps]
        return [lag for lag, kept in zip(self.lags, np.any(passes, axis=0), strict=True) if kept]

    def _misfits_in_step(self, lag: int) -> np.ndarray:
        """Each check's misfit with no lag. It may lack the readings that `lag` drops, if those are bad."""
        trimmed = shifted(shifted(self.values, lag, len(self.frame)), -lag, len(self.frame))
        without = _misfit_table(self.checks, trimmed, self.frame, [0])
        return np.minimum(self.table[:, 0, self.lags.index(0)], without[:, 0, 0])

    def explains(self, lag: int) -> bool:
        """Whether a lag leaves the readings consistent, and is not merely the least bad of those tried."""
        checks = self.checks
        whole = lag % _position_lag(checks) == 0
        # A small object by the border fits ever better as whole cells of lag move it away, with no best lag.
        if checks.scan.mask is not None and whole and abs(lag) > MAX_LAG - RANGE_END:
            return False
        moved = shifted(self.values, lag, len(self.frame))
        if spoils_opening(checks, self.frame, moved):
            return False
        before = self._misfits_in_step(lag)
        after = self.table[:, 0, self.lags.index(lag)]
        if (after > CLEAR * before).any() or (after >= before).all():
            return False
        most_left = MOST_LEFT
        if checks.scan.mask is not None and whole:
            most_left = MOST_LEFT_BY_MOVING
        if (after < most_left * before).any():
            return True
        if not checks.overdetermined:
            return False
        signal = checks.signal(moved)
        filled = bridged(signal)
        _, residual = checks.fit(filled)
        for _ in range(REFILLS):
            filled = np.where(np.isfinite(signal), signal, filled - residual)
            _, residual = checks.fit(filled)
        return checks.like_noise(checks.without_offset(residual))


def _shown_lag(checks: Redundancy, values: np.ndarray) -> int | None:
    """The lag that a landmark among the readings shows, with no solve."""
    landmark = seam if checks.by_column else opening
    return landmark(checks, values, MAX_LAG)


def evident_lags(checks: Redundancy, values: np.ndarray) -> list[int]:
    """The lags that would explain readings which are clearly out of step, and otherwise none."""
    shown = _shown_lag(checks, values)
    if shown is not None:
        return [shown] if shown else []
    if checks.scan.mask is not None and len(checks.index) > LARGE:
        # A scanned mask fits better with each cell nearer the true lag, so the neighbours show any lag.
        step = _position_lag(checks)
        if 0 in _Trial(checks, values, sorted({-step, 0, 1, step})).possible(CLEAR):
            return []
    trial = _Trial(checks, values, LAGS)
    if 0 in trial.possible(CLEAR):
        return []
    lags = trial.possible()
    if not any(trial.explains(lag) for lag in lags):
        return []
    return lags


def find_lag(scan: Scan, readings: np.ndarray) -> int | None:
    """The lag N, from -8 to 8, such that reading k + N belongs to exposure k. None if the data cannot tell.

    `readings` has shape (count, channel), in the order of acquisition. The first frame decides.

    >>> scan = Scan((9, 9), mask="fibonacci:7")
    >>> light = scan.patterns(range(len(scan))).frames().sum(axis=(1, 2))
    >>> find_lag(scan, np.append([0.0, 0.0], light)[:, np.newaxis])
    2
    """
    first_frame = np.asarray(readings[: scan.schedule.per_frame + MAX_LAG], float)
    checks = Redundancy(scan)
    values = brightness(first_frame)
    shown = _shown_lag(checks, values)
    if shown is not None:
        return shown
    trial = _Trial(checks, values, LAGS)
    lags = trial.possible()
    if len(lags) == 1 and (lags == [0] or trial.explains(lags[0])):
        return lags[0]
    return None
