"""Readings that are wrong although nothing flagged them: dropouts, clipping and swapped signs."""

import numpy as np
from scipy.ndimage import binary_propagation, median_filter

from ..linear.arrays import bridged
from ..linear.solver import dot
from .redundancy import FEWEST_SPARE, Redundancy, regressed

SIGMAS = 8.0
BLOCK = 16
LADDER = 9


def _spread(values: np.ndarray) -> float:
    """The standard deviation of normal values about zero, unmoved by a tenth of them."""
    values = values[np.isfinite(values)]
    return float(np.quantile(np.abs(values), 0.9)) / 1.645 if len(values) >= BLOCK else np.inf


def _running_level(sums: np.ndarray) -> np.ndarray:
    """A median over about a fifth of the scan, so that a dropout of up to a tenth does not move it."""
    blocks = np.array_split(bridged(sums), min(64, len(sums) // BLOCK))
    levels = median_filter([np.median(block) for block in blocks], len(blocks) // 10 * 2 + 3, mode="mirror")
    return np.repeat(levels, [len(block) for block in blocks])


def dropouts(checks: Redundancy, frame: np.ndarray) -> np.ndarray:
    """Whether each position has lost light that the other readings say it should have had."""
    scan, sums = checks.scan, checks.sums(frame)
    none = np.zeros(len(sums), bool)
    if np.isfinite(sums).sum() < 2 * BLOCK or scan.encoding.name == "signed":
        return none
    sign = np.sign(np.nansum(sums))
    sums = sums * sign
    # A nonlinear modulator moves the sums of grey patterns by up to this much.
    least = 0.3 if checks.grey else 0.15
    on_pedestal = scan.mask is not None and scan.pedestal == "field" and scan.encoding.kappa > 0
    if checks.constant_sums or (on_pedestal and scan.encoding.name == "single"):
        level = _running_level(sums)
        lack, noise = level - sums, _spread(np.diff(sums)) / np.sqrt(2)
        lost = (lack > least * level) & (lack > SIGMAS * noise) & (level > 0)
        if scan.encoding.signs == 1:
            # The signal itself moves a single exposure, as far as zero if the object is one point.
            lost &= (sums < 0.2 * level) & (np.nanquantile(-lack, 0.9999) < 0.2 * level)
        return binary_propagation(lost, mask=lost | (lack > np.maximum(level / 15, SIGMAS * noise)))
    if not (scan.encoding.signs == 2 or checks.overdetermined) or not checks.solvable(frame):
        return none
    if scan.mask is None:
        level = np.full(len(sums), np.nanmedian(sums))
    else:
        rows = np.pad(sums.reshape(scan.basis.positions), ((1, 1), (0, 0)))
        level = np.minimum(rows[:-2], rows[2:]).ravel()
    bright = level > 0.1 * np.nanmax(sums) + 0.9 * max(0.0, np.nanmin(sums))
    lost = bright & (level - sums > least * level)
    # On an object of one point, that modulator's error is as large as a dropout.
    if not lost.any() or (scan.mask is not None and bright.sum() < 2 * scan.mask.size):
        return none
    image, residual = checks.fit(checks.signal(frame))
    if scan.encoding.signs == 2:
        lack = -regressed(bridged(sums), checks.expected_sums(image))[1]
    else:
        lack = -sign * checks.without_offset(residual)
    noise = max(_spread(lack[bright]), 1e-9 * np.nanmax(sums))
    return lost & (lack > SIGMAS * noise) & (lack > 0.5 * (level - sums))


def clipping_level(values: np.ndarray) -> float | None:
    """The highest reading of one channel, if readings pile up there as they do at the end of a range."""
    values = values[np.isfinite(values)]
    if not len(values) or not np.ptp(values):
        return None
    values = values * (sign := 1.0 if values.sum() >= 0 else -1.0)
    top, span = values.max(), np.ptp(values)
    if np.count_nonzero(values == top) < 4:
        return None
    levels, counts = np.unique(np.rint((top - values) / span * 1e9), return_counts=True)
    if len(levels) < 64 or counts[0] < 4 * counts[1:LADDER].max():
        return None
    # Blur makes readings creep up to a plateau, where clipping cuts through them.
    if levels[LADDER] < 1e7 * LADDER / len(levels):
        return None
    # A flat object also gives ties, but with neither distinct values nor a converter's steps below them.
    distinct = np.count_nonzero(counts == 1) > 0.8 * counts[1:].sum()
    steps = levels[1:LADDER] / np.diff(levels).min()
    converter = (
        levels[LADDER] < 1e8 and steps[-1] < 3 * LADDER and np.allclose(steps, np.rint(steps), 0, 0.05)
    )
    return float(sign * top) if distinct or converter else None


def signs_swapped(checks: Redundancy, frame: np.ndarray) -> bool:
    """Whether the differences give an image of the opposite sign to the light in the sums."""
    if checks.scan.encoding.signs != 2 or len(checks.index) < 2 * FEWEST_SPARE or not checks.solvable(frame):
        return False
    image, sums = checks.fit(checks.signal(frame))[0], bridged(checks.sums(frame))
    expected = checks.expected_sums(image)
    if checks.constant_sums:
        slope = sums.mean() / (expected.mean() or np.inf)
        wrong = np.minimum(image * np.sign(sums.mean()), 0)
        return bool(-4 < slope < -0.25 and dot(wrong, wrong) > 0.8 * dot(image, image))
    slope, left = regressed(sums, expected)
    return bool(-4 < slope < -0.25 and left.var() < 0.5 * sums.var())
