"""Time as devices see it: real, or virtual so that a rehearsal does not wait."""

import threading
import time

from ...masks.waiting import TURN

# Seconds. An event wakes up to 16 ms late on Windows, so a wait on one stops this much short.
_EVENT_MARGIN = 0.02
# Seconds. With this little left, a wait on the event would be too short to be worth making.
_PLAIN_SLEEP = 0.03


class Clock:
    """Real time, in seconds since the epoch."""

    def __init__(self) -> None:
        # The performance counter is finer than the wall clock, and is never set back.
        self._epoch = time.time() - time.perf_counter()

    def now(self) -> float:
        return self._epoch + time.perf_counter()

    def sleep(self, seconds: float, cancel: threading.Event) -> None:
        """Wait at least `seconds`, or until `cancel` is set."""
        end = self.now() + seconds
        while (left := end - self.now()) > 0 and not cancel.is_set():
            if left > _PLAIN_SLEEP:
                cancel.wait(min(TURN, left - _EVENT_MARGIN))
            else:
                time.sleep(left)


class VirtualClock(Clock):
    """Time that passes only when a device waits."""

    def __init__(self) -> None:
        self._epoch = time.time()
        self.elapsed = 0.0

    def now(self) -> float:
        return self._epoch + self.elapsed

    def sleep(self, seconds: float, cancel: threading.Event) -> None:
        self.elapsed += seconds
