"""What is wrong with a scan, in sentences that say where it is and what to do."""

from collections.abc import Iterable, Mapping

import numpy as np

from ...masks.scans.scan import Scan
from .clipping import clipping_level
from .darkness import DARK, opens_lit_then_dark
from .drift import find_drift
from .dropouts import dropouts
from .lag import evident_lags
from .redundancy import Redundancy, brightness
from .signs import signs_swapped
from .stuck import Runs

MOST_PLACES = 5
"""A warning names this many places and counts the rest, so that it stays readable."""
MOST_POINTS = 2
"""The images of a series that are searched for drift, since each search may cost several solves."""
MOST_CHANNELS = 4
"""Only this many of the brightest channels are searched for clipping, since those clip first."""
RANKING_READINGS = 999
"""About this many readings rank the channels by brightness, which spares a pass through a large frame."""
DARKENED = 0.85
"""In a lost position, an exposure below this share of its neighbours' is named. This is a choice."""


def _place(scan: Scan, exposure: int) -> str:
    frames, positions, _ = scan.schedule.locate(np.array([exposure]))
    position = int(positions[0])
    if position < 0:
        place = "a dark or reference exposure"
    elif len(scan.basis.positions) == 2:
        row, column = divmod(position, scan.basis.positions[1])
        place = f"row {row}, column {column}"
    else:
        place = f"pattern {position}"
    if scan.shape[0] > 1:
        place = f"frame {int(frames[0])}, {place}"
    return place


def _stretch(scan: Scan, first: int, last: int) -> str:
    if first == last:
        return f"exposure {first} ({_place(scan, first)})"
    return f"exposures {first} to {last} ({_place(scan, first)})"


def places(scan: Scan, exposures: np.ndarray) -> str:
    """The first few stretches among some sorted exposures, each with the position at which it starts."""
    # With -2 in front, even exposure 0 starts a stretch.
    starts = np.flatnonzero(np.diff(exposures, prepend=-2) > 1)
    ends = np.append(starts[1:], len(exposures)) - 1
    named = zip(exposures[starts[:MOST_PLACES]], exposures[ends], strict=False)
    text = ", ".join(_stretch(scan, first, last) for first, last in named)
    if len(starts) > MOST_PLACES:
        text += f" and {len(starts) - MOST_PLACES:,} more places"
    return text


def _counted(count: int) -> str:
    return "1 reading" if count == 1 else f"{count:,} readings"


def overload_warnings(scan: Scan, exposures: np.ndarray) -> list[str]:
    """`exposures` are those that the detector flagged."""
    if len(exposures) == 0:
        return []
    return [
        f"Saturation: the detector overloaded in {_counted(len(exposures))}, at {places(scan, exposures)}. "
        "These are left out of the image. Lower the light or the gain, and scan again."
    ]


def _brightest_channels(frame: np.ndarray) -> np.ndarray:
    stride = len(frame) // RANKING_READINGS + 1
    light = np.nansum(np.abs(frame[::stride]), axis=0)
    return np.argsort(-light)[:MOST_CHANNELS]


def clipping_warnings(scan: Scan, number: int, frame: np.ndarray) -> list[str]:
    """`frame` is raw, with shape (exposure, channel)."""
    for channel in _brightest_channels(frame):
        level = clipping_level(frame[:, channel])
        if level is None:
            continue
        exposures = np.flatnonzero(frame[:, channel] == level) + number * len(frame)
        readings = _counted(len(exposures))
        if frame.shape[1] > 1:
            readings += f" of channel {channel}"
        return [
            f"Saturation: {readings} are clipped at {level:.6g}, at {places(scan, exposures)}. "
            "Leave them out with --drop-bad, or lower the light or the gain."
        ]
    return []


def stuck_warnings(checks: Redundancy, number: int, frame: np.ndarray) -> list[str]:
    """`frame` is raw, with shape (exposure, channel). This needs no solve."""
    values = brightness(frame)
    if not np.isfinite(values).any():
        return []
    scan = checks.scan
    first = number * len(frame)
    runs = Runs(checks, values)
    if runs.constant:
        read = np.flatnonzero(np.isfinite(values))
        return [
            f"The detector is not updating: all {_counted(len(read))} are {runs.highest:.6g}, at "
            f"{places(scan, read + first)}. Check that light reaches it, that it is within its range and "
            "triggered, and that the modulator shows the patterns."
        ]
    held = runs.held()
    if len(held):
        start = int(runs.starts[held][0])
        end = int((runs.starts + runs.lengths)[held][-1]) - 1
        usual = np.median(runs.lengths[held])
        return [
            f"The detector is not updating: it holds each value for about {usual:.0f} "
            f"exposures, at {_stretch(scan, start + first, end + first)}. Lengthen the "
            "exposure or make the detector faster, and scan again."
        ]
    frozen = runs.frozen()
    if len(frozen):
        return [
            f"The detector is not updating: {_counted(len(frozen))} repeat the one before, at "
            f"{places(scan, frozen + first)}. Check its trigger and its connection, and scan again."
        ]
    return []


