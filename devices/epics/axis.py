"""An EPICS motor as the positioner of a series."""

import threading
import time
from typing import Any

from pydantic import Field

from ...masks import InputError, InstrumentError
from ...masks.settings import Positive
from ..core.positioner import AxisSettings, Positioner
from ..motion.stepping import SLOW_MOVE
from ..motion.waiting import await_event, ophyd_faults
from .client import Record, await_connection, await_rest, control_layer, motor_class, move_time

# Seconds. `timeout` is for a move, and a mistyped name should be reported sooner. A choice.
CONNECT_TIMEOUT = 5


class EpicsAxisSettings(AxisSettings):
    motor: Record = Field(examples=["BL1:m3"])
    """The motor record."""
    tolerance: Positive = 0.01
    """How far the readback may be from a position."""
    timeout: float = Field(default=120.0, gt=0, le=86400)
    """Seconds to wait for a move beyond three times what the record's VELO and ACCL imply."""


class EpicsAxis(Positioner[EpicsAxisSettings]):
    """Moves one motor record to each position of a series, in its user coordinates."""

    Settings = EpicsAxisSettings
    emulator = "huffghost.devices.emulators.epics.connections:connect_axis"
    _motor: Any = None
    _moving = False

    def _open(self) -> str:
        settings = self.settings
        with ophyd_faults():
            motor = motor_class(control_layer(self.backend))
            self._motor = motor(settings.motor, name=settings.motor)
            await_connection({settings.motor: self._motor}, min(CONNECT_TIMEOUT, settings.timeout), self.wait)
            low, high = self._motor.limits
        # As in ophyd, a low limit that is not under the high one means none.
        if low < high and not low <= min(settings.points) <= max(settings.points) <= high:
            raise InputError(f"the series goes beyond the limits of {settings.motor}, {low:g} to {high:g}.")
        return f"EPICS motor {settings.motor}"

    def _close(self) -> None:
        if self._motor is not None:
            self._motor.destroy()

    def _go(self, position: float) -> float:
        settings = self.settings
        done = threading.Event()
        with ophyd_faults():
            start = self._motor.user_readback.get(use_monitor=False)
            timeout = settings.timeout + SLOW_MOVE * move_time(self._motor, position - start)
            deadline = time.monotonic() + timeout
            self._moving = True
            self._motor.set(position).add_callback(lambda _: done.set())
            if not (await_event(done, timeout, self.wait) and await_rest(self._motor, deadline, self.wait)):
                raise InstrumentError(
                    f"{settings.motor} did not reach {position:g} within {timeout:.3g} s. "
                    "Check the motor, or raise timeout."
                )
            self._moving = False
            reached = self._motor.user_readback.get(use_monitor=False)
        if not abs(reached - position) <= settings.tolerance:
            raise InstrumentError(f"{settings.motor} was sent to {position:g} but reads {reached:g}.")
        self.wait(settings.settle)
        return reached

    def _halt(self) -> None:
        if self._moving:
            self._moving = False
            with ophyd_faults():
                self._motor.stop()
