"""Readings that are wrong although nothing flagged them: dropouts, clipping and swapped signs."""

import numpy as np
from scipy.ndimage import binary_propagation, find_objects, label, median_filter

from ..linear.arrays import bridged
from ..linear.solver import dot
from ..linear.variance import FEWEST_TO_CHECK
from .darkness import WHOLE_PAIR, dark_exposures, opens_lit_then_dark
from .redundancy import Redundancy, regressed

# Dropouts

SIGMAS = 8.0
"""The standard deviations of light that a dropout must lack, so that noise gives none in a long scan."""
BLOCK = 16
"""The fewest sums from which a level or a spread is taken, so that a few bad ones do not set it."""
MOST_BLOCKS = 64
"""The running level has at most this many steps, which bounds its cost."""
NORMAL_NINE_TENTHS = 1.645
"""Nine tenths of normal values lie within this many standard deviations of their mean."""
LEAST_LOSS = 0.15
"""The share of its light that a position must lack, so that flicker is no dropout. This is a choice."""
LEAST_GREY_LOSS = 0.3
"""The same for grey patterns, whose sums a nonlinear modulator moves by up to this much."""
FLANK_DIVISOR = 15
"""Next to a dropout, a position that lacks the level over this number is part of it. This is a choice."""
NEARLY_DARK = 0.2
"""A single exposure must fall below this share of the level, since the signal itself moves it too."""
LARGEST_RISE = 0.9999
"""The quantile that stands for the largest rise above the level, so that one spike does not set it."""
BRIGHT = 0.1
"""Where the level is lower in the range of the sums than this, there is too little light to miss any."""
LEAST_NOISE = 1e-9
"""The least noise, as a share of the largest sum, so that rounding is no dropout in a noise-free scan."""
UNEXPLAINED = 0.5
"""The share of a dip that the image must fail to explain. Otherwise the dip may be the object's own."""
APART = 2.0
"""A dropout is this many times as deep as what is left without it, or it is only the worst of a misfit."""
ABRUPT = 0.4
"""The share of its depth that a dropout must fall or rise in one step, unlike a loss on fine patterns."""

# Clipping

FEWEST_TIES = 4
"""Fewer equal readings at the top could be chance."""
FEWEST_LEVELS = 64
"""Readings with fewer different values tie everywhere, so ties at the top say nothing."""
PILE_UP = 4
"""The top must hold this multiple of the readings on any level just below it. This is a choice."""
LADDER = 9
"""The number of levels, from the top down, that are examined. This is a choice."""
SPAN = 1e9
"""Depths below the top are whole numbers with the readings' range as this, so rounding breaks no tie."""
CREEPING = SPAN / 100
"""Levels at the top that are closer than if all were spread over this depth are creeping up to it."""
DISTINCT = 0.8
"""If this share of the other readings have a value of their own, ties do not come by chance."""
CONVERTER_DEPTH = SPAN / 10
"""A converter's steps are fine, so its ladder lies within this depth. An object's few grey levels do not."""
CONVERTER_GAPS = 3
"""Readings on a converter's ladder are fewer than this many steps apart, on average. This is a choice."""
CONVERTER_TOLERANCE = 0.05
"""The share of a step by which a level may miss a whole step, as it does when saved with few digits."""

# Swapped signs

SLOPE_MARGIN = 4
"""Swapped signs give a slope of -1. A dark level or a nonlinear modulator may scale it by this factor."""
WRONG_SIGN = 0.8
"""The share of the image's energy that must have the wrong sign. Noise alone gives a half."""
MOST_LEFT = 0.5
"""The share of the sums' variance that the line may leave, so that noise does not give its slope."""


def _spread(values: np.ndarray) -> float:
    """The standard deviation of normal values about zero, unmoved by a tenth of them."""
    values = values[np.isfinite(values)]
    if len(values) < BLOCK:
        return np.inf
    return float(np.quantile(np.abs(values), 0.9)) / NORMAL_NINE_TENTHS


