"""Cutting a continuous trace into exposures. Positions and lengths are in samples."""

import numpy as np

from ...masks import InputError
from ...masks.errors import choose

EDGES = ("rising", "falling", "both", "high", "low")
DEFAULT_SETTLE = 0.25
"""The part of each exposure that is dropped unless a settling time is given."""
_ROUNDING = 1e-3


def _is_high(trigger: np.ndarray) -> np.ndarray:
    """A Schmitt trigger, so that noise on a slow edge counts once."""
    finite = trigger[np.isfinite(trigger)]
    if finite.size == 0 or finite.min() == finite.max():
        raise InputError("the trigger channel never changes. Choose another with --trigger.")
    above = finite > (finite.min() + finite.max()) / 2
    low, high = np.median(finite[~above]), np.median(finite[above])
    up, down = trigger > low + 0.7 * (high - low), trigger < low + 0.3 * (high - low)
    decided = np.where(up | down, np.arange(len(trigger)), np.argmax(up | down))
    return up[np.maximum.accumulate(decided)]


def triggered(trigger: np.ndarray, edge: str = "rising") -> np.ndarray:
    """The (start, stop) of each exposure, with shape (exposures, 2).

    An exposure lasts while the trigger is `high` or `low`, or from one edge to the next. A pause between
    edges is left out, by ending each exposure after the median spacing at the latest.

    >>> triggered(np.array([0, 5, 0, 0, 5, 0, 0, 0, 0, 5, 0, 0, 5, 0, 0.0])).tolist()
    [[1, 4], [4, 7], [9, 12], [12, 15]]
    """
    choose("edge", edge, EDGES)
    active = _is_high(trigger) ^ (edge in ("falling", "low"))
    if edge in ("high", "low"):
        return np.flatnonzero(np.diff(active, prepend=False, append=False)).reshape(-1, 2)
    changes = np.flatnonzero(np.diff(active)) + 1
    starts = changes if edge == "both" else changes[active[changes]]
    if len(starts) < 2:
        raise InputError("the trigger channel has fewer than two such edges. Check --trigger and --edge.")
    spacing = int(np.ceil(np.median(np.diff(starts))))
    if (active[0] or edge == "both") and abs(starts[0] - spacing) <= 1:
        # The recording began on an edge, which therefore does not show.
        starts = np.append(0, starts)
    return np.stack([starts, np.minimum(starts + spacing, np.append(starts[1:], len(trigger)))], axis=1)


def periodic(samples: int, period: float, start: float = 0.0) -> np.ndarray:
    """The (start, stop) of each whole period, which need not be a whole number of samples."""
    if period < 1 - _ROUNDING:
        raise InputError(
            f"the period is {period:.3g} samples long, and needs at least one. It is in seconds."
        )
    bounds = start + period * np.arange(max(0, int((samples - start + 0.5) / period)) + 1)
    return np.stack([bounds[:-1], np.minimum(bounds[1:], samples)], axis=1)


def averages(trace: np.ndarray, windows: np.ndarray, settle: float | None = None) -> np.ndarray:
    """The mean of `trace` (samples, channel) over each window, less its first `settle` samples."""
    if len(windows) == 0:
        return trace[:0]
    starts, stops = windows.T
    dropped = np.floor(DEFAULT_SETTLE * (stops - starts) + 0.5) if settle is None else settle
    first, last = (
        np.ceil(np.minimum(at, len(trace)) - _ROUNDING).astype(int) for at in (starts + dropped, stops)
    )
    if (empty := first >= last).any():
        at = int(np.argmax(empty))
        raise InputError(
            f"exposure {at} has {stops[at] - starts[at]:g} samples, and none is left after settling. "
            "Give a shorter --settle, in seconds."
        )
    padded = np.concatenate([trace, np.zeros_like(trace[:1])])
    with np.errstate(invalid="ignore"):
        sums = np.add.reduceat(padded, np.stack([first, last], axis=1).ravel())[::2]
    return sums / (last - first)[:, np.newaxis]
