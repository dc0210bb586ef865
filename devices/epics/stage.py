"""A plate on two EPICS motors."""

import itertools
import time

import numpy as np
from pydantic import Field, model_validator

from ...masks import InstrumentError
from ..motion.stage import StageModulator
from ..motion.stage_settings import StageSettings
from .client import Record, await_connection, await_rest, control_layer, motor_class, move_time, ramp_time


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

    def _connect(self) -> str:
        records = (self.settings.x_motor, self.settings.y_motor)
        motor = motor_class(control_layer(self.backend))
        self.axes = [motor(record, name=record) for record in records]
        await_connection(dict(zip(records, self.axes, strict=True)), self.settings.timeout, self.wait)
        for axis in self.axes:
            if axis.set_use_switch.get():
                raise InstrumentError(f"{axis.name} is in Set mode, in which it does not move. Choose Use.")
        return f"EPICS motors {records[0]} and {records[1]}"

    def _move_time(self, step: np.ndarray) -> float:
        by_records = [move_time(axis, leg) for axis, leg in zip(self.axes, step, strict=True) if leg]
        # A low `speed` still counts, to allow for what VELO does not show, such as a slow backlash move.
        return max([super()._move_time(step), *by_records])

    def _braking_time(self) -> float:
        return max(ramp_time(axis) for axis in self.axes)

    def _travel(self, target: np.ndarray, which: np.ndarray, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        super()._travel(target, which, timeout)
        for axis in itertools.compress(self.axes, which):
            if not await_rest(axis, deadline, self.wait):
                raise InstrumentError(f"{axis.name} still moves after {timeout:.3g} s. Check the motor.")

    def _position(self) -> np.ndarray:
        # A monitor can still hold a position from during the move.
        return np.array([axis.user_readback.get(use_monitor=False) for axis in self.axes], float)

    def _close(self) -> None:
        while self.axes:
            self.axes.pop().destroy()
