"""Taking the dark level and the source's changes out of raw readings."""

import numpy as np

from ...masks.errors import log
from ...masks.scans.scan import Scan
from ...masks.scans.schedule import DARK, REFERENCE

FAINTEST = 0.05
"""Below this share of its first level the source counts as off, since dividing would only give noise."""


def starting_level(values: np.ndarray) -> float:
    """The first good value, steadied by a line through those that follow it."""
    place = np.flatnonzero(np.isfinite(values))[:64]
    if len(place) < 8:
        return float(values[place[0]]) if len(place) else np.nan
    return float(np.polynomial.polynomial.polyfit(place - place[0], values[place], 1)[0])


def monitored(scan: Scan, readings: np.ndarray, kind: int) -> tuple[np.ndarray, np.ndarray]:
    """The place in the frame and the values of the good dark or reference exposures."""
    place = scan.schedule.monitor_index()[0, scan.schedule.monitor_kinds == kind]
    place = place[np.isfinite(readings[place]).all(axis=1)]
    return place, readings[place]


def less_dark(scan: Scan, readings: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """A frame (exposure, channel) less its dark exposures, joined by lines, or else less `dark`."""
    place, values = monitored(scan, readings, DARK)
    if not len(place):
        return readings - dark if dark.any() else readings
    everywhere = np.arange(len(readings))
    return readings - np.stack([np.interp(everywhere, place, channel) for channel in values.T], axis=1)


def reference_exposures(scan: Scan, readings: np.ndarray) -> np.ndarray | None:
    """The brightness of the reference exposures at each exposure of a frame, or None if it has none."""
    place, values = monitored(scan, readings, REFERENCE)
    return np.interp(np.arange(len(readings)), place, values.sum(axis=1)) if len(place) else None


def divided(readings: np.ndarray, source: np.ndarray, quiet: bool = False) -> np.ndarray:
    """A frame as it would read with the source at 1. Readings taken without light are NaN."""
    lit = np.isfinite(source) & (source > FAINTEST)
    if not quiet and (lost := np.count_nonzero(~lit & np.isfinite(readings).all(axis=1))):
        log.warning("%d readings are left out, because the reference shows no light or is itself bad.", lost)
    return readings / np.where(lit, source, np.nan)[:, np.newaxis]


def flattened(
    image: np.ndarray, uncertainty: np.ndarray | None, flat: np.ndarray, flat_uncertainty: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """An image over its flat field, with the uncertainty of both. NaN where the flat field has no light."""
    known = flat[np.isfinite(flat)]
    flat = np.where(flat * np.sign(known.sum()) > 1e-6 * np.abs(known).max(initial=0), flat, np.nan)
    if flat_uncertainty is not None:
        flat = np.where(np.abs(flat) < 3 * flat_uncertainty, np.nan, flat)
    if unlit := np.count_nonzero(np.isnan(flat)):
        log.warning("The flat field shows no light in %d cells, which are NaN in the image.", unlit)
    ratio = image / flat
    if uncertainty is None or flat_uncertainty is None:
        return ratio, None
    return ratio, np.hypot(uncertainty, ratio * flat_uncertainty) / np.abs(flat)
