"""Slow changes of the source, as the readings themselves show them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import uniform_filter1d

from ..linear.solver import dot
from .darkness import opens_lit_then_dark
from .redundancy import NOISE_SIGMAS, Redundancy

LEAST_DRIFT = 0.02
"""A smaller relative change of the light is not worth a warning. This is a choice."""
SIGMAS = 6.0
"""The standard errors by which a drift must stand out, so that noise does not pass for one."""

BLOCKS = 32
"""The most medians that follow the source through one frame. This is a choice."""
SHORTEST_BLOCK = 24
"""The fewest sums behind one level, so that a few bad readings do not set it."""
SCATTER_WINDOW = 5
"""Sums are averaged in runs of this length to find their scatter, which damps noise and keeps structure."""
SCATTER_QUANTILES = (0.02, 0.98)
"""The scatter is the range between these quantiles, so that a stray reading does not set it."""
SCATTER_MARGIN = 1.5
"""A drift must exceed the scatter by this factor, since the medians wander with the scatter."""
KNOT_NOISE = 3
"""A median has pi / 2 times the variance of a mean. A trend must have about twice that for each knot."""
NONLINEAR_MARGIN = 3
"""The most light that a nonlinear modulator is taken to add, in units of the scaled mask's squares."""

SAMPLED_PATTERNS = 64
"""The patterns whose fineness is measured, since drawing every one is slow."""
BY_FINENESS = 0.7
"""Sums follow the pattern if its fineness leaves under this share of what a drift leaves. It is a choice."""

LEAST_COMPLETE = 0.5
"""A repeat with no more than this share of its positions would leave too few to compare."""

EXPLAINED = 0.75
"""The share of a residual that a drift must explain. Less could be the modulator's nonlinearity."""
INVISIBLE = 1e-14
"""A drift that leaves this share of the signal's energy in the residual is lost in rounding."""
PARABOLA_KNOTS = 4 * BLOCKS
"""Enough points for straight lines between them to follow a parabola."""


class Drift(NamedTuple):
    """The source's `level` at some exposures.

    `evident` says that nothing else would look the same, and `explains` that the readings show this change
    and are consistent without it.
    """

    exposure: np.ndarray
    level: np.ndarray
    evident: bool = False
    explains: bool = False

    def __call__(self, exposure: np.ndarray) -> np.ndarray:
        """The level at any exposures, interpolated linearly."""
        return make_interp_spline(self.exposure, self.level, k=1)(exposure)


def _block_medians(values: np.ndarray, blocks: int) -> np.ndarray:
    return np.array([np.median(block) for block in np.array_split(values, blocks)])


def _scatter(deviations: np.ndarray) -> float:
    """The range that most of the deviations cover, once neighbours are averaged."""
    averaged = uniform_filter1d(deviations, SCATTER_WINDOW)
    return float(np.ptp(np.quantile(averaged, SCATTER_QUANTILES)))


def _nonlinear_share(checks: Redundancy) -> float:
    """The relative change of the sums that a nonlinear modulator could give, and that looks like a drift."""
    scan = checks.scan
    # Such a modulator adds to the sums under the mask. Full edges show that as scatter in each row.
    if not checks.grey or scan.mask is None or scan.edges == "full":
        return 0.0
    squares = np.square(scan.mask / scan.encoding.kappa).sum()
    return NONLINEAR_MARGIN * squares / math.prod(scan.field)


def _leaves_noise(trend: np.ndarray, remainder: np.ndarray, knots: int) -> bool:
    """Whether a trend is far more than noise would put in its `knots`, and leaves only white noise."""
    count = len(remainder)
    if trend.var() * count <= (SIGMAS**2 + KNOT_NOISE * knots) * remainder.var():
        return False
    power = np.abs(np.fft.rfft(remainder - remainder.mean())) ** 2
    covariance = np.fft.irfft(power, count)
    return bool(np.abs(covariance[1:]).max() < NOISE_SIGMAS / math.sqrt(count) * covariance[0])


def _fineness(checks: Redundancy, position: int) -> float:
    """The total length of the edges in a position's first pattern."""
    pattern = checks.scan.patterns(checks.index[position, :1]).frames()[0].astype(float)
    return np.abs(np.diff(pattern, axis=0)).sum() + np.abs(np.diff(pattern, axis=1)).sum()


def _follows_patterns(checks: Redundancy, sums: np.ndarray, drifted: np.ndarray) -> bool:
    """Whether a loss on fine patterns fits the sums better than a drift, in a set that grows finer."""
    if not opens_lit_then_dark(checks):
        return False
    good = np.flatnonzero(np.isfinite(sums))
    sample = good[np.unique(np.linspace(0, len(good) - 1, SAMPLED_PATTERNS, dtype=int))]
    fineness = np.array([_fineness(checks, position) for position in sample])
    shapes = np.vander(np.sqrt(fineness / (fineness.max() or 1.0)), 4)
    left = sums[sample] - shapes @ np.linalg.lstsq(shapes, sums[sample])[0]
    return dot(left, left) < BY_FINENESS * np.square(sums - drifted)[sample].sum()


