"""Time as devices see it: real, or virtual so that a rehearsal does not wait."""

import threading
import time


class Clock:
    """Real time, in seconds since the epoch."""

    def __init__(self) -> None:
        self._epoch = time.time() - time.perf_counter()

    def now(self) -> float:
        return self._epoch + time.perf_counter()

    def sleep(self, seconds: float, cancel: threading.Event) -> None:
        """Wait at least `seconds`, or until `cancel` is set."""
        end = self.now() + seconds
        while (left := end - self.now()) > 0 and not cancel.is_set():
            # An event wakes up to 16 ms late on Windows, so the last stretch is a plain sleep.
            cancel.wait(left - 0.02) if left > 0.03 else time.sleep(left)


class VirtualClock(Clock):
    """Time that passes only when a device waits."""

    def __init__(self) -> None:
        self._epoch, self.elapsed = time.time(), 0.0

    def now(self) -> float:
        return self._epoch + self.elapsed

    def sleep(self, seconds: float, cancel: threading.Event) -> None:
        self.elapsed += seconds
