"""Whether a residual is noise: by its size, by its spectrum, and by the readings that stand out from it."""

import math
from typing import NamedTuple

import numpy as np

from ..linear.arrays import TINY
from ..linear.solver import dot
from .spectrum import Expected, band_power, bounds, levels

WARN_ABOVE = 1.5
"""The misfit from which a scan warns. Clean scans of the tuning set stayed below it."""
OUTLIER_SIGMAS = 8.0
"""Far beyond chance, and it allows for a variance that doubles among the positions that count as bright."""
OUTLIER_PHOTONS = 6.0
"""Few photons are far from normal, so an outlier must also exceed the noise by this many of them."""
FEWEST_BRIGHT = 32
MOST_SAMPLED = 2**15
"""A median is taken from about this many values, which fixes it to 1%."""
MEDIAN_SQUARE = 0.455
"""The median of the square of a standard normal value."""
LEAST_SHARE = 0.1
"""A position with less than this share of the best one's part in the residual is not tested alone."""


class Known(NamedTuple):
    """What is known of the noise apart from a residual. All are for one value of the signal.

    `ceiling` is a variance that the noise is surely below, and `floor` one below which nothing matters.
    `step` is the least change that the readings can show. `light` is the brightness of each position.
    """

    ceiling: float
    floor: float
    step: float
    light: np.ndarray


class Evidence(NamedTuple):
    """What one residual shows.

    `misfit` is the rms of its worst part over that of the noise, less what chance could give, and at least 1.
    `noise` is a variance that the noise is surely below, and `bright` is that of the brightest positions.
    `energy` is the sum of squares, and `outliers` marks the positions that stand out.
    """

    misfit: float
    noise: float
    bright: float
    energy: float
    spare: float
    outliers: np.ndarray

    @property
    def agrees(self) -> bool:
        return self.misfit <= WARN_ABOVE

    @property
    def excess(self) -> float:
        """The part of `energy` that noise does not account for, at least."""
        return max(self.energy - self.spare * min(self.noise, self.bright), TINY)


def examine(
    residual: np.ndarray, share: np.ndarray | float, spare: float, expected: Expected | None, known: Known
) -> Evidence:
    """Test a residual (view, *positions), in which noise of variance 1 leaves `share` at each position.

    Without the `expected` bands, only its size is tested.
    """
    energy = dot(residual, residual)
    squares = np.square(residual[-1])
    nowhere = np.zeros(squares.shape, bool)
    if energy <= known.floor * spare:
        return Evidence(1.0, known.floor, known.floor, energy, spare, nowhere)

    counted = carrying(squares) or spare
    if expected is None:
        noise = max(known.ceiling, known.floor)
        size = energy / spare / float(bounds(min(spare, counted))[1])
        return Evidence(math.sqrt(max(size / noise, 1.0)), noise, noise, energy, spare, nowhere)
    quietest, loudest = levels(band_power(residual), expected, min(1.0, counted / spare))
    noise = max(min(quietest, known.ceiling), known.floor)
    worst = loudest / noise

    tested = np.broadcast_to(share >= LEAST_SHARE * np.max(share), squares.shape) & (squares > 0)
    # Outliers drag a fitted constant with them, so each position is compared with the median.
    centre = np.median(sampled(residual[-1].ravel()))
    scaled = (residual[-1] - centre) ** 2 / np.maximum(share, TINY)
    if tested.all():
        bright, photon = _bright_noise(scaled.ravel(), known.light.ravel())
    else:
        bright, photon = _bright_noise(scaled[tested], known.light[tested])
    bright = max(bright, known.floor, known.step**2 / 12)
    limit = OUTLIER_SIGMAS * math.sqrt(bright) + OUTLIER_PHOTONS * max(photon, known.step)
    outliers = tested & (scaled > limit**2)
    if outliers.any():
        worst = max(worst, scaled[outliers].mean() / bright)
    return Evidence(math.sqrt(max(worst, 1.0)), noise, bright, energy, spare, outliers)


def sampled(values: np.ndarray) -> np.ndarray:
    """Enough of the rows for a median or a mean. The stride is odd, so that it takes both of a pair."""
    return values[:: len(values) // MOST_SAMPLED | 1]


def carrying(squares: np.ndarray) -> float:
    """The number of squares, if they are of normal noise of one size. It falls as they gather in a few."""
    if not squares.any():
        return 0.0
    shares = squares / squares.sum()
    return 3 / dot(shares, shares)


def _bright_noise(squares: np.ndarray, light: np.ndarray) -> tuple[float, float]:
    """The variance among the brightest positions, unmoved by a few wrong ones, and the size of one photon.

    Shot noise has a variance of the photon's size times the light, so their ratio bounds that size.
    """
    if len(light) < FEWEST_BRIGHT:
        return math.inf, 0.0
    top = np.partition(light, -FEWEST_BRIGHT)[-FEWEST_BRIGHT]
    lit = squares[light >= (top + light.min()) / 2]
    medians = [np.median(sampled(some)) for some in (lit, squares)]
    variance = float(max(medians)) / MEDIAN_SQUARE
    # A median of few values can come out low.
    variance /= float(bounds(len(lit))[0]) ** 0.5
    photon = min(variance / max(top - light.min(), TINY), math.sqrt(variance))
    return variance, photon


def ceiling(squares: np.ndarray, expected: np.ndarray) -> float:
    """A variance that the noise is surely below, from the squared deviations between repeats."""
    if not squares.any():
        return 0.0 if expected.any() else math.inf
    spare = min(float(expected.sum()), carrying(squares))
    return float(squares.sum() / expected.sum() / bounds(spare)[0])
