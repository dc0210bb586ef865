"""A board that prints one reading for each query, with the habits of real ones."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...sim.sensor import Sensor
from ..parts.port import NO_TERMINALS, EmulatedPort
from ..parts.timing import SerialWire

OVERFLOW = "+9.9E37"
"""What SCPI meters print for an overload."""


class LineMeter(EmulatedPort):
    """Prints a banner first, sends each reply in two pieces, and ends lines in every way there is."""

    def __init__(self, sensor: Sensor, settings: dict[str, Any], use_socket: bool = NO_TERMINALS) -> None:
        super().__init__(use_socket, SerialWire(sensor.bench, settings.get("baud", 9600)))
        self._sensor = sensor
        self._settings = settings
        self._endings = itertools.cycle([b"\r\n", b"\n", b"\r", b"\n\r"])
        self._booted = False

    def receive(self, data: bytes) -> None:
        if self._settings.get("terminator") == "":
            query = self._settings["query"].encode()
            data = data.replace(query, query + b"\n")
        super().receive(data)

    def line(self, text: str) -> None:
        if not self._booted:
            self._booted = True
            self.send(b"Emulated line meter 1.0 ready\r\n")
        if text != self._settings["query"].strip("\r\n"):
            return
        gain = 1.0
        if limit := self._settings.get("overload"):
            # The fully lit object reads half of the range.
            gain = limit / 2 / self._sensor.full_scale
        other_columns = [0.0] * (self._settings.get("column") or 0)
        values = other_columns + (self._sensor.read(after=self.in_transit) * gain).tolist()
        reply = ",".join(OVERFLOW if math.isinf(value) else repr(value) for value in values).encode()
        self.send(reply[:3])
        self.send(reply[3:] + next(self._endings))


@contextmanager
def connect(settings: dict[str, Any], sensor: Sensor) -> Iterator[dict[str, Any]]:
    with LineMeter(sensor, settings) as meter:
        yield {"port": meter.port, "backend": meter}
