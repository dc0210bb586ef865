"""Any EPICS signal as the bucket."""

import threading
import time
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from ophyd import EpicsSignal, EpicsSignalRO
from ophyd.utils.epics_pvs import AlarmSeverity, AlarmStatus
from pydantic import Field, model_validator

from ...masks import InstrumentError
from ...masks.settings import Seconds
from ..core.bucket import Bucket, GenericSettings
from ..core.instrument import IsAddress
from ..motion.waiting import POLL, await_event, ophyd_faults
from .client import Pv, await_connection, control_layer

# The fraction by which a detector may round the exposure time that it is given. A choice.
EXPOSURE_TOLERANCE = 0.01


class EpicsBucketSettings(GenericSettings):
    pv: Annotated[Pv, IsAddress] = Field(examples=["BL1:diode", "BL1:monitor"])
    """The PV that holds the reading: a number, or a waveform of `channels` numbers."""
    trigger_pv: Pv | None = None
    """A PV that starts a reading when 1 is written, and completes when it ends, such as a scaler's CNT."""
    exposure_pv: Pv | None = None
    """A PV that takes the exposure time in seconds, such as a scaler's TP."""
    update_time: Seconds = 0.0
    """Seconds to wait beyond the exposure, for a PV that updates on its own schedule."""
    on_change: bool = False
    """The record updates only when its value changes, so an old timestamp is accepted after `update_time`."""
    timeout: float = Field(default=5.0, gt=0, le=3600)
    """Seconds to wait for a connection or a reply, and for an update beyond `update_time`."""

    @model_validator(mode="after")
    def _has_time_to_change(self) -> Self:
        if self.on_change and not self.update_time:
            raise ValueError("on_change needs update_time: the longest that pv takes to follow the light.")
        return self

    def read_time(self, exposure: float) -> float:
        return exposure + self.update_time


class _Update(NamedTuple):
    """What a PV held at one read. The timestamp is on the IOC's clock, so it is only compared for change."""

    value: Any
    timestamp: float

    def repeats(self, other: "_Update") -> bool:
        # A new value is an update too, where timestamps are coarse or never set. As bytes, NaN equals itself.
        same_value = np.asarray(self.value).tobytes() == np.asarray(other.value).tobytes()
        return same_value and self.timestamp == other.timestamp


