"""A shutter controller with one command for each state."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...core.clock import Clock
from ...sim.bench import Bench
from ..parts.port import EmulatedPort


class ShutterController(EmulatedPort):
    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        super().__init__()
        self.bench, self._reply, self._heard = bench, settings["reply"], b""
        self._commands = {
            (settings[key] + settings["terminator"]).encode("latin-1"): key == "open"
            for key in ("open", "close")
        }
        self.moved = threading.Semaphore(0)

    def receive(self, data: bytes) -> None:
        self._heard += data
        if self._heard in self._commands:
            self.bench.shutter_open, self._heard = self._commands[self._heard], b""
            if self._reply:
                self.send(self._reply.encode() + b"\r\n")
            self.moved.release()


class _BladeClock(Clock):
    """A virtual delay takes no time, so the controller must be given the time to hear its command."""

    def __init__(self, controller: ShutterController) -> None:
        super().__init__()
        self._controller = controller

    def sleep(self, seconds: float, cancel: threading.Event) -> None:
        self._controller.moved.acquire(timeout=1)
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
