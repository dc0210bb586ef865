"""Readings that come later or earlier than their patterns."""

import math
from collections.abc import Iterable

import numpy as np

from ...masks.scans.scan import Scan
from ..linear.arrays import bridged
from ..linear.solver import dot
from .redundancy import FEWEST_SPARE, Redundancy, brightness, regressed

MAX_LAG = 8
LAGS = range(-MAX_LAG, MAX_LAG + 1)
SIGMAS = 3.5
CLEAR = 2.0
"""The ratio of misfits that leaves no doubt, even where the misfit is not noise."""
NONLINEAR = 0.05
"""The share of the readings' own roughness that a nonlinear modulator may leave in their sums."""
LARGE = 2**16


def shifted(readings: np.ndarray, lag: int, count: int) -> np.ndarray:
    """The readings of exposures 0 to `count`, if reading k + `lag` belongs to exposure k. NaN if absent."""
    result = np.full((count, *readings.shape[1:]), np.nan)
    kept = readings[max(lag, 0) : max(count + lag, 0)]
    result[max(-lag, 0) :][: len(kept)] = kept
    return result


def _chance(changed: int, spare: int) -> float:
    """The ratio between two sums of `spare` squares of noise that differ in `changed` of them, at most."""
    return 1 + 2 * SIGMAS * math.sqrt(changed) / spare


def _misfits(
    checks: Redundancy, frame: np.ndarray, solve: bool, floor: float, bent: float
) -> list[tuple[float, ...]]:
    """For each check that applies, how far the frame fails it, and the ratios that chance could give.

    The first is between lags that are whole positions apart, and the second between others.
    """
    misfits, sums = [], checks.sums(frame)
    if checks.constant_sums:
        rough = np.diff(sums[np.isfinite(sums)])
        # A few dropouts or uniform patterns would otherwise outweigh everything else.
        typical = np.minimum(np.abs(rough), np.quantile(np.abs(rough), 0.9))
        misfits.append(
            (dot(typical, typical) / len(rough) + bent + floor, *[_chance(2 * len(rough), len(rough))] * 2)
        )
    if not solve or checks.model is None:
        return misfits
    image, residual = checks.fit(checks.signal(frame))
    if checks.overdetermined:
        residual = checks.without_offset(residual)
        # Moving a scanned mask's signal by a cell exchanges only a column of the residual at each side.
        changed = checks.spare if checks.scan.mask is None else min(checks.spare, 2 * len(image))
        misfits.append(
            (
                dot(residual, residual) / checks.spare + floor,
                _chance(changed, checks.spare),
                _chance(checks.spare, checks.spare),
            )
        )
    elif checks.spare == 0 and checks.scan.mask is None and checks.scan.encoding.signs == 2:
        # A wrong lag scrambles the image of a square stack, which then has cells of both signs.
        negative = min(np.square(part(image, 0)).sum() for part in (np.minimum, np.maximum))
        misfits.append((float(negative) / (dot(image, image) or 1.0) + 1e-3, CLEAR, CLEAR))
    if checks.scan.encoding.signs == 2 and not checks.constant_sums and checks.spare >= 0:
        left = regressed(np.diff(bridged(sums)), np.diff(checks.expected_sums(image)))[1]
        misfits.append((dot(left, left) / len(left) + floor, CLEAR, CLEAR))
    return misfits


def _shot_noise(checks: Redundancy, frame: np.ndarray) -> np.ndarray:
    """Its variance in the signal, to a factor: with no dark level, and with the dimmest exposure as one."""
    light = np.nanmean(np.abs(checks.by_position(frame)), axis=0)
    return np.array([light, light - light.min()]) @ checks.weights**2 + 1e-200


def possible_lags(
    checks: Redundancy, values: np.ndarray, lags: Iterable[int] = LAGS, ratio: float = 1.0
) -> list[int]:
    """The lags that no check rules out, by chance and by over `ratio`, for readings summed over channels."""
    lags, count = list(lags), checks.scan.schedule.per_frame
    frame = shifted(values, 0, count)
    if np.isfinite(checks.sums(frame)).sum() < 2 * FEWEST_SPARE:
        return lags
    solve = checks.solvable(frame)
    floor = 1e-12 * float(np.nanmean(frame**2)) + 1e-200
    bent = (
        NONLINEAR * float(np.nanmean(np.diff(checks.by_position(frame), axis=0) ** 2)) if checks.grey else 0.0
    )
    table = np.array([_misfits(checks, shifted(values, lag, count), solve, floor, bent) for lag in lags])
    step = len(checks.weights) if checks.scan.order == "position" else 1
    whole_cells = np.subtract.outer(lags, lags) % step == 0
    handicaps = [np.ones(len(lags))]
    if checks.scan.encoding.planes > 1 and checks.constant_sums:
        # A lag that gives the pedestal's bit plane a lower weight has less shot noise, and is no truer.
        noise = np.array([_shot_noise(checks, shifted(values, lag, count)) for lag in lags])
        handicaps.append(np.maximum(1, (_shot_noise(checks, frame) / noise).max(axis=1)))
    possible = np.zeros(len(lags), bool)
    for handicap in handicaps:
        left = np.ones(len(lags), bool)
        for misfit, near, far in table.transpose(1, 2, 0) if table.size else ():
            limit = ratio * np.where(whole_cells, near, far) * (handicap * misfit)
            left &= handicap * misfit <= limit[:, left].min(axis=1)
        possible |= left
    return [lag for lag, kept in zip(lags, possible, strict=True) if kept]


def evident_lags(checks: Redundancy, values: np.ndarray) -> list[int]:
    """The possible lags if the readings are clearly out of step, and otherwise none."""
    step = len(checks.weights) if checks.scan.order == "position" else 1
    # A scanned mask fits better with each cell nearer the true lag, so the neighbours show that there is one.
    near = checks.scan.mask is not None and len(checks.index) > LARGE
    if near and 0 in possible_lags(checks, values, sorted({-step, 0, 1, step}), CLEAR):
        return []
    lags = possible_lags(checks, values, LAGS, CLEAR)
    # A small object by the border fits ever better as whole cells of lag move it away, with no best lag.
    sliding = checks.scan.mask is not None and any(abs(k) > MAX_LAG - 2 and not k % step for k in lags)
    if 0 in lags or sliding:
        return []
    return lags if len(lags) == 1 else possible_lags(checks, values, lags)


def find_lag(scan: Scan, readings: np.ndarray) -> int | None:
    """The lag N, from -8 to 8, such that reading k + N belongs to exposure k. None if the data cannot tell.

    `readings` has shape (count, channel), in the order of acquisition. The first frame decides.

    >>> scan = Scan((9, 9), mask="fibonacci:7")
    >>> light = scan.patterns(range(len(scan))).frames().sum(axis=(1, 2))
    >>> find_lag(scan, np.append([0.0, 0.0], light)[:, np.newaxis])
    2
    """
    values = brightness(np.asarray(readings[: scan.schedule.per_frame + MAX_LAG], float))
    lags = possible_lags(Redundancy(scan), values)
    return lags[0] if len(lags) == 1 else None
