"""A stand-in for pyvisa, with one SCPI meter behind it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from ...sim.sensor import Sensor

_TIMED_OUT, _NOT_FOUND, _LOST = 0xBFFF0015, 0xBFFF0011, 0xBFFF00A6
_PM100_LIMITS = {"SENS:CORR:WAV": (400, 1100), "SENS:AVER:COUN": (1, 32767)}


class VisaIOError(Exception):
    def __init__(self, status: int) -> None:
        super().__init__(f"VISA status {status:#X}")
        self.error_code = status - 2**32


class ScpiMeter:
    """The module, its resource manager and the resource in one.

    It is the meter that the settings describe, so it takes their `setup` as valid, except that it has
    the limits of a PM100 with a silicon head.
    """

    def __init__(self, sensor: Sensor, settings: dict[str, Any]) -> None:
        self._sensor, self._settings = sensor, settings
        self.silent, self.timeout, self._plugged = False, 2000.0, True
        self._errors: list[str] = []
        self._output: str | None = None

    def unplug(self) -> None:
        self._plugged = False

    def ResourceManager(self, library: str = "") -> Self:
        return self

    def open_resource(self, resource: str, **attributes: Any) -> Self:
        if not self._plugged or resource != self._settings["resource"]:
            raise VisaIOError(_NOT_FOUND)
        return self

    def close(self) -> None:
        self._output = None

    def write_raw(self, message: bytes) -> None:
        if not self._plugged:
            raise VisaIOError(_LOST)
        if not self.silent:
            if self._output is not None:
                self._errors.append('-410,"Query INTERRUPTED"')
            self._output = self.answer(message.decode().strip())

    def read_raw(self) -> bytes:
        output, self._output = self._output, None
        if output is None or self.silent or not self._plugged:
            raise VisaIOError(_TIMED_OUT if self._plugged else _LOST)
        return f"{output}\n".encode()

    def answer(self, command: str) -> str | None:
        settings, (header, _, value) = self._settings, command.upper().partition(" ")
        if command == settings["query"].strip():
            gain = (settings["overload"] or 0.002) / 2 / self._sensor.full_scale
            values = [0.0] * (settings["column"] or 0) + list(self._sensor.read() * gain)
            return ",".join("9.9E37" if np.isinf(value) else f"{value:.8E}" for value in values)
        if header == "*IDN?":
            return f"Emulated,{settings['model'] or 'SCPI meter'},0,1.0"
        if command == settings["error_query"]:
            return self._errors.pop(0) if self._errors else '+0,"No error"'
        if header == "*CLS":
            self._errors.clear()
        elif header in _PM100_LIMITS and value.replace(".", "", 1).isdigit():
            if not _PM100_LIMITS[header][0] <= float(value) <= _PM100_LIMITS[header][1]:
                self._errors.append('-222,"Data out of range"')
        elif command not in settings["setup"]:
            self._errors.append('-113,"Undefined header"')
        return None


@contextmanager
def connect(settings: dict[str, Any], sensor: Sensor) -> Iterator[dict[str, Any]]:
    yield {"backend": ScpiMeter(sensor, settings)}
