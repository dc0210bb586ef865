"""Detectors that are read one exposure at a time, gathered into one event for each row."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from bluesky import Msg

from ..masks import InputError
from .foreign.family import acquires, detector_of
from .messages import Plan, ask
from .protocols import Clock
from .readout import Readout


class Column:
    """Stands for `device` in an event, with each of its numbers as an array of `length` readings."""

    parent = None

    def __init__(self, device: Any, keys: dict[str, Any], length: int) -> None:
        if any(entry.get("external") for entry in keys.values()):
            raise InputError(f"{device.name} writes a file of its own, so it cannot sweep. Use step_scan.")
        self.device = device
        self.name: str = device.name
        # Live tables take no arrays, but a hint is how storage finds the light among several keys.
        self.hints = {"fields": []} if self.name in keys else getattr(device, "hints", {})
        self.readings: list[dict[str, Any]] = []
        self._keys = {key: entry for key, entry in keys.items() if entry["dtype"] != "string"}
        self._length = length

    def describe(self) -> dict[str, Any]:
        return {
            key: entry | {"dtype": "array", "dtype_numpy": "<f8", "shape": [self._length, *entry["shape"]]}
            for key, entry in self._keys.items()
        }

    def read(self) -> dict[str, Any]:
        columns = {}
        for key, entry in self.describe().items():
            values = np.full(entry["shape"], np.nan)
            stamp = 0.0
            for number, reading in enumerate(self.readings):
                values[number] = reading[key]["value"]
                stamp = reading[key]["timestamp"]
            columns[key] = {"value": values, "timestamp": stamp}
        return columns

    def describe_configuration(self) -> Any:
        return getattr(self.device, "describe_configuration", dict)()

    def read_configuration(self) -> Any:
        return getattr(self.device, "read_configuration", dict)()


class RowReadout(Readout):
    """After `prepare`, its `devices` are columns, to which each `take` adds a reading."""

    def __init__(self, lights: Sequence[Any], exposure: float, length: int, clock: Clock) -> None:
        super().__init__(lights, (), exposure)
        self.uncertainty = 0.0
        """Seconds by which the time of the last reading's light may be off, either way."""
        self._length = length
        self._clock = clock

    def prepare(self) -> Plan:
        yield from super().prepare()
        columns = []
        for device in self.devices:
            keys = (yield from ask(device.describe)) or {}
            columns.append(Column(device, keys, self._length))
        self.devices = columns

    def keep_pace(self, seconds: float) -> None:
        """From here on, wait no longer than this for a signal to update, since the stage does not wait."""
        for watch in self._watches:
            watch.patience = seconds
            watch.stale = 0

    def clear(self) -> None:
        for column in self.devices:
            column.readings.clear()

    def take(self) -> Plan:
        """Add a reading. Returns when the bucket's light began and ended, on the stage's clock."""
        asked = self._clock.now()
        yield from self.expose()
        answered = self._clock.now()
        for column in self.devices:
            column.readings.append((yield Msg("read", column.device)))
        bucket = self.lights[0]
        if window := getattr(bucket, "light_window", None):
            offset = self._clock.now() - bucket.clock.now()
            return window[0] + offset, window[1] + offset
        return self._foreign_window(asked, answered)

    def _foreign_window(self, asked: float, answered: float) -> tuple[float, float]:
        """Another maker's detector tells only its timestamp, which counts if it falls within the reading."""
        bucket = self.lights[0]
        now = self._clock.now()
        ended = answered
        if stamp := self._stamp_of(bucket):
            stamp += now - time.time()
            if asked <= stamp <= now:
                ended = stamp
        if not (acquires(bucket) or detector_of(bucket)):
            # A signal that runs freely is taken for a sample of one instant.
            return ended, ended
        if self.timing.get(bucket.name) != "set":
            return asked, ended
        self.uncertainty = max(0.0, ended - asked - self._exposure) / 2
        middle = (asked + ended) / 2
        return middle - self._exposure / 2, middle + self._exposure / 2

    def _stamp_of(self, bucket: Any) -> float | None:
        for column in self.devices:
            # A reading that a pause has cut short is None.
            reading = column.readings[-1] or {}
            if bucket.name in reading:
                return reading[bucket.name]["timestamp"]
            if column.device is bucket and reading:
                return max(each["timestamp"] for each in reading.values())
        return None
