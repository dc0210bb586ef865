"""What a check makes of honest noise, band by band."""

from collections.abc import Callable

import numpy as np

from ...masks.scans.scan import Scan
from ...masks.scans.schedule import DARK, REFERENCE
from ..linear.solver import dot
from ..readings.signal import exposure_index
from .checks.check import Check
from .evidence import sampled
from .spectrum import Expected, band_power, white_bands

PROBED_VALUES = 2**13
MOST_PROBES = 4
"""Noise is drawn until this many values have been seen, or this many times. The bounds allow for so few."""
MONITOR_MARGIN = 4.0
"""A few monitor exposures can carry a whole band, and a reference exposure has more shot noise than most."""


def expected_bands(scan: Scan, check: Check, exposures: np.ndarray) -> Expected:
    """The bands of a residual under read noise, under shot noise, and with the noise of monitor exposures.

    `exposures` are the readings, with shape (*positions, exposure).
    """
    shape = check.good.shape
    count = int(np.clip(PROBED_VALUES // check.good.size, 1, MOST_PROBES))
    rng = np.random.default_rng(0)

    def probed(draw: Callable[[], np.ndarray]) -> np.ndarray:
        total = np.mean([band_power(check(draw())) for _ in range(count)], axis=0)
        return total / dot(check.weights[0], check.weights[0])

    reliability = 1.0
    if check.white:
        white = white_bands(shape) * check.spare
        low, high = _shot_range(check, exposures)
        least = white * low
        most = white * high
    else:
        light = np.abs(exposures)
        read = probed(lambda: rng.standard_normal(light.shape))
        shot = probed(lambda: rng.standard_normal(light.shape) * np.sqrt(light))
        # Both are scaled to the whole residual, whose mean square is what is compared with the noise.
        both = [bands * (check.spare / bands.sum()) for bands in (read, shot) if bands.any()]
        least = np.min(both, axis=0)
        most = np.max(both, axis=0)
        reliability = count / (count + 1)
    if len(scan.schedule.monitor_kinds):
        count = MOST_PROBES
        most = most + MONITOR_MARGIN * probed(lambda: _monitor_noise(scan, np.abs(exposures), rng))
    return Expected(least, most, reliability)


def _shot_range(check: Check, exposures: np.ndarray) -> tuple[float, float]:
    """The least and the most variance that shot noise gives to any mixture of the views, over their mean."""
    each = np.abs(sampled(exposures.reshape(-1, exposures.shape[-1]))).mean(axis=0)
    variances = np.linalg.eigvalsh(check.weights * each @ check.weights.T)
    if variances[0] <= 0:
        return 1.0, 1.0
    return variances[0] / variances.mean(), variances[-1] / variances.mean()


def _monitor_noise(scan: Scan, light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The noise that dark and reference exposures pass to the readings between them.

    It is shared by neighbours, and so is far from white.
    """
    schedule = scan.schedule
    index = exposure_index(scan)
    noise = np.zeros(light.shape)
    # A reference exposure is about as bright as the brightest reading, and scales each in proportion.
    for kind, leverage in ((DARK, 1.0), (REFERENCE, light / (light.max() or 1.0))):
        places = schedule.monitor_index()[0, schedule.monitor_kinds == kind]
        if len(places):
            noise += leverage * np.interp(index, places, rng.standard_normal(len(places)))
    return noise
