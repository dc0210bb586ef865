"""Motor records and a detector, as an IOC serves them."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np
from caproto import AlarmSeverity, AlarmStatus, ChannelData, ChannelDouble, ChannelType

from ...sim.bench import Bench
from ...sim.sensor import Sensor
from ..parts.plate import Plate
from .loopback import LoopbackIoc

_FIELDS = "RBV OFF DIR FOFF SET VELO ACCL EGU MOVN DMOV HLS LLS HLM LLM TDIR STOP HOMF HOMR VAL"


class _Field(ChannelDouble):
    """A PV that calls `on_read` before a client's read, and `on_write` after a client's write."""

    def __init__(self, ioc: LoopbackIoc, value: Any = 0.0, **options: Any) -> None:
        super().__init__(value=value, **options)
        self._ioc = ioc
        self.on_read: Callable[[], Awaitable[None]] | None = None
        self.on_write: Callable[[], Awaitable[None]] | None = None

    async def _heard(self) -> None:
        while self._ioc.silent:
            await asyncio.sleep(0.02)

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


class Motor:
    """One motor record. A move that would cross `obstacle` ends there, with no sign but the readback."""

    def __init__(self, ioc: "MotorIoc", record: str, speed: float, limits: tuple[float, float]) -> None:
        start = {"DMOV": 1.0, "VELO": speed, "LLM": limits[0], "HLM": limits[1]}
        self.fields = {name: _Field(ioc, start.get(name, 0.0)) for name in _FIELDS.split()}
        self.fields["VAL"] = _Field(ioc, lower_ctrl_limit=limits[0], upper_ctrl_limit=limits[1])
        self.fields["VAL"].on_write, self.fields["STOP"].on_write = self._go, self._stop
        ioc.pvs |= {f"{record}.{name}": field for name, field in self.fields.items()}
        self.position, self.targets = 0.0, list[float]()
        self.obstacle: float | None = None
        self._ioc, self.brake, self._one_move = ioc, threading.Event(), asyncio.Lock()

    async def _stop(self) -> None:
        self.brake.set()

    async def _post(self, **values: float) -> None:
        for name, value in values.items():
            await self.fields[name].write(value)

    async def _go(self) -> None:
        async with self._one_move:
            start, end, clock = self.position, float(self.fields["VAL"].value), self._ioc.bench.clock
            self.targets.append(end)
            if self.obstacle is not None and min(start, end) <= self.obstacle <= max(start, end):
                end = self.obstacle
            self.brake.clear()
            await self._post(TDIR=float(end > start), DMOV=0, MOVN=1)
            began, seconds = clock.now(), abs(end - start) / self.fields["VELO"].value
            await asyncio.to_thread(clock.sleep, seconds, self.brake)
            if seconds and self.brake.is_set():
                end = start + (end - start) * min(1, (clock.now() - began) / seconds)
            self.position = end
            self._ioc.follow(np.array([motor.position for motor in self._ioc.motors]))
            await self._post(RBV=end, MOVN=0, DMOV=1)


class MotorIoc(LoopbackIoc):
    """Motors, whose true positions go to `follow` after each move."""

    def __init__(self, bench: Bench, follow: Callable[[np.ndarray], None]) -> None:
        super().__init__()
        self.bench, self.follow, self.motors = bench, follow, list[Motor]()

    def unplug(self) -> None:
        for motor in self.motors:
            motor.brake.set()
        super().unplug()


class StageIoc(MotorIoc):
    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        self.plate = Plate(bench, settings)
        super().__init__(bench, self.plate.follow)
        self.motors = [
            Motor(self, settings[f"{axis}_motor"], settings["speed"], settings[f"{axis}_limits"] or (0, 0))
            for axis in "xy"
        ]


class AxisIoc(MotorIoc):
    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        super().__init__(bench, lambda places: bench.turn(places[0], settings["unit"]))
        self.motors = [Motor(self, settings["motor"], 30.0, (0, 0))]


class DetectorIoc(LoopbackIoc):
    """Reads the bench at each trigger, or at each read where there is no trigger PV."""

    def __init__(self, sensor: Sensor, settings: dict[str, Any]) -> None:
        super().__init__()
        self.invalid = False
        """While set, readings carry an INVALID alarm."""
        self._sensor, self._settings, self._abort = sensor, settings, threading.Event()
        self._reading = self.pvs[settings["pv"]] = _Field(self, [0.0] * sensor.channels)
        self._preset = _Field(self)
        if settings["exposure_pv"]:
            self.pvs[settings["exposure_pv"]] = self._preset
        if settings["trigger_pv"]:
            trigger = self.pvs[settings["trigger_pv"]] = _Field(self)
            trigger.on_write = self._count
        else:
            self._reading.on_read = self._sample

    def unplug(self) -> None:
        self._abort.set()
        super().unplug()

    async def _count(self) -> None:
        await self._sample()
        bench = self._sensor.bench
        await asyncio.to_thread(bench.clock.sleep, float(self._preset.value) or bench.exposure, self._abort)

    async def _sample(self) -> None:
        limit, full = self._settings["overload"], self._sensor.full_scale
        values = self._sensor.read(float(self._preset.value)) * (limit / 2 / full if limit else 1.0)
        status, severity = AlarmStatus.NO_ALARM, AlarmSeverity.NO_ALARM
        if self.invalid or np.isinf(values).any():
            status, severity = (
                AlarmStatus.READ if self.invalid else AlarmStatus.HWLIMIT,
                AlarmSeverity.INVALID_ALARM,
            )
        values = np.where(np.isinf(values), limit or 2 * full, values)
        await self._reading.write(values.tolist(), verify_value=False, status=status, severity=severity)


class ShutterIoc(LoopbackIoc):
    """One PV, whose value opens or closes the bench's shutter."""

    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        super().__init__()
        self.pvs[settings["pv"]] = _ShutterField(bench, settings)


class _ShutterField(ChannelData):
    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        self._bench, self._open = bench, settings["open"]
        self.data_type = ChannelType.STRING if isinstance(self._open, str) else ChannelType.DOUBLE
        super().__init__(value=settings["close"])

    async def verify_value(self, data: Any) -> Any:
        self._bench.shutter_open = bool(data == self._open)
        return data
