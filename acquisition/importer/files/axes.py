"""Telling times, indices and motor positions from the columns that hold readings."""

import re
from typing import NamedTuple

import numpy as np

CLOCK_LENGTH = 16
"""Noise would break the order of this many readings, so a rising column is a time or a position."""
_CLOCK_TICKING = 0.1
"""A coarse clock repeats values, but rises in more than this share of steps. A single edge does not."""
_STEP_TOLERANCE = 0.01
"""Steps count as equal within this share of one step, which allows for the rounding of printed numbers."""
# A column with an index's name need only take two values. Any other needs three, since two are always even.
NAMED_INDEX_LEVELS = 2
_BARE_INDEX_LEVELS = 3

_SECONDS = {"s": 1, "sec": 1, "secs": 1, "second": 1, "seconds": 1, "ms": 1e-3, "ns": 1e-9}
_SECONDS |= dict.fromkeys(("us", "µs", "μs"), 1e-6)
TIME_NAME = re.compile(
    r"(?:t|time(?:stamp)?s?|zeit|temps|tiempo|elapsed|millis|micros|x_value|x-axis)(?![a-z])", re.I
)
INDEX_NAME = re.compile(
    r"[#ijknxy]|no\.?|nr\.?|idx|(?:index|sample|step|pattern|position|exposure|frame|row|col(?:umn)?|sign)s?",
    re.I,
)
_MOTOR = re.compile(
    r"(?:[xyz]|.*(?:motor|stage|pos).*)[ _/]*[(\[]?(?:[nuµμcm]m|deg|steps)[)\]]?"
    r"|(?:[xyz][ _]?)?(?:motor|stage)(?:[ _]?[xyz\d])?|[xyz][ _]?pos(?:ition)?|pos(?:ition)?[ _]?[xyz]",
    re.I,
)


class Channel(NamedTuple):
    name: str
    unit: str
    values: np.ndarray


def _short_name(column: Channel) -> str:
    """The name without its HDF5 groups."""
    return column.name.rpartition("/")[2]


def is_time(column: Channel) -> bool:
    return column.unit.lower() in _SECONDS or TIME_NAME.match(_short_name(column)) is not None


def is_axis(column: Channel, leading: bool, first: bool) -> bool:
    """Names alone do not decide, since a lock-in has a channel X. Nameless axes must come first.

    A column is `leading` if no channel precedes it, and `first` if no axis does.
    """
    values = column.values
    if values.ndim == 1 and _MOTOR.fullmatch(f"{_short_name(column)} {column.unit}".strip()):
        return True
    if values.ndim == 1 and is_time(column):
        # A clock that missed a sample is still a clock.
        values = values[np.isfinite(values)]
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        return False
    steps = np.diff(values.astype(float))
    rising = bool(steps.min() >= 0 and steps.max() > 0)
    if is_time(column) and rising:
        return True
    if INDEX_NAME.fullmatch(_short_name(column)) and counts_up(values, NAMED_INDEX_LEVELS):
        return True
    if not leading or (column.name and not first):
        return False
    if len(values) >= CLOCK_LENGTH:
        if steps.min() > 0:
            return True
        if first and rising and np.mean(steps > 0) > _CLOCK_TICKING:
            return True
    return counts_up(values, _BARE_INDEX_LEVELS)


def counts_up(values: np.ndarray, least: int) -> bool:
    """Whether values rise in equal steps through at least `least` levels, perhaps over and over."""
    levels = np.unique(values).astype(float)
    if len(levels) < least or not np.isfinite(levels).all():
        return False
    steps = np.diff(levels)
    even = bool(np.ptp(steps) <= _STEP_TOLERANCE * steps.min())
    # A slow index, such as the row, holds each level for several readings.
    held = int(np.argmax(values != values[0]))
    places = np.arange(len(values)) // held % len(levels)
    return even and np.array_equal(values, levels[places])


def sample_interval(axis: Channel) -> float | None:
    """Seconds between samples, if this axis is an even run of times."""
    times = axis.values.astype(float)
    if len(times) < 2 or not np.isfinite(times).all():
        return None
    nameless_time = not axis.name and (times != np.rint(times)).any()
    if not (is_time(axis) or nameless_time):
        return None
    if axis.unit and axis.unit.lower() not in _SECONDS:
        return None
    step = (times[-1] - times[0]) / (len(times) - 1)
    # Printed times are rounded, so each may stray from the even grid by up to one step.
    strays = np.abs(times - times[0] - step * np.arange(len(times)))
    if strays.max() <= step:
        # The unit may end the name, as in time_ms.
        unit = axis.unit or re.split(r"[_/ ]", axis.name)[-1]
        return float(step * _SECONDS.get(unit.lower(), 1))
    return None