def _from_sums(checks: Redundancy, frames: Mapping[int, np.ndarray]) -> Drift | None:
    """Sums that should be constant follow the source, and medians pass over dropouts."""
    most_blocks = BLOCKS
    if checks.scan.order == "tile":
        # Tile by tile, a pair's exposures lie far apart, so its sum shows no more than a slope.
        most_blocks = 2
    knots = []
    scatter = 0.0
    trends = []
    remainders = []
    for number, frame in frames.items():
        sums = checks.sums(frame)[checks.in_turn]
        good = np.isfinite(sums)
        sums = sums[good]
        times = checks.times[checks.in_turn][good] + number * len(frame)
        blocks = min(most_blocks, len(sums) // SHORTEST_BLOCK)
        if blocks < 2:
            continue
        trend = Drift(_block_medians(times, blocks), _block_medians(sums, blocks))
        scatter = max(scatter, _scatter(sums - trend(times)))
        trends.append(trend(times))
        remainders.append(sums - trend(times))
        knots.append((trend.exposure, trend.level))
    if not knots:
        return None
    when, level = np.concatenate(knots, axis=1)
    if len(frames) == 1:
        ((number, frame),) = frames.items()
        drifted = Drift(when, level)(checks.times + number * len(frame))
        if _follows_patterns(checks, checks.sums(frame), drifted):
            return Drift(when, level)
    doubt = max(SCATTER_MARGIN * scatter, _nonlinear_share(checks) * abs(level.mean()))
    explains = np.ptp(level) > SCATTER_MARGIN * scatter or _leaves_noise(
        np.concatenate(trends), np.concatenate(remainders), len(level)
    )
    return Drift(when, level, evident=bool(np.ptp(level) > doubt), explains=bool(explains))


def _from_repeats(checks: Redundancy, frames: Mapping[int, np.ndarray]) -> Drift | None:
    """Repeats of the same patterns should give the same total."""
    repeats = {}
    for number, frame in frames.items():
        sums = checks.sums(frame)
        if np.isfinite(sums).mean() > LEAST_COMPLETE:
            repeats[number] = sums
    if len(repeats) < 2 or checks.scan.encoding.name == "signed":
        return None
    table = np.array(list(repeats.values()))  # (repeat, position)
    common = np.isfinite(table).all(axis=0)
    table = table[:, common]
    if common.sum() < SHORTEST_BLOCK or not table.any():
        return None
    # A repeat's level belongs to the moment at which, on average, its light arrived.
    centre = np.average(checks.times[common], weights=np.abs(table).sum(axis=0))
    when = centre + np.array(list(repeats)) * checks.scan.schedule.per_frame
    level = table.mean(axis=1)
    error = np.diff(table, axis=0).std() / math.sqrt(common.sum())
    evident = bool(np.ptp(level) > SIGMAS * error)
    return Drift(when, level, evident, explains=evident)


def _linearised(
    checks: Redundancy, frame: np.ndarray, shapes: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The residual of `frame / gain`, and what a unit of each of the `shapes` of drift would add to it.

    None if the image could absorb one of the shapes.
    """
    assert checks.model is not None
    image, residual = checks.fit(checks.signal(frame / gain))
    # Unlike the readings, the fit shares no noise with the residual.
    fitted = checks.model.forward(image).ravel()
    effects = []
    for shape in shapes:
        change = checks.by_position(shape / gain).mean(axis=1) * fitted
        _, unexplained = checks.fit(change)
        effects.append(checks.without_offset(unexplained))
    effects = np.array(effects)
    if (np.square(effects).sum(axis=1) <= INVISIBLE * dot(fitted, fitted)).any():
        return None
    return checks.without_offset(residual), effects


def _from_residual(checks: Redundancy, number: int, frame: np.ndarray, steps: int) -> Drift | None:
    """Minimise |Ax - signal(frame / gain)|^2 over the image x and a parabolic gain, by Gauss-Newton steps.

    The gain is 1 + a t + b (t^2 - 1/3), where the time t runs from -1 to 1, so it averages 1.
    """
    if not (checks.overdetermined and checks.solvable(frame)):
        return None
    time = np.linspace(-1, 1, len(frame))
    shapes = np.array([time, time**2 - 1 / 3])
    terms = np.zeros(len(shapes))
    evident = False
    explains = False
    for step in range(steps):
        linearised = _linearised(checks, frame, shapes, gain=1 + terms @ shapes)
        if linearised is None:
            return None
        residual, effects = linearised
        change = np.linalg.lstsq(effects @ effects.T, effects @ residual)[0]
        if step == 0:
            explained = float(np.square(change @ effects).sum())
            total = dot(residual, residual)
            # Noise alone would put total / spare into each term.
            if explained * checks.spare <= SIGMAS**2 * total:
                return None
            evident = explained > EXPLAINED * total
            explains = evident or checks.like_noise(residual - change @ effects)
        terms += change
        if np.abs(terms).sum() >= 1:  # The gain could reach zero.
            return None
    when = np.unique(np.linspace(0, len(frame) - 1, PARABOLA_KNOTS, dtype=int))
    level = 1 + terms @ shapes[:, when]
    return Drift(when + number * len(frame), level, evident, explains)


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
    first_exposure = first * len(frames[first])
    start = float(drift(np.array(first_exposure)))
    if start == 0:
        return None
    level = drift.level / start
    if (level <= 0).any():
        return None
    matters = bool(np.ptp(level) > LEAST_DRIFT)
    return drift._replace(level=level, evident=drift.evident and matters)
