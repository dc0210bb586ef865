"""Motor records and a detector, as an IOC serves them."""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np
from caproto import AlarmSeverity, AlarmStatus, ChannelData, ChannelDouble, ChannelType

from ...sim.bench import Bench
from ...sim.sensor import Sensor
from ..parts.move import Move
from ..parts.plate import Plate
from .loopback import POLL_SECONDS, LoopbackIoc

NO_LIMITS = (0, 0)
"""A motor record takes equal limits to mean none."""
AXIS_SPEED = 30.0
"""Units a second of a series' motor. A choice, since the experiment file gives none."""
READBACK_PERIOD = 0.1
"""Seconds between the updates of a moving motor's readback, as controllers are usually polled."""
CLOCK_POLL = 0.005
"""Seconds between looks at a virtual clock that something else moves on. A choice."""
STAMP_STEP = 1e-5
"""The least seconds between timestamps, so that they differ on a computer with a coarse clock. A choice."""
_FIELDS = "RBV OFF DIR FOFF SET VELO ACCL EGU MOVN DMOV HLS LLS HLM LLM TDIR STOP HOMF HOMR VAL"


class _Field(ChannelDouble):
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


class Motor:
    """One motor record. A move that would cross `obstacle` ends there, with no sign but the readback."""

    def __init__(
        self, ioc: "MotorIoc", record: str, speed: float, limits: tuple[float, float], ramp: float = 0.0
    ) -> None:
        start = {"DMOV": 1.0, "VELO": speed, "ACCL": ramp, "LLM": limits[0], "HLM": limits[1]}
        self.fields = {name: _Field(ioc, start.get(name, 0.0)) for name in _FIELDS.split()}
        self.fields["VAL"] = _Field(ioc, limits=limits)
        self.fields["VAL"].on_write = self._go
        self.fields["STOP"].on_write = self._stop
        self.fields["RBV"].on_read = self._poll
        ioc.pvs |= {f"{record}.{name}": field for name, field in self.fields.items()}
        self.position = 0.0
        self.targets: list[float] = []
        self.obstacle: float | None = None
        self.brake = threading.Event()
        self._ioc = ioc
        self._one_move = asyncio.Lock()
        self.move: Move | None = None
        """The move in hand."""
        self._polled = 0.0

    async def _stop(self) -> None:
        self.brake.set()

    async def _post(self, **values: float) -> None:
        for name, value in values.items():
            await self.fields[name].write(
                value, timestamp=self._ioc.bench.clock.now() + self._ioc.clock_error
            )

    def _planned(self, start: float, end: float) -> Move:
        """Speeding up and slowing down each take ACCL. A short move does not reach VELO."""
        ramp = float(self.fields["ACCL"].value)
        speed = float(self.fields["VELO"].value)
        if abs(end - start) < speed * ramp:
            share = (abs(end - start) / (speed * ramp)) ** 0.5
            speed *= share
            ramp *= share
        return Move(np.array([start]), np.array([end]), self._ioc.bench.clock.now(), speed, ramp)

    def at(self, times: np.ndarray) -> np.ndarray:
        move = self.move
        if move is None:
            return np.full(len(times), self.position)
        return move.at(times)[:, 0]

    async def _poll(self) -> None:
        """Bring the readback of a move up to the controller's last poll, with that poll's timestamp."""
        now = self._ioc.bench.clock.now()
        polled = now - now % READBACK_PERIOD
        if self.move and polled > max(self._polled, self.move.began):
            self._polled = polled
            readback = self._ioc.readback_at(self._ioc.motors.index(self), polled)
            await self.fields["RBV"].write(readback, timestamp=polled + self._ioc.clock_error)

    async def _go(self) -> None:
        async with self._one_move:
            clock = self._ioc.bench.clock
            start = self.position
            end = float(self.fields["VAL"].value)
            self.targets.append(end)
            if self.obstacle is not None and min(start, end) <= self.obstacle <= max(start, end):
                end = self.obstacle
            self.brake.clear()
            move = self.move = self._planned(start, end)
            self._ioc.set_off()
            await self._post(TDIR=float(end > start), DMOV=0, MOVN=1)
            await asyncio.to_thread(self._ioc.pass_time, self, move.ends)
            if self.brake.is_set():
                end = float(move.at(np.array([clock.now()]))[0, 0])
            self.position = end
            self.move = None
            self._ioc.follow(np.array([motor.position for motor in self._ioc.motors]))
            # A plate that is shaken moves both encoders, whichever motor has turned.
            for axis, motor in enumerate(self._ioc.motors):
                readback = self._ioc.readback(axis)
                if motor is self or readback != motor.fields["RBV"].value:
                    await motor._post(RBV=readback)
            await self._post(MOVN=0, DMOV=1)


