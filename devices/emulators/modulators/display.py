"""A panel on a video cable, in place of the window: it changes at frame boundaries, some frames late."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ....masks import InstrumentError
from ...sim.bench import Bench


class Screen:
    """A frame that is still on its way when `show` returns reaches the bench during the next `show`.

    Settling, the response curve and the black level belong to the bench.
    """

    def __init__(self, bench: Bench, size: tuple[int, int], rate: float = 60.0, latency: int = 2) -> None:
        self.bench, self.size, self.rate, self.latency = bench, size, rate, latency
        self.silent, self.vsync = False, True
        self.frame = np.zeros(size, np.uint8)
        """What the panel shows."""
        self._plugged, self._zero = True, bench.clock.now()
        self._cable: list[tuple[float, np.ndarray]] = []

    def unplug(self) -> None:
        self._plugged = False

    def open(self, request: dict[str, Any], wait: Callable[[float], None], timeout: float) -> dict[str, Any]:
        self._wait, self._timeout = wait, timeout
        self._answer()
        swap = 1 / self.rate if self.vsync else 0.0
        return {"name": "emulated", "size": self.size, "rate": round(self.rate), "swap": swap, "notices": []}

    def show(self, origin: tuple[int, int], pixels: np.ndarray, hold: float) -> None:
        self._answer()
        (top, left), (rows, cols) = origin, pixels.shape
        frame = np.zeros(self.size, np.uint8)
        frame[top : top + rows, left : left + cols] = np.frombuffer(pixels.tobytes(), "u1").reshape(
            rows, cols
        )
        now = self._now()
        boundary = (math.floor(now * self.rate + 1e-3) + 1) / self.rate
        self._cable.append((boundary + self.latency / self.rate, frame))
        end = (boundary if self.vsync else now) + hold
        while self._cable and self._cable[0][0] <= end + 1e-6:
            self._wait(max(0.0, self._cable[0][0] - self._now()))
            self.frame = self._cable.pop(0)[1]
            self.bench.show(self.bench.from_pixels(self.frame[np.newaxis], 255))
        self._wait(max(0.0, end - self._now()))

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
            time.sleep(0.005)


@contextmanager
def connect(settings: dict[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    rate, latency = settings.get("refresh_rate", 60.0), settings.get("latency", 2)
    yield {"backend": Screen(bench, tuple(settings["resolution"]), rate, latency)}
