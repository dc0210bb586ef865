"""Cutting a continuous trace into exposures. Positions and lengths are in samples."""

import numpy as np

from ...masks import InputError
from ...masks.errors import choose

EDGES = ("rising", "falling", "both", "high", "low")
DEFAULT_SETTLE = 0.25
"""The part of each exposure that is dropped unless a settling time is given."""
SWITCH_UP = 0.7
SWITCH_DOWN = 0.3
"""The trigger switches at these shares of the way from low to high. Noise must span the gap to count."""
# The next eight are choices, for pulses that are their own trigger.
_SURELY_DARK = 0.03
"""The lowest samples, by share, from which the dark level is sought. The gaps must hold at least as many."""
_DARK_SIGMAS = 3.5
"""Samples within this many standard deviations of the dark level are dark."""
PULSE_SIGMAS = 5
"""A pulse's mean stands this many standard deviations above the dark level, which noise does not."""
_GLITCH = 0.3
"""A pulse that lasts less than this share of the usual time is a glitch."""
_VALLEY = 3
"""Where tails overlap, a dip to this many times less than the pulses on both sides is a gap."""
_SAME_STEP = 0.1
"""Jumps that differ by less than this share are the same step of a digitiser."""
_QUIET_STEPS = 0.25
"""This quantile of the steps between samples stands for the noise, since the others may be edges."""
_MOST_PASSES = 100
"""Bounds the search for the dark level on a trace that has none."""
_ROUNDING = 1e-3
"""A bound within this many samples of a whole one is taken as whole, since it comes from rounded seconds."""


def _is_high(trigger: np.ndarray) -> np.ndarray:
    """A Schmitt trigger, so that noise on a slow edge counts once."""
    finite = trigger[np.isfinite(trigger)]
    if finite.size == 0 or finite.min() == finite.max():
        raise InputError("the trigger channel never changes. Choose another with --trigger.")
    above = finite > (finite.min() + finite.max()) / 2
    low = np.median(finite[~above])
    high = np.median(finite[above])
    up = trigger > low + SWITCH_UP * (high - low)
    down = trigger < low + SWITCH_DOWN * (high - low)
    # A sample in between takes the state of the latest decided one, or of the first if there is none yet.
    decided = up | down
    deciding = np.where(decided, np.arange(len(trigger)), np.argmax(decided))
    return up[np.maximum.accumulate(deciding)]


def triggered(trigger: np.ndarray, edge: str = "rising") -> np.ndarray:
    """The (start, stop) of each exposure, with shape (exposures, 2).

    An exposure lasts while the trigger is `high` or `low`, or from one edge to the next. A pause between
    edges is left out, by ending each exposure after the median spacing at the latest.

    >>> triggered(np.array([0, 5, 0, 0, 5, 0, 0, 0, 0, 5, 0, 0, 5, 0, 0.0])).tolist()
    [[1, 4], [4, 7], [9, 12], [12, 15]]
    """
    choose("edge", edge, EDGES)
    active = _is_high(trigger)
    if edge in ("falling", "low"):
        active = ~active
    if edge in ("high", "low"):
        return _runs(active)
    starts = np.flatnonzero(np.diff(active)) + 1
    if edge != "both":
        starts = starts[active[starts]]
    if len(starts) < 2:
        raise InputError("the trigger channel has fewer than two such edges. Check --trigger and --edge.")
    spacing = int(np.ceil(np.median(np.diff(starts))))
    if (active[0] or edge == "both") and abs(starts[0] - spacing) <= 1:
        # The recording began on an edge, which therefore does not show.
        starts = np.append(0, starts)
    following = np.append(starts[1:], len(trigger))
    stops = np.minimum(starts + spacing, following)
    return np.stack([starts, stops], axis=1)


def _flicker(trace: np.ndarray) -> float:
    """The step of a digitiser, if single samples jump by one step and back. Otherwise 0."""
    step = np.diff(np.unique(trace)).min()
    jumps = np.diff(trace)
    returns = (jumps[:-1] == -jumps[1:]) & np.isclose(np.abs(jumps[1:]), step, rtol=_SAME_STEP, atol=0)
    return float(step) if returns.any() else 0.0


