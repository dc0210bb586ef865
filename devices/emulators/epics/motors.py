"""Motor records, as an IOC serves them."""

import asyncio
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ...sim.bench import Bench
from ..parts.move import Move
from ..parts.plate import Plate
from .loopback import LoopbackIoc
from .records import NO_LIMITS, Field

AXIS_SPEED = 30.0
"""Units a second of a series' motor. A choice, since the experiment file gives none."""
READBACK_PERIOD = 0.1
"""Seconds between the updates of a moving motor's readback, as controllers are usually polled."""
CLOCK_POLL = 0.005
"""Seconds between looks at a virtual clock that something else moves on. A choice."""
_FIELDS = "RBV OFF DIR FOFF SET VELO ACCL EGU MOVN DMOV HLS LLS HLM LLM TDIR STOP HOMF HOMR VAL"


class Motor:
    """One motor record. A move that would cross `obstacle` ends there, with no sign but the readback."""

    def __init__(
        self, ioc: "MotorIoc", record: str, speed: float, limits: tuple[float, float], ramp: float = 0.0
    ) -> None:
        start = {"DMOV": 1.0, "VELO": speed, "ACCL": ramp, "LLM": limits[0], "HLM": limits[1]}
        self.fields = {name: Field(ioc, start.get(name, 0.0)) for name in _FIELDS.split()}
        self.fields["VAL"] = Field(ioc, limits=limits)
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