def lag_warnings(checks: Redundancy, values: np.ndarray, applied: int = 0) -> list[str]:
    """`values` are the first frame's readings, summed over their channels and moved by the lag `applied`."""
    lags = [lag + applied for lag in evident_lags(checks, values)]
    if not lags:
        return []
    if len(lags) > 1:
        choices = ", ".join(str(lag) for lag in sorted(lags, key=abs))
        return [
            "The readings lag or lead their patterns from exposure 0 on, but the data cannot tell by how "
            f"much. Try --lag with each of {choices}."
        ]
    lag = lags[0]
    if lag == 0:
        return ["The readings are in step with their patterns as they are stored. Leave out --lag."]
    verb = "lag" if lag > 0 else "lead"
    return [
        f"The readings {verb} their patterns by {abs(lag)}: reading {max(lag, 0)} "
        f"belongs to exposure {max(-lag, 0)}. Reconstruct with --lag {lag}."
    ]


def _darkened(checks: Redundancy, frame: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The exposures of lost positions, less those that read as their neighbours do."""
    if not lost.any():
        return np.zeros(0, int)
    good = np.flatnonzero(~lost & np.isfinite(checks.sums(frame)))
    # The neighbours of a lost position are the two good ones before it and the one after.
    following = np.searchsorted(good, np.flatnonzero(lost))
    around = following[:, np.newaxis] + [-2, -1, 0]
    neighbours = good[np.clip(around, 0, len(good) - 1)]
    usual = np.median(frame[checks.index[neighbours]], axis=1)
    exposures = checks.index[lost]
    low = np.abs(frame[exposures]) < DARKENED * np.abs(usual)
    # Beside a dark half of a pair, the other half may be low because of its pattern.
    dark = np.abs(frame[exposures]) < DARK * np.abs(usual)
    halved = np.abs(frame[exposures]) < np.abs(usual) / 2
    low = np.where(dark.any(axis=1, keepdims=True), halved, low)
    # Where no exposure of a position stands out, all of them are named.
    undecided = ~low.any(axis=1, keepdims=True)
    return np.sort(exposures[low | undecided])


def _measured_span(frames: Mapping[int, np.ndarray]) -> tuple[int, int]:
    """The first exposure of these frames, and the last that has a reading."""
    last = max(number for number, frame in frames.items() if np.isfinite(frame).any())
    size = len(frames[last])
    last_read = np.flatnonzero(np.isfinite(frames[last]))[-1]
    return min(frames) * size, last * size + last_read


def _drift_warnings(checks: Redundancy, frames: Mapping[int, np.ndarray]) -> list[str]:
    drift = find_drift(checks, frames)
    if drift is None or not drift.evident:
        return []
    start, end = _measured_span(frames)
    when = np.concatenate([[start], np.rint(drift.exposure).astype(int), [end]])
    level = drift(when)
    first, second = sorted([level.argmin(), level.argmax()])
    change = level[second] / level[first] - 1
    direction = "up" if change > 0 else "down"
    warning = (
        f"The light level drifts {direction} by {abs(change):.0%} from exposure "
        f"{when[first]} ({_place(checks.scan, when[first])}) to exposure {when[second]} "
        f"({_place(checks.scan, when[second])}). Remove the drift with --correct-drift, or scan with a "
        "reference detector."
    )
    if change < 0 and len(frames) == 1 and opens_lit_then_dark(checks):
        warning += " A loss of light on the later, finer patterns looks the same, and has the same repair."
    return [warning]


def _series_drift_warnings(checks: Redundancy, points: list[dict[int, np.ndarray]]) -> list[str]:
    """The first drift in a sample of a series' points, each of which holds its repeats by frame number."""
    stride = max(1, (len(points) - 1) // (MOST_POINTS - 1))
    for repeats in points[::stride]:
        warnings = _drift_warnings(checks, repeats)
        if warnings:
            return warnings
    return []


def frame_warnings(checks: Redundancy, frames: Iterable[tuple[int, np.ndarray]]) -> list[str]:
    """Swapped signs, dropouts and drift in numbered frames, which are summed over their channels."""
    scan = checks.scan
    warnings = []
    darkened = [np.zeros(0, int)]
    points: dict[int, dict[int, np.ndarray]] = {}
    for number, frame in frames:
        if not np.isfinite(frame).any():
            continue
        lost = dropouts(checks, frame)
        darkened.append(_darkened(checks, frame, lost) + number * len(frame))
        frame[checks.index[lost]] = np.nan
        is_first = not points
        if is_first and signs_swapped(checks, frame):
            warnings.append(
                "The signs are swapped from exposure 0 on: the negative pattern of each pair comes first, so "
                "the image is negative. Reconstruct with --swap-signs."
            )
        repeats = points.setdefault(number // scan.repeats, {})
        repeats[number] = frame
    exposures = np.concatenate(darkened)
    if len(exposures):
        warnings.append(
            f"A dropout takes the light from {_counted(len(exposures))}, at {places(scan, exposures)}. "
            "Leave them out with --drop-bad."
        )
    return warnings + _series_drift_warnings(checks, list(points.values()))
