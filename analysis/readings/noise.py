"""The noise of a signal, from the scatter that the scan's own redundancy shows."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..linear.variance import FEWEST_SPARE

LEAST_SHARE = 1e-3
"""A position that shows less than this share of the noise that the best one does is left out."""
UNIFORM = 1e-6
"""Brightness that varies by less than this share of itself cannot show how noise grows with it."""
BANDS = 6
"""Positions are pooled into this many bands of brightness, evenly spaced in shot noise."""
REWEIGHTINGS = 4
LEAST_VARIANCE = 1e-3
"""As a share of the mean. It keeps a band that happens to be silent from taking all the weight."""
SIGNIFICANCE = 12.0
"""The fall in chi-squared for which noise is taken to grow with brightness: 3.5 standard deviations."""
LEAST_GROWTH = 1.3
"""A smaller ratio between the variances of the brightest and the darkest band is not worth a term."""


class Scatter(NamedTuple):
    """Squared deviations at each position, and what each would be on average for unit variance."""

    squares: np.ndarray
    expected: np.ndarray

    @property
    def spare(self) -> float:
        """The degrees of freedom."""
        return float(self.expected.sum())

    def pooled(self) -> "Scatter":
        """The same, with no word on where the noise is."""
        return Scatter(self.expected * (self.squares.sum() / self.spare), self.expected)


def signal_variance(scatter: Scatter, brightness: np.ndarray) -> np.ndarray | None:
    """The variance at each position: a constant, plus a multiple of `brightness` if the scatter shows one.

    It has no axes if it is constant, and is None if there is too little scatter to tell.
    """
    used = scatter.expected > LEAST_SHARE * scatter.expected.max()
    squares = scatter.squares[used]
    expected = scatter.expected[used]
    light = brightness[used]
    if expected.sum() < FEWEST_SPARE:
        return None
    constant = np.asarray(squares.sum() / expected.sum())
    darkest = light.min()
    span = np.ptp(light)
    if not constant or span <= UNIFORM * np.abs(light).max():
        return constant
    line = _growth(squares / constant, expected, (light - darkest) / span)
    if line is None:
        return constant
    return constant * (line[0] + line[1] * np.maximum(brightness - darkest, 0) / span)


def _growth(squares: np.ndarray, expected: np.ndarray, light: np.ndarray) -> np.ndarray | None:
    """The (a, b), neither negative, for which squares = expected (a + b light) is most likely.

    `light` runs from 0 to 1, and the mean variance is 1. None if a constant does as well.
    """
    band = np.minimum(np.sqrt(light) * BANDS, BANDS - 1).astype(int)
    sums = np.array([np.bincount(band, values) for values in (expected, squares, expected * light)])
    spare, band_squares, band_light = sums[:, sums[0] > 0]
    found = band_squares / spare
    design = np.stack([np.ones(len(spare)), band_light / spare], axis=1)

    # A mean square scatters in proportion to itself, so each fit weights the next.
    fitted = np.ones(len(spare))
    line = np.array([1.0, 0.0])
    for _ in range(REWEIGHTINGS):
        weight = np.sqrt(spare) / fitted
        line = scipy.optimize.nnls(design * weight[:, np.newaxis], found * weight)[0]
        fitted = np.maximum(design @ line, LEAST_VARIANCE)

    gain = np.sum(spare * (found - found / fitted - np.log(fitted)))
    if gain < SIGNIFICANCE or fitted.max() < LEAST_GROWTH * fitted.min():
        return None
    return line
