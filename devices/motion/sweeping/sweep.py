"""One row's sweep while it is under way: its read-backs, and the track that they give."""

import numpy as np

from ....masks.scans.rows import Row
from .course import Course
from .track import Habits, ReadBack, Track


class Sweep:
    """`ends` and `targets` are stage positions (x, y): the start and the end, and one for each exposure.

    Times are on the stage's clock. `resolution` is that of a read-back.
    """

    def __init__(
        self,
        row: Row,
        course: Course,
        ends: np.ndarray,
        targets: np.ndarray,
        resolution: float,
        habits: Habits,
    ) -> None:
        self.row = row
        self.course = course
        self.start, self.end = ends
        self.targets = targets
        self.origin = self.start
        """Where the stage read that it was before it set off."""
        self.launched = 0.0
        """When it was told to."""
        self.read_backs: list[ReadBack] = []
        """Of x. Another thread adds to the list, or replaces it."""
        self._heading = np.sign(self.end[0] - self.start[0])
        self._resolution = resolution
        self._habits = habits
        self._fitted: tuple[int, Track] | None = None

    def _along(self, x: np.ndarray) -> np.ndarray:
        return (x - self.start[0]) * self._heading

    @property
    def track(self) -> Track:
        """From the read-backs so far."""
        seen = self.read_backs[:]
        if self._fitted is None or self._fitted[0] != len(seen):
            table = np.array(seen).reshape(-1, 3)
            table[:, :2] -= self.launched
            table[:, 2] = self._along(table[:, 2])
            self._fitted = (len(seen), Track(self.course, table, self._resolution, self._habits))
        return self._fitted[1]

    def due(self, index: int) -> float:
        """When to ask for an exposure's reading, for the middle of its light to fall on its position."""
        target = self.targets[self.row.index == index][0]
        return self.launched + self.track.due(float(self._along(target[0]))) - self.row.lead

    def slows(self) -> float:
        """When the stretch at full speed ends."""
        return self.launched + self.track.due(self.course.length - self.course.ramp)

    def places(self, times: np.ndarray) -> np.ndarray:
        """The stage's positions (count, 2) at times within that stretch."""
        x = self.start[0] + self._heading * self.track.covered(times - self.launched)
        return np.stack([x, np.full(len(x), self.origin[1])], axis=1)
