"""The velocity of an ophyd or ophyd-async motor, which a sweep borrows and gives back."""

import math
import time
from typing import Any

from ophyd.signal import EpicsSignalBase

from ....masks import InputError, InstrumentError
from ....masks.errors import log
from ...foreign.axis import AsyncAxis
from ..waiting import POLL, ophyd_faults

ROUNDING = 0.02
"""The share by which a motor may round its velocity. A choice: the read-backs show the true speed."""
RAMP_SIGNALS = ("acceleration_time", "acceleration")
"""Where ophyd-async and ophyd keep the seconds that a motor takes to get up to speed."""


class Velocity:
    """`timeout` is the seconds that the motor has to take a value."""

    def __init__(self, axis: Any, timeout: float) -> None:
        self._axis = axis
        self._timeout = timeout
        self._motor: Any = axis.motor if isinstance(axis, AsyncAxis) else axis
        self._borrowed: float | None = None
        """The motor's own velocity, while it has another."""
        if not hasattr(getattr(self._motor, "velocity", None), "set"):
            raise InputError(f'{axis.name} has no velocity to set, so it cannot sweep. Use mode = "step".')

    def _get(self, signal: Any) -> float:
        if isinstance(self._axis, AsyncAxis):
            return float(self._axis.value_of(signal))
        if isinstance(signal, EpicsSignalBase):
            return float(signal.get(use_monitor=False))  # pyright: ignore[reportArgumentType]
        return float(signal.get())

    @property
    def own(self) -> float:
        return self._get(self._motor.velocity)

    @property
    def ramp_time(self) -> float | None:
        """None if the motor does not say."""
        for name in RAMP_SIGNALS:
            signal = getattr(self._motor, name, None)
            if hasattr(signal, "read"):
                return max(0.0, self._get(signal))
        return None

    def _put(self, speed: float) -> None:
        if isinstance(self._axis, AsyncAxis):
            self._axis.put(self._motor.velocity, speed)
        else:
            self._motor.velocity.put(speed)
        deadline = time.monotonic() + self._timeout
        while not math.isclose(taken := self.own, speed, rel_tol=ROUNDING):
            if time.monotonic() > deadline:
                raise InstrumentError(f"{self._axis.name} keeps a velocity of {taken:g}, not {speed:g}.")
            time.sleep(POLL)

    def borrow(self, speed: float) -> None:
        if self._borrowed is None:
            self._borrowed = self.own
        try:
            self._put(speed)
        except InstrumentError as error:
            raise InstrumentError(f"{error} Check its least velocity (VBAS), or shorten exposure.") from error

    def recover(self, own: float) -> None:
        """A sweep only ever slows a motor, so a higher velocity than `own` is someone's choice, and stays."""
        found = self.own
        if found < own * (1 - ROUNDING):
            log.warning(
                "%s was left with a velocity of %g, and gets its %g back.", self._axis.name, found, own
            )
            self._put(own)

    def restore(self) -> None:
        """This can be called while the RunEngine's loop stands still, so an async motor is only asked."""
        own = self._borrowed
        if own is None:
            return
        if isinstance(self._axis, AsyncAxis):
            self._axis.put_later(self._motor.velocity, own)
            self._borrowed = None
            return
        try:
            with ophyd_faults():
                self._put(own)
        except InstrumentError:
            log.warning("%s may still have the sweep's velocity. Set it back to %g.", self._axis.name, own)
            raise
        self._borrowed = None
