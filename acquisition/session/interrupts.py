"""Ending a plan in good order on Ctrl-C, SIGTERM or a closed console."""

import signal
import time
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from typing import Any

from bluesky import Msg
from bluesky.utils import RequestAbort

from .console import ENDINGS, handling

PATIENCE = 5.0
"""Seconds that clean-up is given before a second signal ends the process. A choice."""
_MEASURING = {"checkpoint", "set", "prepare", "kickoff", "complete", "trigger", "create", "sleep"}
"""The commands at which a plan may be aborted. The others belong to clean-up, or to an event in hand."""


class Interruption:
    """Turns a signal into an abort at the plan's next step, so that the plan's own clean-up runs.

    `hurry` is called at once, to end any long wait that is in hand.
    """

    def __init__(self, hurry: Callable[[], None]) -> None:
        self.reason = ""
        self._hurry = hurry
        self._since = 0.0

    def listening(self) -> AbstractContextManager[None]:
        return handling([signal.SIGINT, *ENDINGS], self._signalled)

    def abort(self, reason: str) -> None:
        """End the plan at its next step. Safe to call from any thread."""
        if not self.reason:
            self.reason = reason
            self._since = time.monotonic()
            self._hurry()

    def _signalled(self, number: int, frame: object) -> None:
        if not self.reason:
            name = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
            self.abort(f"interrupted by {name}")
        elif time.monotonic() - self._since > PATIENCE:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def guard(self, plan: Generator[Msg, Any, Any]) -> Generator[Msg, Any, Any]:
        """Pass on the plan's messages and their answers, and throw one abort into it after a signal."""
        advance: Callable[[Any], Msg] = plan.send
        answer: Any = None
        aborted = False
        while True:
            try:
                message = advance(answer)
            except StopIteration as end:
                return end.value
            if self.reason and not aborted and message.command in _MEASURING:
                aborted = True
                answer = RequestAbort(self.reason)
                advance = plan.throw
                continue
            try:
                answer = yield message
                advance = plan.send
            except Exception as error:
                answer = error
                advance = plan.throw
