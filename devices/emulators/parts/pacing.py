"""A DMD's trigger input, and the steady source of pulses that is wired to it."""

import math
from collections.abc import Callable

import numpy as np

from ...sim.bench import Bench


class TriggerInput:
    """A pulse comes every `period` seconds, or never if that is None. One that finds the DMD busy is lost."""

    def __init__(self, bench: Bench) -> None:
        self.period: float | None = None
        self.falling = False
        """Whether the DMD has been told to act on the falling edge."""
        self._bench = bench
        self._appear = np.zeros(0)
        """When each pattern in hand appears, on the bench's clock."""
        self._show: Callable[[int], None] | None = None

    def spacing(self, busy_us: int) -> float:
        """The seconds from one pattern to the next, if each keeps the DMD busy for so long."""
        assert self.period
        return math.ceil(round(busy_us / 1e6 / self.period, 9)) * self.period

    def start(self, count: int, busy_us: int, show: Callable[[int], None]) -> float:
        """Wait for `count` pulses, and return when the last pattern will end.

        `stop` calls `show` with the number of patterns that have appeared by then.
        """
        if self.period is None:
            return math.inf
        # The source runs freely. At worst, its last pulse has just gone by.
        first = self._bench.clock.now() + self.period
        self._appear = first + np.arange(count) * self.spacing(busy_us)
        self._show = show
        return float(self._appear[-1]) + busy_us / 1e6

    def stop(self) -> None:
        show = self._show
        self._show = None
        appeared = int(np.count_nonzero(self._appear <= self._bench.clock.now()))
        if show and appeared:
            show(appeared)
