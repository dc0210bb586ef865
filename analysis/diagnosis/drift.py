"""Slow changes of the source, as the readings themselves show them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import uniform_filter1d

from ..linear.solver import dot
from .redundancy import Redundancy

LEAST_DRIFT = 0.02
BLOCKS = 32
SHORTEST_BLOCK = 24
SIGMAS = 6.0
EXPLAINED = 0.75
"""The share of a residual that a drift must explain. Less could be the modulator's nonlinearity."""


class Drift(NamedTuple):
    """The source's `level` at some exposures. `evident` says that nothing else would look the same."""

    exposure: np.ndarray
    level: np.ndarray
    evident: bool

    def __call__(self, exposure: np.ndarray) -> np.ndarray:
        """The level at any exposures, along straight lines."""
        return make_interp_spline(self.exposure, self.level, k=1)(exposure)


def _from_sums(checks: Redundancy, frames: Mapping[int, np.ndarray]) -> Drift | None:
    """Sums that should be constant follow the source, and medians pass over dropouts."""
    knots, scatter = [], 0.0
    for number, frame in frames.items():
        sums = checks.sums(frame)
        good = np.isfinite(sums)
        sums, times = sums[good], checks.times[good] + number * len(frame)
        # Tile by tile, a pair's exposures lie far apart, so its sum shows no more than a slope.
        blocks = min(BLOCKS if checks.scan.order == "position" else 2, len(sums) // SHORTEST_BLOCK)
        if blocks < 2:
            continue
        when, level = (np.array([np.median(b) for b in np.array_split(v, blocks)]) for v in (times, sums))
        rest = uniform_filter1d(sums - Drift(when, level, False)(times), 5)
        scatter = max(scatter, float(np.ptp(np.quantile(rest, [0.02, 0.98]))))
        knots.append((when, level))
    if not knots:
        return None
    when, level = np.concatenate(knots, axis=1)
    scan, bent = checks.scan, 0.0
    if checks.grey and scan.mask is not None and scan.edges != "full":
        # A nonlinear modulator adds to the sums under the mask. Full edges show that as scatter in each row.
        bent = 3 * np.square(scan.mask / scan.encoding.kappa).sum() / math.prod(scan.field)
    return Drift(when, level, bool(np.ptp(level) > max(1.5 * scatter, bent * abs(level.mean()))))


def _from_repeats(checks: Redundancy, frames: Mapping[int, np.ndarray]) -> Drift | None:
    """Repeats of the same patterns should give the same total."""
    sums = {number: checks.sums(frame) for number, frame in frames.items()}
    sums = {number: values for number, values in sums.items() if np.isfinite(values).mean() > 0.5}
    if len(sums) < 2 or checks.scan.encoding.name == "signed":
        return None
    table = np.array(list(sums.values()))
    good = np.isfinite(table).all(axis=0)
    table = table[:, good]
    if good.sum() < SHORTEST_BLOCK or not table.any():
        return None
    centre = np.average(checks.times[good], weights=np.abs(table).sum(axis=0))
    level = table.mean(axis=1)
    error = np.diff(table, axis=0).std() / math.sqrt(good.sum())
    when = centre + np.array(list(sums)) * checks.scan.schedule.per_frame
    return Drift(when, level, bool(np.ptp(level) > SIGMAS * error))


def _from_residual(checks: Redundancy, number: int, frame: np.ndarray, steps: int) -> Drift | None:
    """The parabola in time that best explains what no image can, by Gauss-Newton steps."""
    if not (checks.overdetermined and checks.solvable(frame)):
        return None
    assert checks.model is not None
    time, terms = np.linspace(-1, 1, len(frame)), np.zeros(2)
    shapes, evident = np.array([time, time**2 - 1 / 3]), False
    for step in range(steps):
        gain = 1 + terms @ shapes
        image, residual = checks.fit(checks.signal(frame / gain))
        # Unlike the readings, the fit shares no noise with the residual.
        fitted = checks.model.forward(image).ravel()
        residual = checks.without_offset(residual)
        changes = (checks.by_position(shape / gain).mean(axis=1) * fitted for shape in shapes)
        effects = np.array([checks.without_offset(checks.fit(change)[1]) for change in changes])
        if (np.square(effects).sum(axis=1) <= 1e-14 * dot(fitted, fitted)).any():
            return None
        change = np.linalg.lstsq(effects @ effects.T, effects @ residual)[0]
        if not step:
            explained, total = float(np.square(change @ effects).sum()), dot(residual, residual)
            if explained * checks.spare <= SIGMAS**2 * total:
                return None
            evident = explained > EXPLAINED * total
        terms += change
        if np.abs(terms).sum() >= 1:
            return None
    when = np.unique(np.linspace(0, len(frame) - 1, 4 * BLOCKS, dtype=int))
    return Drift(when + number * len(frame), 1 + terms @ shapes[:, when], evident)


def find_drift(checks: Redundancy, frames: Mapping[int, np.ndarray], steps: int = 1) -> Drift | None:
    """The source's level, from repeats of one image by their frame numbers. None where nothing shows it.

    The level is 1 at the first exposure of the first of them. More `steps` refine a fit to the residual.
    """
    first = min(frames)
    if checks.constant_sums:
        drift = _from_sums(checks, frames)
    else:
        drift = _from_repeats(checks, frames) or _from_residual(checks, first, frames[first], steps)
    if drift is None:
        return None
    start = float(drift(np.array(first * len(frames[first]))))
    if not start or (drift.level / start <= 0).any():
        return None
    level = drift.level / start
    return Drift(drift.exposure, level, drift.evident and bool(np.ptp(level) > LEAST_DRIFT))
