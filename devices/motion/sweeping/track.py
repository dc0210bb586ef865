"""Where a sweeping stage was at each moment, from read-backs whose own times are uncertain."""

from typing import NamedTuple

import numpy as np

from .course import Course

SPEED_SPREAD = 0.01
"""The share by which a speed may be off, before any is measured. An Uno's resonator is good to half that."""
SHARE_SPREAD = 0.5
"""By how much of its interval a read-back's time may be misjudged, before any is measured."""
WIDTHS_PER_SIGMA = 6
"""A read-back's interval over the standard deviation of its time. A choice, which only sets the weights."""
LONGEST_GAP = 0.6
"""The share of the stretch at full speed that may pass with no read-back. A choice."""
SLOWEST = 0.5
"""The least share of its set speed that a stage is credited with, so that every wait ends. A choice."""
LATENCY = 0.005
"""Seconds by which an update may be stamped before it can be seen. A choice, for a local network."""


class ReadBack(NamedTuple):
    """The stage was at `place` at some moment between two times on the computer's clock."""

    earliest: float
    latest: float
    place: float


class Updates:
    """Turns frequent looks at a motor, which has a clock and an update rate of its own, into read-backs."""

    def __init__(self) -> None:
        self._found: list[tuple[float, float, float, float]] = []
        """For each update: when the look before began, when it was seen, its timestamp and its value."""
        self._asked = 0.0
        self._value: float | None = None

    def add(self, asked: float, answered: float, value: float, stamp: float) -> bool:
        """Note one look, and say whether it found an update."""
        is_new = self._value is not None and value != self._value
        if is_new:
            self._found.append((self._asked, answered, stamp, value))
        self._asked = asked
        self._value = value
        return is_new

    def read_backs(self) -> list[ReadBack]:
        """Each update came between two looks, which bounds the offset of the motor's clock on both sides."""
        earliest, latest, stamp, value = np.array(self._found).T
        least = (earliest - stamp).max()
        most = (latest - stamp).min()
        # Otherwise the timestamps are missing, stuck or coarse, and the looks alone must serve.
        if least <= most + LATENCY:
            earliest = latest = stamp + min(max(0.0, least), most)
        return list(map(ReadBack, earliest, latest, value))


class Habits(NamedTuple):
    """What earlier rows have shown of a stage, as the mean and the precision of (g, b) in `Track`."""

    mean: np.ndarray
    precision: np.ndarray
    delay: float
    """Seconds from the command to the start of the move."""

    @classmethod
    def guessed(cls, share: float, delay: float = 0.0) -> "Habits":
        return cls(np.array([0.0, share]), np.diag([SPEED_SPREAD**-2, SHARE_SPREAD**-2]), delay)


class Track:
    """One sweep's length covered, s, against seconds since its command, t.

    A read-back s_k was taken between t_k and t_k + w_k. Those at full speed v are fitted with

        s_k = c + v (1 + g) t_k + v b w_k

    by weighted least squares. g is the error of the speed, and b is how far into its interval the controller
    looks; both start from `habits`. Where the line cannot meet a read-back at any time in its interval, it is
    moved just enough, and those corrections are interpolated linearly. So late reports are averaged, and a
    motor that is seen to waver is followed. `resolution` is that of a read-back.
    """

    def __init__(self, course: Course, read_backs: np.ndarray, resolution: float, habits: Habits) -> None:
        self._course = course
        places = read_backs[:, 2]
        at_speed = (places >= course.ramp) & (places <= course.length - course.ramp)
        earliest, latest, self._places = read_backs[at_speed].T
        self.habits = habits
        """Including what this sweep has shown."""
        self._speed = course.speed * (1 + habits.mean[0])
        self._intercept = -self._speed * (habits.delay + course.ramp_time / 2)
        self._times = np.zeros(1)
        self._corrections = np.zeros(1)
        if len(earliest):
            self._fit(earliest, latest - earliest, resolution)
            least = self._places - self._line(latest) - resolution
            most = self._places - self._line(earliest) + resolution
            self._corrections = np.clip(0, least, most)

    def _fit(self, earliest: np.ndarray, width: np.ndarray, resolution: float) -> None:
        speed = self._course.speed
        before = self.habits
        weights = 1 / ((speed * width / WIDTHS_PER_SIGMA) ** 2 + resolution**2)
        terms = speed * np.stack([earliest, width], axis=1)
        ahead = self._places - speed * earliest
        # Taking out the means takes out c.
        centred = terms - np.average(terms, axis=0, weights=weights)
        precision = before.precision + (centred.T * weights) @ centred
        mean = np.linalg.solve(precision, before.precision @ before.mean + (centred.T * weights) @ ahead)
        share = np.clip(mean[1], 0, 1)
        self._times = earliest + share * width
        self._speed = speed * (1 + mean[0])
        self._intercept = float(np.average(self._places - self._speed * self._times, weights=weights))
        delay = -self._intercept / self._speed - self._course.ramp_time / 2
        self.habits = Habits(mean, precision, delay)

    def _line(self, seconds: np.ndarray) -> np.ndarray:
        return self._intercept + self._speed * seconds

    def covered(self, seconds: np.ndarray) -> np.ndarray:
        return self._line(seconds) + np.interp(seconds, self._times, self._corrections)

    def due(self, length: float) -> float:
        """When the stage should have covered `length`, if it goes on as it was last seen."""
        speed = max(self._speed, SLOWEST * self._course.speed)
        last = self._times[-1:]
        return float(last[0] + (length - self.covered(last)[0]) / speed)

    @property
    def is_witnessed(self) -> bool:
        """Whether there are enough read-backs, and spread widely enough, to show a steady sweep."""
        course = self._course
        marks = np.sort([course.ramp, *self._places, course.length - course.ramp])
        return len(self._places) >= 2 and np.diff(marks).max() <= LONGEST_GAP * np.ptp(marks)
