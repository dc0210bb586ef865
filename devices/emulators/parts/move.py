"""A motor's move, as a function of the bench's clock."""

from typing import NamedTuple

import numpy as np


class Move(NamedTuple):
    """Straight from rest to rest, with an even ramp of `ramp` seconds at each end. It peaks at `speed`."""

    start: np.ndarray
    end: np.ndarray
    began: float
    speed: float
    ramp: float

    @property
    def _length(self) -> float:
        return float(np.linalg.norm(self.end - self.start))

    @property
    def ends(self) -> float:
        if not self._length:
            return self.began
        # Each ramp goes at half of the speed on average.
        return self.began + self._length / self.speed + self.ramp

    def at(self, times: np.ndarray) -> np.ndarray:
        """The positions (count, axes) at these times."""
        if not self._length:
            return np.tile(self.end, (len(times), 1))
        since = np.clip(times, self.began, self.ends) - self.began
        left = self.ends - self.began - since
        gone = self.speed * (since - self.ramp / 2)
        if self.ramp:
            half_acceleration = self.speed / self.ramp / 2
            gone = np.where(since < self.ramp, half_acceleration * since**2, gone)
            gone = np.where(left < self.ramp, self._length - half_acceleration * left**2, gone)
        return self.start + np.outer(gone / self._length, self.end - self.start)
