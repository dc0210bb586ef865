"""Taking the dark level and the source's changes out of raw readings."""

import numpy as np

from ...masks.errors import log
from ...masks.scans.scan import Scan
from ...masks.scans.schedule import DARK, REFERENCE

FAINTEST = 0.05
"""Below this share of its first level the source counts as off, since dividing would only give noise."""
STARTING_VALUES = 64
"""The values behind the starting level: enough to average noise, and few enough for a drift to be linear."""
FEWEST_FOR_LINE = 8
"""A line through fewer values would be little steadier at its end than the first value is."""
FAINTEST_FLAT = 1e-6
"""A cell of the flat field below this share of the brightest has no light, but for rounding."""
FLAT_SIGMAS = 3
"""A cell of the flat field within this many standard deviations of zero may hold only noise."""


def starting_level(values: np.ndarray) -> float:
    """The first good value, steadied by a line through those that follow it."""
    place = np.flatnonzero(np.isfinite(values))[:STARTING_VALUES]
    if len(place) == 0:
        return np.nan
    if len(place) < FEWEST_FOR_LINE:
        return float(values[place[0]])
    intercept, _ = np.polynomial.polynomial.polyfit(place - place[0], values[place], 1)
    return float(intercept)


def monitored(scan: Scan, readings: np.ndarray, kind: int) -> tuple[np.ndarray, np.ndarray]:
    """The place in the frame and the values of the good dark or reference exposures."""
    place = scan.schedule.monitor_index()[0, scan.schedule.monitor_kinds == kind]
    place = place[np.isfinite(readings[place]).all(axis=1)]
    return place, readings[place]


def less_dark(scan: Scan, readings: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """A frame (exposure, channel) less its dark exposures, interpolated linearly, or else less `dark`."""
    place, values = monitored(scan, readings, DARK)
    if len(place):
        everywhere = np.arange(len(readings))
        levels = [np.interp(everywhere, place, channel) for channel in values.T]
        return readings - np.stack(levels, axis=1)
    if dark.any():
        return readings - dark
    return readings


def reference_exposures(scan: Scan, readings: np.ndarray) -> np.ndarray | None:
    """The brightness of the reference exposures at each exposure of a frame, or None if it has none."""
    place, values = monitored(scan, readings, REFERENCE)
    if len(place) == 0:
        return None
    return np.interp(np.arange(len(readings)), place, values.sum(axis=1))


def divided(readings: np.ndarray, source: np.ndarray, quiet: bool = False) -> np.ndarray:
    """A frame as it would read with the source at 1. Readings taken without light are NaN."""
    lit = np.isfinite(source) & (source > FAINTEST)
    if not quiet:
        _report_unlit(readings, lit)
    return readings / np.where(lit, source, np.nan)[:, np.newaxis]


def _report_unlit(readings: np.ndarray, lit: np.ndarray) -> None:
    good = np.isfinite(readings).all(axis=1)
    lost = np.count_nonzero(good & ~lit)
    if lost:
        log.warning("%d readings are left out, because the reference shows no light or is itself bad.", lost)


def _lit_only(flat: np.ndarray, uncertainty: np.ndarray | None) -> np.ndarray:
    """The flat field, with NaN where it has no light."""
    known = flat[np.isfinite(flat)]
    # Some detectors read more negative with more light.
    sign = np.sign(known.sum())
    brightest = np.abs(known).max(initial=0)
    flat = np.where(flat * sign > FAINTEST_FLAT * brightest, flat, np.nan)
    if uncertainty is not None:
        flat = np.where(np.abs(flat) < FLAT_SIGMAS * uncertainty, np.nan, flat)
    return flat


def flattened(
    image: np.ndarray, uncertainty: np.ndarray | None, flat: np.ndarray, flat_uncertainty: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """An image over its flat field, with the uncertainty of both. NaN where the flat field has no light."""
    flat = _lit_only(flat, flat_uncertainty)
    unlit = np.count_nonzero(np.isnan(flat))
    if unlit:
        log.warning("The flat field shows no light in %d cells, which are NaN in the image.", unlit)
    ratio = image / flat
    if uncertainty is None or flat_uncertainty is None:
        return ratio, None
    return ratio, np.hypot(uncertainty, ratio * flat_uncertainty) / np.abs(flat)
