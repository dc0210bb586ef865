"""A clock as the outer axis of a scan."""

from typing import Self

from pydantic import model_validator

from ...masks import Series
from ...masks.errors import log
from ..core.positioner import Positioner, SeriesSettings

# Seconds. A scan that starts later than this earns a warning. A choice.
LATE = 1.0


class TimerSettings(SeriesSettings):
    @model_validator(mode="after")
    def _forwards(self) -> Self:
        times = [0, *self.points]
        if times != sorted(times):
            raise ValueError("the times of a series must rise from 0.")
        return self

    @property
    def series(self) -> Series:
        return Series("time", self.points, "s")


class Timer(Positioner[TimerSettings]):
    """Time as a series: a move waits until that many seconds after the start, and reads the true time.

    >>> timer = Timer(count=3, step=0.01)
    >>> timer.set(0.01).wait()
    >>> timer.read()["series"]["value"] >= 0.01
    True
    """

    Settings = TimerSettings
    origin: float | None = None
    """When the series began, in seconds since the epoch. By default, at the first move."""
    _warned = False

    def _open(self) -> str:
        return "the clock"

    def _go(self, position: float) -> float:
        if not self.origin:
            self.origin = self.clock.now()
        early = self.origin + position - self.clock.now()
        if early < -LATE and not self._warned:
            self._warned = True
            log.warning("The scan at %g s starts %.3g s late. The true times are stored.", position, -early)
        self.wait(max(0.0, early))
        # Rounding in times since the epoch must not make the scan seem early.
        return max(position, self.clock.now() - self.origin)