class EpicsBucket(Bucket[EpicsBucketSettings]):
    """Triggers the detector or waits for the exposure time, and then takes an update of `pv` that is its own.

    >>> EpicsBucket(pv="BL1:scaler.S2", trigger_pv="BL1:scaler.CNT").pv.get()
    'BL1:scaler.S2'
    """

    Settings = EpicsBucketSettings
    emulator = "huffghost.devices.emulators.epics.connections:connect_bucket"

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._pvs: dict[str, Any] = {}
        self._exposure: float | None = None
        """The exposure time that the detector is known to hold."""
        self._counting: threading.Event | None = None
        """Set when the count in hand ends."""
        self._lit = (0.0, 0.0)
        """When the light of the last reading began and ended, as nearly as a client can tell."""

    def _open(self) -> str:
        settings = self.settings
        layer = control_layer(self.backend)
        self._exposure = None
        self._counting = None
        with ophyd_faults():
            for name in filter(None, (settings.pv, settings.trigger_pv, settings.exposure_pv)):
                kind: Any = EpicsSignalRO if name == settings.pv else EpicsSignal
                self._pvs[name] = kind(name, name=name, cl=layer, timeout=settings.timeout)
            await_connection(self._pvs, settings.timeout, self.wait)
            if not settings.trigger_pv:
                # A PV of the wrong kind is refused now. A triggered one may be empty until its first count.
                self._shaped_value(self._pvs[settings.pv].get(use_monitor=False))
        return f"EPICS signal {settings.pv}"

    def _close(self) -> None:
        while self._pvs:
            _, signal = self._pvs.popitem()
            signal.destroy()

    def _shaped_value(self, value: Any) -> np.ndarray:
        settings = self.settings
        values = np.ravel(value)
        if values.dtype.kind not in "iuf":
            raise InstrumentError(f"{settings.pv} holds {value!r:.60}, not a number.")
        if len(values) != settings.channels:
            raise InstrumentError(
                f"{settings.pv} holds {len(values)} values, not {settings.channels}; see channels."
            )
        return values.astype(float)

    def _put(self, name: str, value: float) -> threading.Event:
        """Begin a write. The event is set when the record has finished acting on it."""
        done = threading.Event()
        self._pvs[name].put(value, use_complete=True, callback=lambda *_, **__: done.set())
        return done

    def _complete(self, name: str, done: threading.Event, seconds: float = 0.0) -> None:
        """Wait for a write that should take `seconds`."""
        timeout = seconds + self.settings.timeout
        if not await_event(done, timeout, self.wait):
            raise InstrumentError(f"the write to {name} did not complete within {timeout:g} s.")

    def _set_exposure(self, name: str, exposure: float) -> None:
        self._exposure = None
        self._complete(name, self._put(name, exposure))
        taken = self._pvs[name].get(use_monitor=False)
        if not np.isclose(taken, exposure, rtol=EXPOSURE_TOLERANCE, atol=0):
            raise InstrumentError(f"{name} took {taken} for an exposure of {exposure:g} s. Use another.")
        self._exposure = exposure

    def _count(self, name: str, exposure: float) -> None:
        self._counting = self._put(name, 1)
        self._complete(name, self._counting, exposure)
        self._counting = None

    def _latest(self) -> _Update:
        signal = self._pvs[self.settings.pv]
        value = signal.get(use_monitor=False)
        return _Update(value, signal.timestamp)

    def _update_after(self, old: _Update) -> _Update:
        """Wait until the PV holds something newer than `old`.

        It is polled, because a record sends no monitor when it measures the same value again.
        """
        settings = self.settings
        timeout = settings.timeout + settings.update_time
        deadline = time.monotonic() + timeout
        while (latest := self._latest()).repeats(old) and not settings.on_change:
            if time.monotonic() > deadline:
                raise InstrumentError(
                    f"{settings.pv} has not updated in {timeout:g} s, so its value may be that of an earlier "
                    "pattern. Check that the detector runs, and the record's SCAN or trigger_pv. For a "
                    "slower record, raise timeout. For one that updates only when its value changes, set "
                    "on_change = true, and update_time to the longest that it takes to follow the light."
                )
            self.wait(POLL)
        return latest

    def _triggered(self, trigger_pv: str, exposure: float) -> _Update:
        before = self._latest()
        triggered = self.clock.now()
        self._count(trigger_pv, exposure)
        self._lit = (triggered, triggered + exposure)
        self.wait(self.settings.update_time)
        return self._update_after(before)

    def _free_running(self, exposure: float) -> _Update:
        before = self._latest()
        self.wait(self.settings.update_time + exposure)
        # The first update since the pattern went up may have begun to integrate under the pattern before.
        mixed = self._update_after(before)
        began = self.clock.now()
        update = self._update_after(mixed)
        self._lit = (began, self.clock.now())
        return update

    def _light_window(self, began: float, exposure: float) -> tuple[float, float]:
        return self._lit

    def _measure(self, exposure: float) -> np.ndarray:
        settings = self.settings
        with ophyd_faults():
            if settings.trigger_pv and self._counting:
                # A count that was cut short saw another pattern, and a second trigger would only join it.
                self._complete(settings.trigger_pv, self._counting, self._exposure or exposure)
            if settings.exposure_pv and exposure != self._exposure:
                self._set_exposure(settings.exposure_pv, exposure)
            if settings.trigger_pv:
                update = self._triggered(settings.trigger_pv, exposure)
            else:
                update = self._free_running(exposure)
        values = self._shaped_value(update.value)
        signal = self._pvs[settings.pv]
        if signal.alarm_status == AlarmStatus.HWLIMIT:
            return np.full_like(values, np.inf)
        if signal.alarm_severity == AlarmSeverity.INVALID:
            return np.full_like(values, np.nan)
        overloaded = np.abs(values) >= (settings.overload or np.inf)
        return np.where(overloaded, np.inf, values)
