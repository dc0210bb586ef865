"""A sensor's light as the counts of pixels, frame by frame."""

import math
import threading

import numpy as np

from ...sim.sensor import Sensor

TOP = 2**16 - 1
OFFSET = 100
"""Counts in the dark, so that noise below zero is kept."""
FULLY_LIT = 50_000
"""Counts for the fully lit object, whatever the exposure. The rest is room for noise and drift."""


class Frames:
    """Exposes on request, or runs freely. It then gives finished frames first, and next the one in hand."""

    def __init__(self, sensor: Sensor, free_running: bool) -> None:
        self.sensor = sensor
        self.free_running = free_running
        self.depth = 1
        """The finished frames that it keeps."""
        self.exposure = 0.1
        self._plugged = True
        self._last = np.full(sensor.channels, float(OFFSET))
        self._began = sensor.bench.clock.now()
        """When the frame in hand began."""
        self._waiting = 0

    def unplug(self) -> None:
        self._plugged = False

    def answer(self) -> None:
        if not self._plugged:
            raise RuntimeError("No such device")

    def _catch_up(self) -> None:
        finished = max(0, math.floor((self.sensor.bench.clock.now() - self._began) / self.exposure))
        self._began += finished * self.exposure
        self._waiting = min(self._waiting + finished, self.depth)

    def clear(self) -> None:
        self._catch_up()
        self._waiting = 0

    def next(self) -> np.ndarray:
        """The counts of a pixel in each channel."""
        self.answer()
        bench = self.sensor.bench
        if self.free_running:
            self._catch_up()
        else:
            self._began = bench.clock.now()
        if self._waiting:
            self._waiting -= 1
            return self._digitised(self._last)
        light = self.sensor.read(self.exposure) / self.sensor.full_scale
        counts = np.minimum(OFFSET + FULLY_LIT * light, TOP)
        # The part of the frame that came before the pattern saw the light of the frame before.
        stale = np.clip((bench._since - self._began) / self.exposure, 0, 1)
        mixed = counts + stale * (self._last - counts)
        self._last = counts
        self._began += self.exposure
        bench.clock.sleep(max(0.0, self._began - bench.clock.now()), threading.Event())
        return self._digitised(mixed)

    def _digitised(self, counts: np.ndarray) -> np.ndarray:
        return np.rint(np.maximum(counts, 0))