def _running_level(sums: np.ndarray) -> np.ndarray:
    """A median over about a fifth of the scan, so that a dropout of up to a tenth does not move it."""
    blocks = np.array_split(bridged(sums), min(MOST_BLOCKS, len(sums) // BLOCK))
    medians = [np.median(block) for block in blocks]
    reach = len(blocks) // 10 + 1
    levels = median_filter(medians, 2 * reach + 1, mode="mirror")
    return np.repeat(levels, [len(block) for block in blocks])


def _least_loss(checks: Redundancy) -> float:
    return LEAST_GREY_LOSS if checks.grey else LEAST_LOSS


def _standing_apart(lost: np.ndarray, lack: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The stretches of `lost` that are nearly dark, or are sudden and leave the other sums consistent."""
    if not lost.any():
        return lost
    left = np.nanquantile(np.abs(lack[~lost]), LARGEST_RISE)
    steps = np.abs(np.diff(bridged(lack), prepend=lack[0], append=lack[-1]))
    kept = np.zeros(len(lost), bool)
    labels, _ = label(lost)  # pyright: ignore[reportGeneralTypeIssues]
    for (stretch,) in find_objects(labels):
        depth = lack[stretch].max()
        sudden = np.nanmax(steps[stretch.start : stretch.stop + 1]) > ABRUPT * depth
        dark = (lack[stretch] > (1 - NEARLY_DARK) * level[stretch]).any()
        kept[stretch] = dark or (sudden and depth > APART * left)
    return kept


def _below_steady_level(checks: Redundancy, sums: np.ndarray) -> np.ndarray:
    """The dropouts among positive sums that should all be about equal."""
    level = _running_level(sums)
    lack = level - sums
    noise = _spread(np.diff(sums)) / np.sqrt(2)
    lost = (lack > _least_loss(checks) * level) & (lack > SIGMAS * noise) & (level > 0)
    if checks.scan.encoding.signs == 1:
        # The signal itself moves a single exposure, as far as zero if the object is one point.
        # It then also lifts others, which a dropout never does.
        lost &= sums < NEARLY_DARK * level
        lost &= np.nanquantile(-lack, LARGEST_RISE) < NEARLY_DARK * level
    dimmed = lack > np.maximum(level / FLANK_DIVISOR, SIGMAS * noise)
    return _standing_apart(binary_propagation(lost, mask=lost | dimmed), lack, level)


def _neighbouring_level(checks: Redundancy, sums: np.ndarray) -> np.ndarray:
    """What each sum should reach: the lower of the lines on either side of its own, or a stack's median."""
    if checks.scan.mask is None:
        return np.full(len(sums), np.nanmedian(sums))
    if checks.by_column:
        columns = np.pad(sums.reshape(*checks.scan.basis.positions, -1), ((0, 0), (1, 1), (0, 0)))
        return np.minimum(columns[:, :-2], columns[:, 2:]).ravel()
    rows = np.pad(sums.reshape(checks.grid), ((1, 1), (0, 0)))
    return np.minimum(rows[:-2], rows[2:]).ravel()


def _below_fit(checks: Redundancy, frame: np.ndarray, sums: np.ndarray, sign: float) -> np.ndarray:
    """The dropouts among sums that follow the object: dips that the fitted image does not explain.

    `sums` are those of `frame` times `sign`, which makes them positive.
    """
    scan = checks.scan
    level = _neighbouring_level(checks, sums)
    dip = level - sums
    brightest = np.nanmax(sums)
    dimmest = max(0.0, np.nanmin(sums))
    bright = level > BRIGHT * brightest + (1 - BRIGHT) * dimmest
    suspect = bright & (dip > _least_loss(checks) * level)
    # On an object of one point, a nonlinear modulator's error is as large as a dropout.
    one_point = scan.mask is not None and bright.sum() < 2 * scan.mask.size
    if one_point or not suspect.any():
        return np.zeros(len(sums), bool)
    image, residual = checks.fit(checks.signal(frame))
    if scan.encoding.signs == 2:
        _, excess = regressed(bridged(sums), checks.expected_sums(image))
    else:
        excess = sign * checks.without_offset(residual)
    lack = -excess
    noise = max(_spread(lack[bright]), LEAST_NOISE * brightest)
    return suspect & (lack > SIGMAS * noise) & (lack > UNEXPLAINED * dip)


def _short_sums(checks: Redundancy, frame: np.ndarray) -> np.ndarray:
    """The dropouts that show as sums which fall short of the others, or of the fitted image's."""
    scan = checks.scan
    sums = checks.sums(frame)
    none = np.zeros(len(sums), bool)
    if np.isfinite(sums).sum() < 2 * BLOCK or scan.encoding.name == "signed":
        return none
    # Some detectors read more negative with more light.
    sign = np.sign(np.nansum(sums))
    sums = sums * sign
    on_pedestal = scan.mask is not None and scan.pedestal == "field" and scan.encoding.kappa > 0
    if checks.constant_sums or (on_pedestal and scan.encoding.name == "single"):
        lost = np.zeros(len(sums), bool)
        lost[checks.in_turn] = _below_steady_level(checks, sums[checks.in_turn])
        return lost
    redundant = scan.encoding.signs == 2 or checks.overdetermined
    if redundant and checks.solvable(frame):
        return _below_fit(checks, frame, sums, sign)
    return none


def dropouts(checks: Redundancy, frame: np.ndarray) -> np.ndarray:
    """Whether each position has lost light that the other readings say it should have had."""
    dark = checks.by_position(dark_exposures(checks, frame)).any(axis=1)
    return dark | _short_sums(checks, frame)


def _is_converter_ladder(depths: np.ndarray) -> bool:
    """Whether the levels just below the top lie on the small, equal steps of a digitiser."""
    if depths[LADDER] >= CONVERTER_DEPTH:
        return False
    steps = depths[1:LADDER] / np.diff(depths).min()
    if steps[-1] >= CONVERTER_GAPS * LADDER:
        return False
    return np.allclose(steps, np.rint(steps), rtol=0, atol=CONVERTER_TOLERANCE)


def clipping_level(values: np.ndarray) -> float | None:
    """The highest reading of one channel, if readings pile up there as they do at the end of a range."""
    if not np.isfinite(values).all():
        values = values[np.isfinite(values)]
    if len(values) == 0:
        return None
    sign = 1.0
    if values.sum() < 0:
        sign = -1.0
        values = -values
    top = values.max()
    if np.count_nonzero(values == top) < FEWEST_TIES or np.ptp(values) == 0:
        return None
    below_top = (top - values) / np.ptp(values)
    depths, counts = np.unique(np.rint(below_top * SPAN), return_counts=True)
    if len(depths) < FEWEST_LEVELS or counts[0] < PILE_UP * counts[1:LADDER].max():
        return None
    # Blur makes readings creep up to a plateau, where clipping cuts through them.
    if depths[LADDER] < CREEPING * LADDER / len(depths):
        return None
    # A flat object also gives ties, but with neither distinct values nor a converter's steps below them.
    distinct = np.count_nonzero(counts == 1) > DISTINCT * counts[1:].sum()
    if distinct or _is_converter_ladder(depths):
        return float(sign * top)
    return None


def signs_swapped(checks: Redundancy, frame: np.ndarray) -> bool:
    """Whether the differences give an image of the opposite sign to the light in the sums."""
    if (
        checks.scan.encoding.signs != 2
        or len(checks.index) < 2 * FEWEST_TO_CHECK
        or not checks.solvable(frame)
    ):
        return False
    sums = checks.sums(frame)
    # That pair alone gives the image its sign, so readings that lead and have lost it look swapped.
    if opens_lit_then_dark(checks) and not abs(sums[0]) > WHOLE_PAIR * abs(np.nanmedian(sums[:BLOCK])):
        return False
    image, _ = checks.fit(checks.signal(frame))
    sums = bridged(sums)
    expected = checks.expected_sums(image)
    if checks.constant_sums:
        slope = sums.mean() / (expected.mean() or np.inf)
        wrong = np.minimum(image * np.sign(sums.mean()), 0)
        convincing = dot(wrong, wrong) > WRONG_SIGN * dot(image, image)
    else:
        slope, left = regressed(sums, expected)
        convincing = left.var() < MOST_LEFT * sums.var()
    return bool(convincing and -SLOPE_MARGIN < slope < -1 / SLOPE_MARGIN)
