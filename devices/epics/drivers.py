"""A plate on two EPICS motors, and any EPICS signal as the bucket or the shutter."""

import copy
import itertools
import threading
import time
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import ophyd
from ophyd import EpicsMotor, EpicsSignal, EpicsSignalRO
from ophyd.utils.epics_pvs import AlarmSeverity, AlarmStatus
from pydantic import Field, model_validator

from ...masks import InstrumentError
from ...masks.errors import require
from ...masks.settings import Seconds
from ..core.bucket import Bucket, GenericSettings
from ..motion.shutter import SignalShutter, SignalShutterSettings
from ..motion.stage import StageModulator, await_event, ophyd_faults
from ..motion.stage_settings import StageSettings

Record = Annotated[str, Field(pattern=r"^[!-\-/-~]+$", max_length=60)]
Pv = Annotated[str, Field(pattern=r"^[!-\-/-~]{1,60}(\.[A-Z0-9]{1,4})?$")]


def control_layer(backend: Any) -> Any:
    """An emulator's private client, or the layer that ophyd chose on import."""
    if backend is not None:
        return backend.control_layer
    if ophyd.get_cl().name == "dummy":
        require("caproto", "epics")
        ophyd.set_cl("caproto")
    return ophyd.get_cl()


def await_connection(named: dict[str, Any], timeout: float, wait: Callable[[float], None]) -> None:
    deadline = time.monotonic() + timeout
    while absent := [name for name, device in named.items() if not device.connected]:
        if time.monotonic() > deadline:
            raise InstrumentError(
                f"{' and '.join(absent)} did not connect within {timeout:g} s. Check the name and record "
                "type, that the IOC runs, and EPICS_CA_ADDR_LIST."
            )
        wait(0)
        time.sleep(0.01)


def motor_class(layer: Any) -> type[EpicsMotor]:
    """EpicsMotor on a given control layer. Signals take one as a keyword, but devices do not."""
    parts = {name: copy.copy(getattr(EpicsMotor, name)) for name in EpicsMotor.component_names}
    for part in parts.values():
        part.kwargs = part.kwargs | {"cl": layer}
    return type("EpicsMotor", (EpicsMotor,), parts)  # pyright: ignore[reportReturnType]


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


