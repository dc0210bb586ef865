"""Ending a plan in good order on Ctrl-C or SIGTERM."""

import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Any, cast

from bluesky import Msg
from bluesky.utils import RequestAbort

PATIENCE = 5.0
"""Seconds that clean-up is given before a second signal ends the process."""
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]
_MEASURING = {"checkpoint", "set", "prepare", "kickoff", "complete", "trigger", "create", "sleep"}


class Interruption:
    """Turns a signal into an abort at the plan's next step, so that the plan's own clean-up runs.

    `hurry` is called at once, to end any long wait that is in hand.
    """

    def __init__(self, hurry: Callable[[], None]) -> None:
        self.reason = ""
        self._hurry, self._since = hurry, 0.0

    @contextmanager
    def listening(self) -> Iterator[None]:
        # A signal that is ignored, as nohup ignores SIGHUP, stays ignored.
        main = threading.current_thread() is threading.main_thread()
        heeded = [number for number in _SIGNALS if main and signal.getsignal(number) is not signal.SIG_IGN]
        before = {number: signal.signal(number, self._signalled) for number in heeded}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _signalled(self, number: int, frame: object) -> None:
        if not self.reason:
            name = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
            self.reason = f"interrupted by {name}"
            self._since = time.monotonic()
            self._hurry()
        elif time.monotonic() - self._since > PATIENCE:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def guard(self, plan: Generator[Msg, Any, Any]) -> Generator[Msg, Any, Any]:
        value: Any = None
        advance, aborted = plan.send, False
        while True:
            try:
                message = advance(cast(Any, value))
            except StopIteration as end:
                return end.value
            if self.reason and not aborted and message.command in _MEASURING:
                advance, value, aborted = plan.throw, RequestAbort(self.reason), True
                continue
            try:
                advance, value = plan.send, (yield message)
            except Exception as error:
                advance, value = plan.throw, error
