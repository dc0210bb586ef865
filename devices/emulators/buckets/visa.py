"""A stand-in for pyvisa, with one instrument behind it: a SCPI meter, or one that also has RS-232."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from ...sim.sensor import Sensor
from ..parts.detector import WiredDetector
from ..parts.timing import spend

# Status codes of the VISA standard.
TIMED_OUT = 0xBFFF0015
NOT_FOUND = 0xBFFF0011
LOST = 0xBFFF00A6

AVERAGES = "SENS:AVER:COUN"
PM100_LIMITS = {"SENS:CORR:WAV": (400, 1100), AVERAGES: (1, 32767)}
SECONDS_PER_AVERAGE = 0.003
"""From the PM100's manual."""
DEFAULT_RANGE = 0.002
"""A choice, for settings with no `overload`. The fully lit object reads half of the range."""
OVERFLOW = "9.9E37"


class VisaIOError(Exception):
    def __init__(self, status: int) -> None:
        super().__init__(f"VISA status {status:#X}")
        self.error_code = status - 2**32


class Resource:
    """The module, its resource manager and the resource in one. A subclass acts on messages in `hear`."""

    def __init__(self, address: str) -> None:
        self._address = address
        self.silent = False
        self.timeout = 2000.0
        self.output: deque[bytes] = deque()
        """The replies that wait to be read."""
        self.empty_reads = 0
        self._plugged = True

    def hear(self, message: bytes) -> None:
        """Act on one message."""

    def read_nothing(self) -> None:
        """Take note of a read for which there is no reply."""
        self.empty_reads += 1

    def unplug(self) -> None:
        self._plugged = False

    def ResourceManager(self, library: str = "") -> Self:
        return self

    def open_resource(self, resource: str, **attributes: Any) -> Self:
        if not self._plugged or resource != self._address:
            raise VisaIOError(NOT_FOUND)
        return self

    def clear(self) -> None:
        self.output.clear()

    def close(self) -> None:
        """The instrument does not notice."""

    def write_raw(self, message: bytes) -> None:
        if not self._plugged:
            raise VisaIOError(LOST)
        if not self.silent:
            self.hear(message)

    def read_raw(self) -> bytes:
        if not self._plugged:
            raise VisaIOError(LOST)
        if self.silent:
            raise VisaIOError(TIMED_OUT)
        if not self.output:
            self.read_nothing()
            raise VisaIOError(TIMED_OUT)
        return self.output.popleft()


class GpibConnector(Resource):
    """The second connector of an instrument, which hands it each line and puts its replies in `output`."""

    def __init__(self, address: str, instrument: WiredDetector, device_clear: bytes = b"") -> None:
        super().__init__(address)
        self.instrument = instrument
        self._device_clear = device_clear

    def hear(self, message: bytes) -> None:
        # LF ends a message on the bus, where the serial side takes CR.
        self.instrument.receive(message.replace(b"\r", b"").replace(b"\n", b"\r"))

    def clear(self) -> None:
        super().clear()
        self.instrument.receive(self._device_clear)


class ScpiMeter(Resource):
    """The meter that the settings describe, with the query errors of IEEE 488.2.

    It takes their `setup` as valid, except that it has the limits of a PM100 with a silicon head.
    """

    def __init__(self, sensor: Sensor, settings: dict[str, Any]) -> None:
        super().__init__(settings["resource"])
        self._sensor = sensor
        self._settings = settings
        self._state = {AVERAGES: 1.0}
        self._errors: list[str] = []

    def hear(self, message: bytes) -> None:
        if self.output:
            self.output.clear()
            self._errors.append('-410,"Query INTERRUPTED"')
        reply = self.answer(message.decode().strip())
        if reply is not None:
            self.output.append(f"{reply}\n".encode())

    def read_nothing(self) -> None:
        super().read_nothing()
        self._errors.append('-420,"Query UNTERMINATED"')

    def _measure(self) -> str:
        gain = (self._settings["overload"] or DEFAULT_RANGE) / 2 / self._sensor.full_scale
        other_columns = [0.0] * (self._settings["column"] or 0)
        seconds = self._state[AVERAGES] * SECONDS_PER_AVERAGE
        values = other_columns + list(self._sensor.read(after=seconds / 2) * gain)
        spend(self._sensor.bench, seconds)
        return ",".join(OVERFLOW if np.isinf(value) else f"{value:.8E}" for value in values)

    def answer(self, command: str) -> str | None:
        settings = self._settings
        header, _, value = command.upper().partition(" ")
        if command == settings["query"].strip():
            return self._measure()
        if header == "*IDN?":
            return f"Emulated,{settings['model'] or 'SCPI meter'},0,1.0"
        if command == settings["error_query"]:
            return self._errors.pop(0) if self._errors else '+0,"No error"'
        if header == "*CLS":
            self._errors.clear()
        elif header in PM100_LIMITS and value.replace(".", "", 1).isdigit():
            low, high = PM100_LIMITS[header]
            if low <= float(value) <= high:
                self._state[header] = float(value)
            else:
                self._errors.append('-222,"Data out of range"')
        elif command not in settings["setup"]:
            self._errors.append('-113,"Undefined header"')
        elif header.endswith("?"):
            return "1"
        return None


@contextmanager
def connect(settings: dict[str, Any], sensor: Sensor) -> Iterator[dict[str, Any]]:
    yield {"backend": ScpiMeter(sensor, settings)}
