"""Readings that have lost their light, although nothing flagged them."""

import numpy as np
from scipy.ndimage import binary_propagation, find_objects, label, median_filter

from ..linear.arrays import bridged
from .darkness import dark_exposures
from .redundancy import Redundancy, regressed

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
