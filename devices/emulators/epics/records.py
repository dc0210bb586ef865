"""A detector and a shutter, as an IOC serves them."""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np
from caproto import AlarmSeverity, AlarmStatus, ChannelData, ChannelDouble, ChannelType

from ...sim.bench import Bench
from ...sim.sensor import Sensor
from .loopback import POLL_SECONDS, LoopbackIoc

NO_LIMITS = (0, 0)
"""A motor record takes equal limits to mean none."""
STAMP_STEP = 1e-5
"""The least seconds between timestamps, so that they differ on a computer with a coarse clock. A choice."""


class Field(ChannelDouble):
    """A PV that calls `on_read` before a client's read, and `on_write` after a client's write."""

    def __init__(self, ioc: LoopbackIoc, value: Any = 0.0, limits: tuple[float, float] = NO_LIMITS) -> None:
        super().__init__(value=value, lower_ctrl_limit=limits[0], upper_ctrl_limit=limits[1])
        self._ioc = ioc
        self.on_read: Callable[[], Awaitable[None]] | None = None
        self.on_write: Callable[[], Awaitable[None]] | None = None

    async def _heard(self) -> None:
        while self._ioc.silent:
            await asyncio.sleep(POLL_SECONDS)

    async def auth_read(self, *arguments: Any, **options: Any) -> Any:
        await self._heard()
        if self.on_read:
            await self.on_read()
        return await super().auth_read(*arguments, **options)

    async def auth_write(self, *arguments: Any, **options: Any) -> Any:
        await self._heard()
        result = await super().auth_write(*arguments, **options)
        if self.on_write:
            await self.on_write()
        return result


class DetectorIoc(LoopbackIoc):
    """Reads the bench at each trigger. With no trigger PV it runs freely, by default faster than any read."""

    def __init__(self, sensor: Sensor, settings: dict[str, Any]) -> None:
        super().__init__()
        self.invalid = False
        """While set, readings carry an INVALID alarm."""
        self.period = 0.0
        """Seconds on the bench's clock between the updates of a record that runs freely."""
        self.on_change = False
        """While set, the record is processed, and so stamped, only when its value has changed."""
        self.clock_error = 0.0
        """Seconds by which the IOC's clock is ahead of the computer's."""
        self._cycle = 0
        self._began_with = np.zeros(sensor.channels)
        """The light when the present period began."""
        self._stamp = 0.0
        self._sensor = sensor
        self._settings = settings
        self._abort = threading.Event()
        self._reading = self.pvs[settings["pv"]] = Field(self, [0.0] * sensor.channels)
        self._preset = Field(self)
        if settings["exposure_pv"]:
            self.pvs[settings["exposure_pv"]] = self._preset
        if settings["trigger_pv"]:
            trigger = self.pvs[settings["trigger_pv"]] = Field(self)
            trigger.on_write = self._count
        else:
            self._reading.on_read = self._run_freely

    def unplug(self) -> None:
        self._abort.set()
        super().unplug()

    async def _count(self) -> None:
        bench = self._sensor.bench
        seconds = float(self._preset.value) or bench.exposure
        await self._publish(self._sensor.read(seconds))
        await asyncio.to_thread(bench.clock.sleep, seconds, self._abort)

    def _light(self) -> np.ndarray:
        return self._sensor.read(float(self._preset.value))

    async def _run_freely(self) -> None:
        """Catch up with the clock. A periodic record publishes the mean light of the period just ended."""
        if not self.period:
            await self._publish(self._light())
            return
        cycle = int(self._sensor.bench.clock.now() // self.period)
        if cycle == self._cycle:
            return
        light = self._light()
        if cycle > self._cycle + 1:
            self._began_with = light
        await self._publish((self._began_with + light) / 2)
        self._cycle = cycle
        self._began_with = light

    async def _publish(self, values: np.ndarray) -> None:
        limit = self._settings["overload"]
        full = self._sensor.full_scale
        if limit:
            # The fully lit object reads half of the range.
            values = values * (limit / 2 / full)
        status = AlarmStatus.NO_ALARM
        severity = AlarmSeverity.INVALID_ALARM
        if self.invalid:
            status = AlarmStatus.READ
        elif np.isinf(values).any():
            status = AlarmStatus.HWLIMIT
        else:
            severity = AlarmSeverity.NO_ALARM
        values = np.where(np.isinf(values), limit or 2 * full, values)
        if self.on_change and np.array_equal(values, np.ravel(self._reading.value)):
            return
        self._stamp = max(time.time(), self._stamp + STAMP_STEP)
        await self._reading.write(
            values.tolist(),
            verify_value=False,
            status=status,
            severity=severity,
            timestamp=self._stamp + self.clock_error,
        )


class ShutterIoc(LoopbackIoc):
    """One PV, whose value opens or closes the bench's shutter."""

    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        super().__init__()
        self.pvs[settings["pv"]] = _ShutterField(bench, settings)


class _ShutterField(ChannelData):
    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        self._bench = bench
        self._open = settings["open"]
        self.data_type = ChannelType.STRING if isinstance(self._open, str) else ChannelType.DOUBLE
        super().__init__(value=settings["close"])

    async def verify_value(self, data: Any) -> Any:
        self._bench.shutter_open = bool(data == self._open)
        return data