class EpicsStage(StageModulator):
    """Moves a plate with two motor records, in their user coordinates.

    >>> EpicsStage(x_motor="BL1:m1", y_motor="BL1:m2", pitch=0.1, tiles=[[5, 5], [9, 5]]).x_motor.get()
    'BL1:m1'
    """

    Settings = EpicsStageSettings
    emulator = "huffghost.devices.emulators.epics.connections:connect_stage"

    def _connect(self) -> str:
        records, motor = (
            (self.settings.x_motor, self.settings.y_motor),
            motor_class(control_layer(self.backend)),
        )
        self.axes = [motor(record, name=record) for record in records]
        await_connection(dict(zip(records, self.axes, strict=True)), self.settings.timeout, self.wait)
        for axis in self.axes:
            if axis.set_use_switch.get():
                raise InstrumentError(f"{axis.name} is in Set mode, in which it does not move. Choose Use.")
        return f"EPICS motors {records[0]} and {records[1]}"

    def _travel(self, target: np.ndarray, which: np.ndarray, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        super()._travel(target, which, timeout)
        # After a stop, the late monitor of the old move can finish the new one's status.
        for axis in itertools.compress(self.axes, which):
            while not axis.motor_done_move.get(use_monitor=False):
                if time.monotonic() > deadline:
                    raise InstrumentError(f"{axis.name} still moves after {timeout:.3g} s. Check speed.")
                self.wait(0)
                time.sleep(0.02)

    def _position(self) -> np.ndarray:
        return np.array([axis.user_readback.get(use_monitor=False) for axis in self.axes], float)

    def _close(self) -> None:
        while self.axes:
            self.axes.pop().destroy()


class EpicsBucketSettings(GenericSettings):
    pv: Pv = Field(examples=["BL1:diode", "BL1:monitor"])
    """The PV that holds the reading: a number, or a waveform of `channels` numbers."""
    trigger_pv: Pv | None = None
    """A PV that starts a reading when 1 is written, and completes when it ends, such as a scaler's CNT."""
    exposure_pv: Pv | None = None
    """A PV that takes the exposure time in seconds, such as a scaler's TP."""
    update_time: Seconds = 0.0
    """Seconds to wait beyond the exposure, for a PV that updates on its own schedule."""
    timeout: float = Field(default=5.0, gt=0, le=3600)
    """Seconds to wait for a connection or a reply."""

    def read_time(self, exposure: float) -> float:
        return exposure + self.update_time


class EpicsBucket(Bucket):
    """Triggers the detector or waits for the exposure time, and then reads `pv` afresh.

    >>> EpicsBucket(pv="BL1:scaler.S2", trigger_pv="BL1:scaler.CNT").pv.get()
    'BL1:scaler.S2'
    """

    Settings = EpicsBucketSettings
    emulator = "huffghost.devices.emulators.epics.connections:connect_bucket"

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._pvs: dict[str, Any] = {}
        self._exposure: float | None = None
        self._counting: threading.Event | None = None

    def _open(self) -> str:
        settings, layer = self.settings, control_layer(self.backend)
        self._exposure = self._counting = None
        with ophyd_faults():
            for name in filter(None, (settings.pv, settings.trigger_pv, settings.exposure_pv)):
                kind: Any = EpicsSignalRO if name == settings.pv else EpicsSignal
                self._pvs[name] = kind(name, name=name, cl=layer, timeout=settings.timeout)
            await_connection(self._pvs, settings.timeout, self.wait)
            if not settings.trigger_pv:
                self._shaped_value(self._pvs[settings.pv].get(use_monitor=False))
        return f"EPICS signal {settings.pv}"

    def _close(self) -> None:
        while self._pvs:
            self._pvs.popitem()[1].destroy()

    def _shaped_value(self, value: Any) -> np.ndarray:
        values, settings = np.ravel(value), self.settings
        if values.dtype.kind not in "iuf":
            raise InstrumentError(f"{settings.pv} holds {value!r:.60}, not a number.")
        if len(values) != settings.channels:
            raise InstrumentError(
                f"{settings.pv} holds {len(values)} values, not {settings.channels}; see channels."
            )
        return values.astype(float)

    def _put(self, name: str, value: float) -> threading.Event:
        done = threading.Event()
        self._pvs[name].put(value, use_complete=True, callback=lambda *_, **__: done.set())
        return done

    def _complete(self, name: str, done: threading.Event, seconds: float = 0.0) -> None:
        if not await_event(done, timeout := seconds + self.settings.timeout, self.wait):
            raise InstrumentError(f"the write to {name} did not complete within {timeout:g} s.")

    def _set_exposure(self, name: str, exposure: float) -> None:
        self._exposure = None
        self._complete(name, self._put(name, exposure))
        taken = self._pvs[name].get(use_monitor=False)
        if not np.isclose(taken, exposure, rtol=0.01, atol=0):
            raise InstrumentError(f"{name} took {taken} for an exposure of {exposure:g} s. Use another.")
        self._exposure = exposure

    def _measure(self, exposure: float) -> np.ndarray:
        settings = self.settings
        with ophyd_faults():
            if self._counting:
                # A count that was cut short saw another pattern, and a second trigger would only join it.
                self._complete(settings.trigger_pv, self._counting, self._exposure or exposure)
            if settings.exposure_pv and exposure != self._exposure:
                self._set_exposure(settings.exposure_pv, exposure)
            if settings.trigger_pv:
                self._counting = self._put(settings.trigger_pv, 1)
                self._complete(settings.trigger_pv, self._counting, exposure)
                self._counting = None
            self.wait(settings.update_time + (0 if settings.trigger_pv else exposure))
            signal = self._pvs[settings.pv]
            values = self._shaped_value(signal.get(use_monitor=False))
        if signal.alarm_status == AlarmStatus.HWLIMIT:
            return np.full_like(values, np.inf)
        if signal.alarm_severity == AlarmSeverity.INVALID:
            return np.full_like(values, np.nan)
        return np.where(np.abs(values) >= (settings.overload or np.inf), np.inf, values)


class EpicsShutterSettings(SignalShutterSettings):
    pv: Pv = Field(examples=["BL1:shutter"])
    """The PV that is written to, and read back."""


class EpicsShutter(SignalShutter):
    """A shutter that follows one PV."""

    Settings = EpicsShutterSettings
    emulator = "huffghost.devices.emulators.epics.connections:connect_shutter"

    def _open(self) -> str:
        pv, timeout = self.settings.pv, self.settings.timeout
        with ophyd_faults():
            self._signal = EpicsSignal(pv, name=pv, cl=control_layer(self.backend), timeout=timeout)
            await_connection({pv: self._signal}, timeout, self.wait)
        return f"EPICS signal {pv}"

    def _close(self) -> None:
        if self._signal is not None:
            self._signal.destroy()
