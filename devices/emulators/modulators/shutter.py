"""A shutter controller with one command for each state."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...core.clock import Clock
from ...sim.bench import Bench
from ..parts.port import EmulatedPort

HEARING_SECONDS = 1.0
"""Real time allowed for a command to arrive. It only keeps a lost command from hanging the scan."""


class ShutterController(EmulatedPort):
    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        super().__init__()
        self.bench = bench
        self._reply = settings["reply"]
        self._heard = b""
        opening = (settings["open"] + settings["terminator"]).encode("latin-1")
        closing = (settings["close"] + settings["terminator"]).encode("latin-1")
        self._commands = {opening: True, closing: False}
        self.moved = threading.Semaphore(0)

    def receive(self, data: bytes) -> None:
        self._heard += data
        if self._heard in self._commands:
            self.bench.shutter_open = self._commands[self._heard]
            self._heard = b""
            if self._reply:
                self.send(self._reply.encode() + b"\r\n")
            self.moved.release()


class _BladeClock(Clock):
    """A virtual delay takes no time, so the controller must be given the time to hear its command."""

    def __init__(self, controller: ShutterController) -> None:
        super().__init__()
        self._controller = controller

    def sleep(self, seconds: float, cancel: threading.Event) -> None:
        self._controller.moved.acquire(timeout=HEARING_SECONDS)
        self._controller.bench.clock.sleep(seconds, cancel)


@contextmanager
def connect(settings: dict[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    with ShutterController(bench, settings) as controller:
        yield {
            "port": controller.port,
            "backend": controller,
            "clock": _BladeClock(controller),
            "boot_time": 0.0,
        }
