"""A residual's power in bands of spatial frequency, and what noise alone would put in each."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.special

from ..linear.arrays import peak_size
from ..linear.fft import Shape, fast_grid, power_of, transform

PLANE_EDGES = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.47)
"""In cycles a position, along each axis. Wrong tiles show below 0.1, and backlash at 0.5 down the rows."""
LINE_EDGES = (*(2.0**-k for k in range(13, 2, -1)), 0.2, 0.3, 0.4, 0.47)
"""A single axis is long, and drift shows only in its lowest few frequencies."""
CHANCE = 1e-5
"""The chance that noise alone takes a band beyond its bounds. A thousand overlapping bands are tried."""
FEWEST_IN_BAND = 1.0
FEWEST_IN_QUIET_BAND = 12.0
"""Fitted constants can empty a narrow band, which would then pass for one without noise."""


def _edges(shape: Shape) -> tuple[float, ...]:
    return PLANE_EDGES if sum(size > 1 for size in shape) > 1 else LINE_EDGES


@functools.lru_cache(maxsize=8)
def _binning(shape: Shape) -> list[np.ndarray]:
    """For each axis, the matrix (band, frequency) that sums a half spectrum into bands."""
    edges = _edges(shape)
    matrices = []
    grid = fast_grid(shape)
    for axis, size in enumerate(grid):
        frequency = np.abs(np.fft.fftfreq(size))
        weight = np.ones(size)
        if axis == len(grid) - 1:
            frequency = np.fft.rfftfreq(size)
            weight = np.where((frequency > 0) & (frequency < 0.5), 2.0, 1.0)
        band = np.searchsorted(edges, frequency)
        matrices.append((band == np.unique(band)[:, np.newaxis]) * weight / size)
    return matrices


def band_power(residual: np.ndarray) -> np.ndarray:
    """The sum of squares of a residual (view, *positions) in each band, along each position axis."""
    shape = residual.shape[1:]
    power = 0.0
    # Single precision is twice as fast, and the scaling keeps it from underflowing.
    scale = peak_size(residual) or 1.0
    scaled = np.empty(shape, np.float32)
    for view in residual:
        np.divide(view, scale, out=scaled)
        power += power_of(transform(scaled, fast_grid(shape)))
    for matrix in _binning(shape):
        power = np.tensordot(power, matrix.astype(np.float32), (0, 1))
    return np.asarray(power, float) * scale**2


def white_bands(shape: Shape) -> np.ndarray:
    """The share of white noise in each band."""
    return functools.reduce(np.multiply.outer, [matrix.sum(axis=1) for matrix in _binning(shape)])


def _boxes(bands: np.ndarray) -> np.ndarray:
    """The sums over every box of neighbouring bands, so that a fault is sought at every width."""
    for size in bands.shape:
        first, last = np.triu_indices(size)
        band = np.arange(size)
        members = (band >= first[:, np.newaxis]) & (band <= last[:, np.newaxis])
        bands = np.tensordot(bands, members, (0, 1))
    return bands.ravel()


class Expected(NamedTuple):
    """The least and the most that noise of variance 1 puts in each band, whether it is read or shot noise."""

    least: np.ndarray
    most: np.ndarray
    reliability: float = 1.0
    """The share of a band's degrees of freedom that is left, given that these figures are probed."""


class Levels(NamedTuple):
    """Variances: the `quietest` band is surely below the first, and the `loudest` surely above the second."""

    quietest: float
    loudest: float


def bounds(spare: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that a mean square of unit noise comes to, but for a chance of `CHANCE`."""
    return scipy.special.chdtri(spare, 1 - CHANCE) / spare, scipy.special.chdtri(spare, CHANCE) / spare


def levels(power: np.ndarray, expected: Expected, dilution: float) -> Levels:
    """The variance in the quietest and the loudest box of bands, each beyond what chance could give.

    `dilution` is the share of the degrees of freedom that count, since uneven noise rests on fewer readings.
    """
    found = _boxes(power)
    least = _boxes(expected.least)
    most = _boxes(expected.most)
    spare = least * dilution * expected.reliability
    used = spare >= FEWEST_IN_BAND
    if not used.any():
        return Levels(math.inf, 0.0)
    low, high = bounds(spare[used])
    quietest = (found[used] / least[used] / low).min(
        where=least[used] >= FEWEST_IN_QUIET_BAND, initial=math.inf
    )
    loudest = (found[used] / most[used] / high).max()
    return Levels(float(quietest), float(loudest))
