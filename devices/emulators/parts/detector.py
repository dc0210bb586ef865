"""A serial detector with a trigger input."""

import threading
from typing import Self

import numpy as np

from ...sim.sensor import Sensor
from .port import EmulatedPort
from .timing import SerialWire

COMMANDS_KEPT = 100


class WiredDetector(EmulatedPort):
    """A subclass answers commands in `line` and bursts of triggers in `triggered`, one at a time."""

    def __init__(self, sensor: Sensor, baud: int) -> None:
        super().__init__(wire=SerialWire(sensor.bench, baud))
        self.sensor = sensor
        self.heard: list[str] = []
        """The latest commands."""
        self._turn = threading.Condition()

    def triggered(self, readings: np.ndarray) -> None:
        """Act on a burst of triggers, whose readings have shape (count, channels)."""

    def note(self, command: str) -> None:
        self.heard = [*self.heard, command][-COMMANDS_KEPT:]

    def integrate(self, seconds: float) -> np.ndarray:
        """The light from now on, as a share of the fully lit object's. The time passes on the bench."""
        light = self.sensor.read(seconds, self.in_transit) / self.sensor.full_scale
        self.sensor.bench.clock.sleep(seconds, self._stopped)
        return light

    def receive(self, data: bytes) -> None:
        with self._turn:
            super().receive(data)
            self._turn.notify_all()

    def _listen(self, readings: np.ndarray) -> None:
        with self._turn:
            self.triggered(readings / self.sensor.full_scale)

    def __enter__(self) -> Self:
        self.sensor.listeners.append(self._listen)
        return super().__enter__()

    def __exit__(self, *error: object) -> None:
        self.sensor.listeners.remove(self._listen)
        super().__exit__(*error)