class MotorIoc(LoopbackIoc):
    """Motors, whose true positions go to `follow` after each move.

    On a virtual clock the times of motors that move together add up, so a diagonal move seems too long.
    """

    def __init__(self, bench: Bench, follow: Callable[[np.ndarray], None]) -> None:
        super().__init__()
        self.bench = bench
        self.follow = follow
        self.motors: list[Motor] = []
        self.clock_error = 0.0
        """Seconds by which the IOC's clock is ahead of the computer's."""

    def set_off(self) -> None:
        """Take note that a motor has begun to move."""

    def pass_time(self, motor: Motor, until: float) -> None:
        """Return when a move ends, or is stopped."""
        clock = self.bench.clock
        while clock.is_driven and clock.now() < until and not motor.brake.wait(CLOCK_POLL):
            pass
        if not motor.brake.is_set():
            clock.sleep(max(0.0, until - clock.now()), motor.brake)

    def motors_at(self, times: np.ndarray) -> np.ndarray:
        return np.stack([motor.at(times) for motor in self.motors], axis=1)

    def readback_at(self, axis: int, time: float) -> float:
        return float(self.motors_at(np.array([time]))[0, axis])

    def readback(self, axis: int) -> float:
        return self.motors[axis].position

    def unplug(self) -> None:
        for motor in self.motors:
            motor.brake.set()
        super().unplug()


class StageIoc(MotorIoc):
    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        self.plate = Plate(bench, settings)
        super().__init__(bench, self.plate.follow)
        self._random = np.random.default_rng(bench.settings.seed)
        self._encoder_noise = (bench.settings.encoder_noise or 0.0) * settings["pitch"]
        ramp = settings["speed"] / (settings["acceleration"] or np.inf)
        for axis in "xy":
            limits = settings[f"{axis}_limits"] or NO_LIMITS
            self.motors.append(Motor(self, settings[f"{axis}_motor"], settings["speed"], limits, ramp))

    def set_off(self) -> None:
        self.plate.set_off(self.motors_at)

    def readback_at(self, axis: int, time: float) -> float:
        if self.plate.encoders is None:
            return super().readback_at(axis, time)
        place = self.plate.pushed_by(self.motors_at(np.array([time])))[0, axis]
        return float(place + self._encoder_noise * self._random.standard_normal())

    def readback(self, axis: int) -> float:
        if self.plate.encoders is None:
            return super().readback(axis)
        return float(self.plate.encoders[axis])


class AxisIoc(MotorIoc):
    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        super().__init__(bench, lambda places: bench.turn(places[0], settings["unit"]))
        self.motors = [Motor(self, settings["motor"], AXIS_SPEED, NO_LIMITS)]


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
        self._reading = self.pvs[settings["pv"]] = _Field(self, [0.0] * sensor.channels)
        self._preset = _Field(self)
        if settings["exposure_pv"]:
            self.pvs[settings["exposure_pv"]] = self._preset
        if settings["trigger_pv"]:
            trigger = self.pvs[settings["trigger_pv"]] = _Field(self)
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
