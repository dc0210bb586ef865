"""A photodiode or a photon counter on a National Instruments card, through NI-DAQmx."""

import math
import time
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from ...masks import InputError, InstrumentError, Scan, TriggerError
from ...masks.errors import log, require
from ...masks.settings import AsTuple, Positive
from ..core.bucket import Bucket, BucketSettings

T = TypeVar("T")
Terminal = Annotated[str, Field(pattern=r"^[\w/-]+$", max_length=255)]
Counter = Annotated[str, Field(pattern=r"^ctr\d+$")]
Input = Annotated[str, Field(pattern=r"^ai\d+$")]

MAX_VALUES = 2**22
RAIL = 0.999
GATE_MARGIN = 1e-6
"""Seconds by which the gate is shorter than the exposure, so that it is ready for the next trigger."""
GATE_LIMITS = 1e-5, 40.0
"""A 32-bit counter at 100 MHz lasts 42.9 s."""
QUIET = 0.25
"""Seconds without a sample after which a block's missing readings are taken as lost."""
OVERWRITTEN = -200279
REMEDIES = {
    -50103: "Another program or detector holds this part of the card. Close it, or use another card.",
    -200452: "If the card cannot retrigger, remove trigger to take a step scan.",
}


class NiDaqSettings(BucketSettings):
    device: Annotated[str, Field(pattern=r"^[\w-]+$", max_length=255)] = "Dev1"
    """The card's name in NI MAX."""
    channels: Annotated[tuple[Input, ...], AsTuple] = Field(default=("ai0",), min_length=1, max_length=256)
    """The analog inputs. Each is one channel of the bucket."""
    range: float = Field(default=10.0, gt=0, le=1000)
    """The input spans plus and minus this many volts."""
    wiring: Literal["default", "diff", "rse", "nrse", "pseudo_diff"] = "default"
    """How the analog inputs are grounded."""
    rate: float = Field(default=100e3, ge=1, le=1e9)
    """Samples a second on each analog input."""
    max_rate: Positive = 250e3
    """Samples a second that the card takes over all inputs together, from its data sheet."""
    pulses: Terminal | None = None
    """The terminal of a photon counter, such as "PFI8". Setting it replaces the analog inputs."""
    counter: Counter = "ctr0"
    """The counter that counts pulses."""
    gate_counter: Counter = "ctr1"
    """The counter that times the exposure."""
    max_count_rate: Positive = 10e6
    """Pulses a second at which the photon counter is overloaded."""
    trigger: Terminal | None = None
    """The terminal that takes the modulator's trigger, such as "PFI0". Fly scans need it."""
    edge: Literal["rising", "falling"] = "rising"
    """The edge of the trigger that starts a reading."""
    timeout: float = Field(default=2.0, gt=0, le=3600)
    """Seconds to wait for samples once the exposure is over."""

    @model_validator(mode="after")
    def _fits_the_card(self) -> Self:
        if len(set(self.channels)) < len(self.channels):
            raise ValueError("channels names an input twice.")
        if self.pulses and self.channels != ("ai0",):
            raise ValueError("a detector counts pulses or reads analog channels. Remove one of the two keys.")
        if self.pulses and self.counter == self.gate_counter:
            raise ValueError("counter and gate_counter must be two different counters.")
        if self.pulses and self.trigger and self.path(self.pulses).lower() == self.path(self.trigger).lower():
            raise ValueError("pulses and trigger must be two different terminals.")
        if not self.pulses and self.rate * len(self.channels) > self.max_rate:
            raise ValueError(
                f"{len(self.channels)} channels at rate = {self.rate:g} pass max_rate = {self.max_rate:g}. "
                f"Use rate = {self.max_rate // len(self.channels):g}, or raise max_rate for a faster card."
            )
        return self

    @property
    def can_fly(self) -> bool:
        return self.trigger is not None

    @property
    def channel_count(self) -> int:
        return len(self.channels)

    @property
    def unit(self) -> str:
        return "1/s" if self.pulses else "V"

    @property
    def full_scale(self) -> float:
        return self.max_count_rate if self.pulses else RAIL * self.range

    def path(self, terminal: str) -> str:
        return terminal if terminal.startswith("/") else f"/{self.device}/{terminal}"

    def samples(self, exposure: float, fly: bool, rate: float | None = None) -> int:
        """The samples in one reading of each channel. Refuses an exposure that the card cannot time."""
        if self.pulses:
            if not GATE_LIMITS[0] <= exposure <= GATE_LIMITS[1]:
                raise InputError(
                    f"counting needs an exposure of {GATE_LIMITS[0]:g} to {GATE_LIMITS[1]:g} s, "
                    f"not {exposure:g}. For more light, use repeats."
                )
            return 1
        rate = rate or self.rate
        # A trigger during a burst is dropped, so a burst ends one sample early.
        count = math.floor(exposure * rate + 1e-6) - fly
        if count < 2:
            raise InputError(
                f"an exposure of {exposure:g} s is too short at {rate:g} samples a second. "
                f"Use at least {(2 + fly) / rate:g} s, or raise rate."
            )
        if count * self.channel_count > MAX_VALUES:
            raise InputError(
                f"an exposure of {exposure:g} s takes more than {MAX_VALUES:,} samples. Lower rate."
            )
        return count

    def check(self, scan: Scan, fly: bool) -> None:
        self.samples(scan.exposure, fly)

    def max_block(self, scan: Scan) -> int:
        return min(2**14, MAX_VALUES // (self.samples(scan.exposure, True) * self.channel_count))

    def transfer_time(self, scan: Scan, count: int) -> float:
        return min(scan.exposure, QUIET) + 0.01


def average(samples: np.ndarray, each: int, limit: float) -> np.ndarray:
    """Samples (channels, count * each) as readings (count, channels). One sample at `limit` is an overload.

    >>> average(np.array([[1.0, 2.0, 1.0, -5.0]]), 2, 5.0).tolist()
    [[1.5], [inf]]
    """
    bursts = samples.reshape(len(samples), samples.shape[1] // each, each)
    return np.where((np.abs(bursts) >= limit).any(axis=2), np.inf, bursts.mean(axis=2)).T


class NiDaq(Bucket):
    """Reads mean volts, or with `pulses` counts a second, over an exposure that the card times.

    >>> NiDaq(channels=("ai0", "ai1"), trigger="PFI0").channel_count
    2
    """

    Settings = NiDaqSettings
    emulator = "huffghost.devices.emulators.buckets.nidaq:connect"

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._daq: Any = None
        self._tasks: list[Any] = []
        """The task that is read, then any that paces it."""
        self._made_for: object = None
        self._each, self._scale = 1, 1.0

    def _run(self, work: Callable[[], T]) -> T:
        def translated() -> T:
            try:
                return work()
            except Exception as error:
                if not (self._daq and isinstance(error, self._daq.errors.Error)):
                    raise
                code = getattr(error, "error_code", 0)
                kind = TriggerError if code == OVERWRITTEN else InstrumentError
                raise kind(f"{self.settings.device}: {error} {REMEDIES.get(code, '')}".strip()) from error

        return super()._run(translated)

    def _open(self) -> str:
        settings, self._daq = self.settings, self.backend
        if self._daq is None:
            require("nidaqmx.system", "nidaq")
            self._daq = require("nidaqmx", "nidaq")
        present = self._daq.system.System.local().devices.device_names
        if settings.device.lower() not in map(str.lower, present):
            raise InstrumentError(
                f"there is no card named {settings.device}. Cards present: {', '.join(present) or 'none'}."
            )
        # The card gets to refuse its settings before the scan begins.
        self._configure(1e-3 if settings.pulses else 8 / settings.rate, int(settings.can_fly))
        self._disarm()
        card = self._daq.system.Device(settings.device)
        return f"NI {card.product_type} as {settings.device}, serial number {card.serial_num:X}"

    def _disarm(self) -> None:
        self._made_for = None
        while self._tasks:
            try:
                self._tasks.pop().close()
            except self._daq.errors.Error as error:
                # Raising here would hide the error that is ending the scan.
                log.warning("%s: a task could not be closed. %s", self.name, error)

    def _close(self) -> None:
        self._disarm()

    def _task(self) -> Any:
        self._tasks.append(task := self._daq.Task())
        return task

    def _configure(self, exposure: float, triggers: int) -> None:
        """Make the tasks for a block of `triggers`, or with 0 for one reading at each start."""
        self._disarm()
        settings, names = self.settings, self._daq.constants
        self._each = settings.samples(exposure, triggers > 0)
        if settings.pulses:
            self._gated_counter(exposure - GATE_MARGIN)
        else:
            self._voltages(exposure, triggers > 0)
        if triggers:
            start = self._tasks[-1].triggers.start_trigger
            edge = getattr(names.Edge, settings.edge.upper())
            start.cfg_dig_edge_start_trig(settings.path(settings.trigger), trigger_edge=edge)
            start.retriggerable = True
            # The spare room lets extra triggers show in the count.
            self._tasks[0].in_stream.input_buf_size = 2 * (triggers + 8) * self._each
        for task in self._tasks:
            task.control(names.TaskMode.TASK_COMMIT)

    def _voltages(self, exposure: float, fly: bool) -> None:
        settings, names, task = self.settings, self._daq.constants, self._task()
        for channel in settings.channels:
            task.ai_channels.add_ai_voltage_chan(
                f"{settings.device}/{channel}",
                terminal_config=getattr(names.TerminalConfiguration, settings.wiring.upper()),
                min_val=-settings.range,
                max_val=settings.range,
            )
        finite = names.AcquisitionType.FINITE
        task.timing.cfg_samp_clk_timing(settings.rate, sample_mode=finite, samps_per_chan=self._each)
        # The card rounds the rate to a divisor of its clock.
        self._each, self._scale = settings.samples(exposure, fly, task.timing.samp_clk_rate), 1.0
        task.timing.samp_quant_samp_per_chan = self._each

    def _gated_counter(self, seconds: float) -> None:
        """The gate's width, measured in ticks of the detector's pulses, is the count."""
        settings, names, task, gate = self.settings, self._daq.constants, self._task(), self._task()
        channel = task.ci_channels.add_ci_pulse_width_chan(
            f"{settings.device}/{settings.counter}", min_val=2, max_val=2**31, units=names.TimeUnits.TICKS
        )
        channel.ci_pulse_width_term = settings.path(f"{settings.gate_counter.capitalize()}InternalOutput")
        channel.ci_ctr_timebase_src = settings.path(settings.pulses)
        task.timing.cfg_implicit_timing(sample_mode=names.AcquisitionType.CONTINUOUS)
        rest = GATE_MARGIN / 4
        gate.co_channels.add_co_pulse_chan_time(
            f"{settings.device}/{settings.gate_counter}", initial_delay=rest, low_time=rest, high_time=seconds
        )
        gate.timing.cfg_implicit_timing(sample_mode=names.AcquisitionType.FINITE, samps_per_chan=1)
        self._scale = 1 / seconds

    def _arrived(self, wanted: int, patience: float) -> int:
        """The samples waiting, once there are `wanted` or none has come for `patience` seconds."""
        seen, end = 0, time.monotonic() + patience
        while (waiting := self._tasks[0].in_stream.avail_samp_per_chan) < wanted:
            if waiting > seen:
                seen, end = waiting, time.monotonic() + patience
            elif time.monotonic() > end:
                break
            self.wait(0)
            time.sleep(0.0005)
        return waiting

    def _fetch(self, count: int) -> np.ndarray:
        settings = self.settings
        values = self._tasks[0].read(count * self._each, timeout=settings.timeout) if count else []
        samples = np.asarray(values, float).reshape(settings.channel_count, count * self._each)
        return average(samples * self._scale, self._each, settings.full_scale)

    def _measure(self, exposure: float) -> np.ndarray:
        if self._made_for != (exposure, self.settings):
            self._configure(exposure, 0)
        # Only tasks that finish cleanly are used again.
        self._made_for = None
        for task in self._tasks:
            task.start()
        self.wait(exposure)
        if (got := self._arrived(self._each, self.settings.timeout)) < self._each:
            raise InstrumentError(
                f"{self.settings.device} gave {got} of {self._each} samples in {self.settings.timeout:g} s."
            )
        reading = self._fetch(1)
        for task in self._tasks:
            task.stop()
        self._made_for = exposure, self.settings
        return reading

    def _arm(self, count: int, scan: Scan) -> None:
        self._configure(scan.exposure, count)
        for task in self._tasks:
            task.start()

    def _collect(self, count: int, scan: Scan) -> np.ndarray:
        # After an extra trigger the count is reached early, so the last samples get time to arrive.
        self.wait(self.settings.transfer_time(scan, count))
        got = self._arrived(count * self._each, min(QUIET, self.settings.timeout))
        if got % self._each:
            raise TriggerError(f"{got} samples arrived, not {count * self._each}. Check the trigger cable.")
        readings = self._fetch(got // self._each)
        self._disarm()
        return readings
