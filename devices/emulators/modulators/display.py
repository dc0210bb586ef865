"""A panel on a video cable, in place of the window: it changes at frame boundaries, some frames late."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ....masks import InstrumentError
from ...sim.bench import Bench
from ..parts.pixels import Pixels

WHITE = 255
# Times since the epoch are good to a microsecond only. These two keep rounding from moving a frame.
SLACK_SECONDS = 1e-6
SLACK_FRAMES = 1e-3
POLL_SECONDS = 0.005


class Screen:
    """A frame that is still on its way when `show` returns reaches the bench during the next `show`.

    Settling, the response curve and the black level belong to the bench.
    """

    def __init__(self, bench: Bench, size: tuple[int, int], rate: float = 60.0, latency: int = 2) -> None:
        self.bench = bench
        self.size = size
        self.rate = rate
        self.latency = latency
        self.silent = False
        self.vsync = True
        self.frame = np.zeros(size, np.uint8)
        """What the panel shows."""
        self._pixels = Pixels(bench, size)
        self._plugged = True
        self._zero = bench.clock.now()
        self._cable: list[tuple[float, np.ndarray]] = []
        """Frames on their way, each with the time at which it reaches the panel."""

    def unplug(self) -> None:
        self._plugged = False

    def open(self, request: dict[str, Any], wait: Callable[[float], None], timeout: float) -> dict[str, Any]:
        self._wait = wait
        self._timeout = timeout
        self._answer()
        swap = 1 / self.rate if self.vsync else 0.0
        return {"name": "emulated", "size": self.size, "rate": round(self.rate), "swap": swap, "notices": []}

    def show(self, origin: tuple[int, int], pixels: np.ndarray, hold: float) -> None:
        self._answer()
        top, left = origin
        rows, cols = pixels.shape
        # The real window gets bare bytes, so any type but uint8 must fail here too.
        received = np.frombuffer(pixels.tobytes(), np.uint8).reshape(rows, cols)
        frame = np.zeros(self.size, np.uint8)
        frame[top : top + rows, left : left + cols] = received
        now = self._now()
        boundary = (math.floor(now * self.rate + SLACK_FRAMES) + 1) / self.rate
        self._cable.append((boundary + self.latency / self.rate, frame))
        swapped = boundary if self.vsync else now
        end = swapped + hold
        while self._cable and self._cable[0][0] <= end + SLACK_SECONDS:
            self._wait_until(self._cable[0][0])
            _, self.frame = self._cable.pop(0)
            cells = self._pixels.cells(self.frame[self._pixels.window])
            self.bench.show(self._pixels.patterns([cells], WHITE))
        self._wait_until(end)

    def _wait_until(self, moment: float) -> None:
        self._wait(max(0.0, moment - self._now()))

    def close(self) -> None:
        self._cable.clear()

    def _now(self) -> float:
        return self.bench.clock.now() - self._zero

    def _answer(self) -> None:
        if not self._plugged:
            raise InstrumentError("screen 'emulated' has been unplugged.")
        end = time.monotonic() + self._timeout
        while self.silent:
            self._wait(0)
            if time.monotonic() > end:
                raise InstrumentError(f"the window did not answer in {self._timeout:g} s.")
            time.sleep(POLL_SECONDS)


@contextmanager
def connect(settings: dict[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    rate = settings.get("refresh_rate", 60.0)
    latency = settings.get("latency", 2)
    yield {"backend": Screen(bench, tuple(settings["resolution"]), rate, latency)}
