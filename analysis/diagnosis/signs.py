"""Pairs whose negative pattern came first."""

import numpy as np

from ..linear.arrays import bridged
from ..linear.solver import dot
from ..linear.variance import FEWEST_TO_CHECK
from .darkness import WHOLE_PAIR, opens_lit_then_dark
from .dropouts import BLOCK
from .redundancy import Redundancy, regressed

SLOPE_MARGIN = 4
"""Swapped signs give a slope of -1. A dark level or a nonlinear modulator may scale it by this factor."""
WRONG_SIGN = 0.8
"""The share of the image's energy that must have the wrong sign. Noise alone gives a half."""
MOST_LEFT = 0.5
"""The share of the sums' variance that the line may leave, so that noise does not give its slope."""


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