def _dark_level(trace: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation of the lowest cluster of samples, which is grown until it ends."""
    ranked = np.sort(trace)
    # Noise of less than a step must still reach the next step.
    least_noise = _flicker(trace) / 3
    count = int(np.ceil(_SURELY_DARK * len(ranked)))
    # A few samples say little about their spread, so the first reach is that between neighbours in time.
    jitter = np.quantile(np.abs(np.diff(trace)), _QUIET_STEPS)
    count = np.searchsorted(ranked, ranked[count - 1] + _DARK_SIGMAS * jitter, "right")
    level = noise = 0.0
    for _ in range(_MOST_PASSES):
        level = float(np.median(ranked[:count]))
        noise = max(float(ranked[:count].std()), least_noise)
        grown = np.searchsorted(ranked, level + _DARK_SIGMAS * noise, "right")
        if grown <= count:
            break
        count = grown
    return level, noise


def _runs(active: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(active, prepend=False, append=False)).reshape(-1, 2)


def _valleys(light: np.ndarray, floor: float) -> np.ndarray:
    """The lowest sample of each deep dip. Light below `floor` counts as that much."""
    # This module is loaded by every import, and scipy.signal is slow to load.
    from scipy.signal import find_peaks

    floor = max(floor, np.finfo(float).tiny)
    return find_peaks(-np.log(np.maximum(light, floor)), prominence=np.log(_VALLEY))[0]


def pulses(trace: np.ndarray, tails: bool = False) -> np.ndarray:
    """The (start, stop) of each pulse between dark gaps, however much the heights differ.

    A pulse is a run of samples above the dark level's noise, cut to where it passes half its own height.
    With `tails`, a deep dip also ends a pulse, as a slow detector needs. Strong shot noise has such dips too.

    >>> pulses(np.array([1, 1, 2, 2, 2, 1, 1, 5, 90, 90, 90, 1.0])).tolist()
    [[2, 5], [8, 11]]
    """
    known = np.flatnonzero(np.isfinite(trace))
    if known.size == 0 or np.ptp(trace[known]) == 0:
        raise InputError("the trigger channel never changes. Choose another with --trigger.")
    samples = np.arange(len(trace))
    trace = np.interp(samples, known, trace[known])
    level, noise = _dark_level(trace)
    light = trace - level
    lit = light > _DARK_SIGMAS * noise
    if tails:
        lit[_valleys(light, _DARK_SIGMAS * noise)] = False
    if not lit.any():
        return _runs(lit)
    starts = _runs(lit)[:, 0]
    pulse_of_sample = np.searchsorted(starts, samples, "right") - 1
    # A tail lowers the mean of the whole run, so the height is taken again from the samples above half.
    top = lit
    heights = np.zeros(len(starts))
    for _ in range(2):
        heights = np.add.reduceat(light * top, starts) / np.add.reduceat(top, starts, dtype=int)
        top = lit & (light > heights[pulse_of_sample] / 2)
    first = np.minimum.reduceat(np.where(top, samples, len(trace)), starts)
    last = np.maximum.reduceat(np.where(top, samples, 0), starts) + 1
    windows = np.stack([first, last], axis=1)[heights > PULSE_SIGMAS * noise]
    if len(windows) == 0:
        return windows
    lengths = windows[:, 1] - windows[:, 0]
    # The median is over samples, so that many glitches do not set it.
    return windows[lengths >= _GLITCH * np.median(np.repeat(lengths, lengths))]


def periodic(samples: int, period: float, start: float = 0.0) -> np.ndarray:
    """The (start, stop) of each whole period, which need not be a whole number of samples."""
    if period < 1 - _ROUNDING:
        raise InputError(
            f"the period is {period:.3g} samples long, and needs at least one. It is in seconds."
        )
    # A last period that lacks no more than half a sample counts as whole.
    count = max(0, int((samples - start + 0.5) / period))
    bounds = start + period * np.arange(count + 1)
    stops = np.minimum(bounds[1:], samples)
    return np.stack([bounds[:-1], stops], axis=1)


def _next_sample(bounds: np.ndarray, samples: int) -> np.ndarray:
    """The first sample at or after each bound, or the end of a trace of this many `samples`."""
    return np.ceil(np.minimum(bounds, samples) - _ROUNDING).astype(int)


def averages(trace: np.ndarray, windows: np.ndarray, settle: float | None = None) -> np.ndarray:
    """The mean of `trace` (samples, channel) over each window, less its first `settle` samples."""
    if len(windows) == 0:
        return trace[:0]
    starts, stops = windows.T
    dropped = settle
    if dropped is None:
        dropped = np.floor(DEFAULT_SETTLE * (stops - starts) + 0.5)  # To the nearest sample.
    first = _next_sample(starts + dropped, len(trace))
    last = _next_sample(stops, len(trace))
    empty = first >= last
    if empty.any():
        at = int(np.argmax(empty))
        raise InputError(
            f"exposure {at} has {stops[at] - starts[at]:g} samples, and none is left after settling. "
            "Give a shorter --settle, in seconds."
        )
    # `reduceat` sums from each bound to the next, so every other sum lies between windows.
    # It also needs a sample at the last bound.
    bounds = np.stack([first, last], axis=1).ravel()
    padded = np.concatenate([trace, np.zeros_like(trace[:1])])
    with np.errstate(invalid="ignore"):
        sums = np.add.reduceat(padded, bounds)[::2]
    return sums / (last - first)[:, np.newaxis]
