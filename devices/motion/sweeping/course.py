"""The path of a sweep along one row: a run-up, a stretch at constant speed, and a run-out as long."""

from typing import NamedTuple

import numpy as np

MAX_STRAY = 2.0
"""Cells by which a reading may miss its position before the row is taken again. A choice: it forgives a
computer that stalls for a reading or two, and leaves no gap that the other rows and tiles cannot fill."""
STEADY_TIME = 0.1
"""Seconds at full speed before the first position, for a servo to settle. A choice."""
LEAST_CRUISE = 0.8
"""Seconds at full speed in even the shortest row. It holds three of GRBL's five reports a second."""


class Course(NamedTuple):
    """Lengths are in the stage's units, along the sweep."""

    speed: float
    ramp_time: float
    """Seconds from rest to full speed."""
    ramp: float
    """The length at each end in which the plate may not be at full speed."""
    run_up: float
    """From the start to the first position, and from the last position to the end."""
    length: float
    """From start to end."""

    @classmethod
    def of(cls, cells: int, pitch: float, speed: float, ramp_time: float, backlash: float) -> "Course":
        """For a row of `cells` positions."""
        row = (cells - 1) * pitch
        ramp = max(speed * ramp_time / 2, backlash)
        # A reading is up to a cell long.
        for_strays = (MAX_STRAY + 0.5) * pitch
        steady = max(for_strays, STEADY_TIME * speed, (LEAST_CRUISE * speed - row) / 2)
        run_up = ramp + steady
        return cls(speed, ramp_time, ramp, run_up, row + 2 * run_up)

    @property
    def duration(self) -> float:
        """From rest to rest, in seconds."""
        return self.length / self.speed + self.ramp_time

    def ends(self, first: np.ndarray, last: np.ndarray, approach: int, backwards: bool) -> np.ndarray:
        """The start and the end (2, 2) of the sweep of a row from `first` to `last`, all as (x, y)."""
        run_up = np.array([approach * self.run_up, 0])
        ends = np.array([first - run_up, last + run_up])
        return ends[::-1] if backwards else ends

    def covered(self, seconds: np.ndarray) -> np.ndarray:
        """The length behind a stage that keeps to the course, at these times from its start."""

        def since_start(t: np.ndarray) -> np.ndarray:
            ramping = np.clip(t, 0, self.ramp_time)
            covered = np.maximum(t - self.ramp_time, 0)
            if self.ramp_time:
                covered = covered + ramping**2 / (2 * self.ramp_time)
            return self.speed * covered

        # Slowing down is a second, opposite start.
        return since_start(seconds) - since_start(seconds - self.length / self.speed)
