"""Time as devices see it: real, or virtual so that a rehearsal does not wait."""

import threading
import time
from collections.abc import Callable

from ...masks.waiting import TURN

# Seconds. An event wakes up to 16 ms late on Windows, so a wait on one stops this much short.
_EVENT_MARGIN = 0.02
# Seconds. With this little left, a wait on the event would be too short to be worth making.
_PLAIN_SLEEP = 0.03


class Chore:
    """Work that a clock repeats beside whatever else goes on, until it is stopped or fails."""

    def __init__(self, work: Callable[[], None], interval: float, due: float) -> None:
        self.due = due
        self.stopped = threading.Event()
        self.error: Exception | None = None
        """What ended it, for its owner to raise."""
        self._work = work
        self._interval = interval
        self._busy = threading.Lock()

    def do(self, now: float) -> None:
        self.due = now + self._interval
        with self._busy:
            if self.stopped.is_set():
                return
            try:
                self._work()
            except Exception as error:
                self.error = error
                self.stopped.set()

    def finish(self) -> None:
        """Stop, and wait for the work in hand."""
        self.stopped.set()
        with self._busy:
            pass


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

    @property
    def is_driven(self) -> bool:
        """For emulators: whether others move the clock on, so that a motion must wait and not push it."""
        return False

    def repeat(self, work: Callable[[], None], interval: float) -> Chore:
        """Begin `work` every `interval` seconds from now, and never sooner."""
        chore = Chore(work, interval, self.now() + interval)

        def keep_on() -> None:
            while not chore.stopped.is_set():
                self.sleep(chore.due - self.now(), chore.stopped)
                chore.do(self.now())

        threading.Thread(target=keep_on, daemon=True).start()
        return chore


class VirtualClock(Clock):
    """Time that passes only when a device waits."""

    def __init__(self) -> None:
        self._epoch = time.time()
        self.elapsed = 0.0
        self._chores: list[Chore] = []
        self._doing_chores = threading.Lock()

    def now(self) -> float:
        return self._epoch + self.elapsed

    def sleep(self, seconds: float, cancel: threading.Event) -> None:
        # The waits of a chore itself only move the clock on.
        if not (seconds and self.is_driven and self._doing_chores.acquire(blocking=False)):
            self.elapsed += seconds
            return
        try:
            self._do_chores(self.elapsed + seconds)
        finally:
            self._doing_chores.release()

    def _running(self) -> list[Chore]:
        return [chore for chore in self._chores if not chore.stopped.is_set()]

    @property
    def is_driven(self) -> bool:
        return bool(self._chores and self._running())

    def _do_chores(self, end: float) -> None:
        """Do each chore that falls due by `end` at its own time. It runs beside the wait, adding none."""
        for chore in self._chores:
            while chore.due <= end and not chore.stopped.is_set():
                self.elapsed = chore.due
                chore.do(chore.due)
        self.elapsed = end

    def repeat(self, work: Callable[[], None], interval: float) -> Chore:
        chore = Chore(work, interval, self.elapsed + interval)
        self._chores = [*self._running(), chore]
        return chore
