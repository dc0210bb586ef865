"""What is wrong with a scan, in sentences that say where it is and what to do."""

from collections.abc import Iterable, Mapping

import numpy as np

from ...masks.scans.scan import Scan
from .drift import find_drift
from .faults import clipping_level, dropouts, signs_swapped
from .lag import evident_lags
from .redundancy import Redundancy

MOST_PLACES = 5
MOST_POINTS = 2
MOST_CHANNELS = 4


def _place(scan: Scan, exposure: int) -> str:
    frame, position, _ = (int(value[0]) for value in scan.schedule.locate(np.array([exposure])))
    parts = [f"frame {frame}"] * (scan.shape[0] > 1)
    if position < 0:
        parts.append("a dark or reference exposure")
    elif len(scan.basis.positions) == 2:
        parts.append("row {}, column {}".format(*divmod(position, scan.basis.positions[1])))
    else:
        parts.append(f"pattern {position}")
    return ", ".join(parts)


def places(scan: Scan, exposures: np.ndarray) -> str:
    """The first few stretches among some sorted exposures, each with the position at which it starts."""
    starts = np.flatnonzero(np.diff(exposures, prepend=-2) > 1)
    ends = np.append(starts[1:], len(exposures)) - 1
    words = [
        (f"exposure {first}" if first == last else f"exposures {first} to {last}")
        + f" ({_place(scan, first)})"
        for first, last in zip(exposures[starts[:MOST_PLACES]], exposures[ends], strict=False)
    ]
    more = f" and {len(starts) - MOST_PLACES:,} more places" if len(starts) > MOST_PLACES else ""
    return ", ".join(words) + more


def _counted(count: int) -> str:
    return "1 reading" if count == 1 else f"{count:,} readings"


def overload_warnings(scan: Scan, exposures: np.ndarray) -> list[str]:
    """`exposures` are those that the detector flagged."""
    if not len(exposures):
        return []
    return [
        f"Saturation: the detector overloaded in {_counted(len(exposures))}, at {places(scan, exposures)}. "
        "These are left out of the image. Lower the light or the gain, and scan again."
    ]


def clipping_warnings(scan: Scan, number: int, frame: np.ndarray) -> list[str]:
    """`frame` is raw, with shape (exposure, channel)."""
    for channel in np.argsort(-np.nansum(np.abs(frame[:: len(frame) // 999 + 1]), axis=0))[:MOST_CHANNELS]:
        if (level := clipping_level(frame[:, channel])) is not None:
            exposures = np.flatnonzero(frame[:, channel] == level) + number * len(frame)
            which = f" of channel {channel}" * (frame.shape[1] > 1)
            return [
                f"Saturation: {_counted(len(exposures))}{which} are clipped at {level:.6g}, at "
                f"{places(scan, exposures)}. Leave them out with --drop-bad, or lower the light or the gain."
            ]
    return []


def lag_warnings(checks: Redundancy, values: np.ndarray, applied: int = 0) -> list[str]:
    """`values` are the first frame's readings, summed over their channels and moved by the lag `applied`."""
    lags = [lag + applied for lag in evident_lags(checks, values)]
    if not lags:
        return []
    if len(lags) > 1:
        return [
            "The readings lag or lead their patterns from exposure 0 on, but the data cannot tell by how "
            f"much. Try --lag with each of {', '.join(map(str, sorted(lags, key=abs)))}."
        ]
    lag = lags[0]
    if not lag:
        return ["The readings are in step with their patterns as they are stored. Leave out --lag."]
    return [
        f"The readings {'lag' if lag > 0 else 'lead'} their patterns by {abs(lag)}: reading {max(lag, 0)} "
        f"belongs to exposure {max(-lag, 0)}. Reconstruct with --lag {lag}."
    ]


def _darkened(checks: Redundancy, frame: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The exposures of lost positions, less those that read as their neighbours do."""
    if not lost.any():
        return np.zeros(0, int)
    index, kept = checks.index[lost], np.flatnonzero(~lost & np.isfinite(checks.sums(frame)))
    near = kept[np.clip(np.searchsorted(kept, np.flatnonzero(lost))[:, None] + [-2, -1, 0], 0, len(kept) - 1)]
    low = np.abs(frame[index]) < 0.85 * np.abs(np.median(frame[checks.index[near]], axis=1))
    return np.sort(index[low | ~low.any(axis=1, keepdims=True)])


def _drift_warnings(checks: Redundancy, frames: Mapping[int, np.ndarray]) -> list[str]:
    drift = find_drift(checks, frames)
    if drift is None or not drift.evident:
        return []
    last = max(number for number, frame in frames.items() if np.isfinite(frame).any())
    size = len(frames[last])
    ends = min(frames) * size, last * size + np.flatnonzero(np.isfinite(frames[last]))[-1]
    when = np.concatenate([ends[:1], np.rint(drift.exposure).astype(int), ends[1:]])
    level = drift(when)
    first, second = sorted([level.argmin(), level.argmax()])
    change = level[second] / level[first] - 1
    return [
        f"The light level drifts {'up' if change > 0 else 'down'} by {abs(change):.0%} from exposure "
        f"{when[first]} ({_place(checks.scan, when[first])}) to exposure {when[second]} "
        f"({_place(checks.scan, when[second])}). Remove the drift with --correct-drift, or scan with a "
        "reference detector."
    ]


def frame_warnings(checks: Redundancy, frames: Iterable[tuple[int, np.ndarray]]) -> list[str]:
    """Swapped signs, dropouts and drift in numbered frames, which are summed over their channels."""
    scan, warnings, dark = checks.scan, [], [np.zeros(0, int)]
    points: dict[int, dict[int, np.ndarray]] = {}
    for number, frame in frames:
        if not np.isfinite(frame).any():
            continue
        lost = dropouts(checks, frame)
        dark.append(_darkened(checks, frame, lost) + number * len(frame))
        frame[checks.index[lost]] = np.nan
        if not points and signs_swapped(checks, frame):
            warnings.append(
                "The signs are swapped from exposure 0 on: the negative pattern of each pair comes first, so "
                "the image is negative. Reconstruct with --swap-signs."
            )
        points.setdefault(number // scan.repeats, {})[number] = frame
    if len(exposures := np.concatenate(dark)):
        warnings.append(
            f"A dropout takes the light from {_counted(len(exposures))}, at {places(scan, exposures)}. "
            "Leave them out with --drop-bad."
        )
    sample = list(points.values())[:: max(1, (len(points) - 1) // (MOST_POINTS - 1))]
    return warnings + next(filter(None, (_drift_warnings(checks, point) for point in sample)), [])
