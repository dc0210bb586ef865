"""Detectors that are read one exposure at a time, gathered into one event for each row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bluesky import Msg

from ..masks import InputError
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
        self.hints = getattr(device, "hints", {})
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
        # Another maker's detector does not say, so the exposure is put in the middle.
        self.uncertainty = max(0.0, answered - asked - self._exposure) / 2
        middle = (asked + answered) / 2
        return middle - self._exposure / 2, middle + self._exposure / 2
