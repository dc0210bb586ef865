"""A plate on two EPICS motors."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from ophyd import EpicsSignalRO
from pydantic import Field, model_validator

from ...masks import InstrumentError
from ..motion.stage import StageModulator
from ..motion.stage_settings import StageSettings
from ..motion.sweeping.sweep import Sweep
from .client import Record, await_connection, await_rest, control_layer, motor_class, move_time, ramp_time

# Seconds between looks at whether a sweep has begun. A choice.
_LAUNCH_POLL = 0.002


class EpicsStageSettings(StageSettings):
    x_motor: Record = Field(examples=["BL1:m1"])
    """The motor record that moves the plate along a row, such as "BL1:m1"."""
    y_motor: Record = Field(examples=["BL1:m2"])
    """The motor record that moves the plate from row to row."""

    @model_validator(mode="after")
    def _two_motors(self) -> "EpicsStageSettings":
        if self.x_motor == self.y_motor:
            raise ValueError("x_motor and y_motor must be different records.")
        return self


class EpicsStage(StageModulator[EpicsStageSettings]):
    """Moves a plate with two motor records, in their user coordinates.

    >>> EpicsStage(x_motor="BL1:m1", y_motor="BL1:m2", pitch=0.1, tiles=[[5, 5], [9, 5]]).x_motor.get()
    'BL1:m1'
    """

    Settings = EpicsStageSettings
    emulator = "huffghost.devices.emulators.epics.connections:connect_stage"
    # Each look crosses the network. This divides no usual update period, so looks drift through the updates.
    _look_interval = 0.0173
    _readback: Any = None
    """The x motor's RBV with no monitor, so that its timestamp is that of the value just read."""

    def _connect(self) -> str:
        records = (self.settings.x_motor, self.settings.y_motor)
        layer = control_layer(self.backend)
        motor = motor_class(layer)
        self.axes = [motor(record, name=record) for record in records]
        await_connection(dict(zip(records, self.axes, strict=True)), self.settings.timeout, self.wait)
        for axis in self.axes:
            if axis.set_use_switch.get():
                raise InstrumentError(f"{axis.name} is in Set mode, in which it does not move. Choose Use.")
        name = f"{records[0]}.RBV"
        self._readback = EpicsSignalRO(name, name=name, cl=layer, timeout=self.settings.timeout)
        await_connection({name: self._readback}, self.settings.timeout, self.wait)
        return f"EPICS motors {records[0]} and {records[1]}"

    def _move_time(self, step: np.ndarray) -> float:
        by_records = [move_time(axis, leg) for axis, leg in zip(self.axes, step, strict=True) if leg]
        # A low `speed` still counts, to allow for what VELO does not show, such as a slow backlash move.
        return max([super()._move_time(step), *by_records])

    def _braking_time(self) -> float:
        return max(ramp_time(axis) for axis in self.axes)

    def _set_off(self, target: np.ndarray, which: np.ndarray) -> Callable[[float], None]:
        await_statuses = super()._set_off(target, which)

        def await_end(timeout: float) -> None:
            deadline = time.monotonic() + timeout
            await_statuses(timeout)
            for axis in itertools.compress(self.axes, which):
                if not await_rest(axis, deadline, self.wait):
                    raise InstrumentError(f"{axis.name} still moves after {timeout:.3g} s. Check the motor.")

        return await_end

    def _launch(self, sweep: Sweep) -> Callable[[float], None]:
        """Return once the record has taken the move up. If it never does, the read-backs will show that."""
        await_end = super()._launch(sweep)
        deadline = time.monotonic() + self.settings.timeout
        while self.axes[0].motor_done_move.get(use_monitor=False) and time.monotonic() < deadline:
            self.wait(0)
            time.sleep(_LAUNCH_POLL)
        return await_end

    def _stamped_x(self) -> tuple[float, float]:
        value = self._readback.get(use_monitor=False)
        return float(value), float(self._readback.timestamp)

    def _position(self) -> np.ndarray:
        # A monitor can still hold a position from during the move.
        return np.array([axis.user_readback.get(use_monitor=False) for axis in self.axes], float)

    def _close(self) -> None:
        if self._readback is not None:
            self._readback.destroy()
            self._readback = None
        while self.axes:
            self.axes.pop().destroy()
