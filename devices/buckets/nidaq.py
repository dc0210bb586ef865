"""A photodiode or a photon counter on a National Instruments card, through NI-DAQmx."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ...masks import InstrumentError, Scan, TriggerError
from ...masks.errors import log, require
from ..core.bucket import Bucket
from .nidaq_settings import QUIET, NiDaqSettings

T = TypeVar("T")

# Error codes of NI-DAQmx, under their names in `nidaqmx.error_codes`.
SAMPLES_NO_LONGER_AVAILABLE = -200279
PAL_RESOURCE_RESERVED = -50103
ATTRIBUTE_NOT_SUPPORTED_IN_TASK_CONTEXT = -200452
REMEDIES = {
    PAL_RESOURCE_RESERVED: (
        "Another program or detector holds this part of the card. Close it, or use another card."
    ),
    ATTRIBUTE_NOT_SUPPORTED_IN_TASK_CONTEXT: (
        "If the card cannot retrigger, remove trigger to take a step scan."
    ),
}

# The values below are choices.
GATE_MARGIN = 1e-6
"""Seconds by which the gate is shorter than the exposure, so that it is ready for the next trigger."""
TRIAL_GATE = 1e-3
"""Seconds of counting in the task that tries the settings when the card is opened."""
TRIAL_SAMPLES = 8
"""Analog samples in that task: a few more than the least that a reading takes."""
SPARE_TRIGGERS = 8
"""Room in the buffer beyond a block's own triggers, so that extra ones show in the count."""
POLL = 0.0005
"""Seconds between looks at the buffer."""


def average(samples: np.ndarray, each: int, limit: float) -> np.ndarray:
    """Samples (channels, count * each) as readings (count, channels). One sample at `limit` is an overload.

    >>> average(np.array([[1.0, 2.0, 1.0, -5.0]]), 2, 5.0).tolist()
    [[1.5], [inf]]
    """
    channels, length = samples.shape
    bursts = samples.reshape(channels, length // each, each)
    overloaded = (np.abs(bursts) >= limit).any(axis=2)
    return np.where(overloaded, np.inf, bursts.mean(axis=2)).T


class NiDaq(Bucket[NiDaqSettings]):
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
        self._made_for: tuple[float, NiDaqSettings] | None = None
        """The exposure and settings for which the tasks take single readings."""
        self._samples_per_reading = 1
        self._scale = 1.0
        """What turns a sample into the bucket's unit."""

    def _run(self, work: Callable[[], T]) -> T:
        def translated() -> T:
            try:
                return work()
            except Exception as error:
                if self._daq and isinstance(error, self._daq.errors.Error):
                    raise self._explained(error) from error
                raise

        return super()._run(translated)

    def _explained(self, error: Exception) -> InstrumentError:
        code = getattr(error, "error_code", 0)
        message = f"{self.settings.device}: {error} {REMEDIES.get(code, '')}".strip()
        if code == SAMPLES_NO_LONGER_AVAILABLE:
            # Only the block in hand is lost, and it can be taken again.
            return TriggerError(message)
        return InstrumentError(message)

    def _open(self) -> str:
        settings = self.settings
        self._daq = self.backend
        if self._daq is None:
            require("nidaqmx.system", "nidaq")
            self._daq = require("nidaqmx", "nidaq")
        present = self._daq.system.System.local().devices.device_names
        if settings.device.lower() not in map(str.lower, present):
            raise InstrumentError(
                f"there is no card named {settings.device}. Cards present: {', '.join(present) or 'none'}."
            )
        # The card gets to refuse its settings before the scan begins.
        exposure = TRIAL_SAMPLES / settings.rate
        if settings.pulses:
            exposure = TRIAL_GATE
        self._configure(exposure, triggers=int(settings.can_fly))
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

    def _new_task(self) -> Any:
        task = self._daq.Task()
        self._tasks.append(task)
        return task

    def _configure(self, exposure: float, triggers: int) -> None:
        """Make the tasks for a block of `triggers`, or with 0 for one reading at each start."""
        self._disarm()
        settings = self.settings
        fly = triggers > 0
        self._samples_per_reading = settings.samples(exposure, fly)
        if settings.pulses:
            self._make_gated_counter(settings.pulses, exposure - GATE_MARGIN)
        else:
            self._make_voltage_task(exposure, fly)
        if fly:
            self._start_on_triggers(triggers)
        # A committed task has reserved the hardware, and starts again quickly.
        for task in self._tasks:
            task.control(self._daq.constants.TaskMode.TASK_COMMIT)

    def _start_on_triggers(self, triggers: int) -> None:
        settings = self.settings
        assert settings.trigger
        start = self._tasks[-1].triggers.start_trigger
        edge = getattr(self._daq.constants.Edge, settings.edge.upper())
        start.cfg_dig_edge_start_trig(settings.path(settings.trigger), trigger_edge=edge)
        start.retriggerable = True
        # The buffer has room for a block in which every trigger comes twice.
        readings = 2 * (triggers + SPARE_TRIGGERS)
        self._tasks[0].in_stream.input_buf_size = readings * self._samples_per_reading

    def _make_voltage_task(self, exposure: float, fly: bool) -> None:
        settings = self.settings
        constants = self._daq.constants
        task = self._new_task()
        for channel in settings.channels:
            task.ai_channels.add_ai_voltage_chan(
                f"{settings.device}/{channel}",
                terminal_config=getattr(constants.TerminalConfiguration, settings.wiring.upper()),
                min_val=-settings.range,
                max_val=settings.range,
            )
        task.timing.cfg_samp_clk_timing(
            settings.rate,
            sample_mode=constants.AcquisitionType.FINITE,
            samps_per_chan=self._samples_per_reading,
        )
        # The card rounds the rate to a divisor of its clock.
        self._samples_per_reading = settings.samples(exposure, fly, task.timing.samp_clk_rate)
        task.timing.samp_quant_samp_per_chan = self._samples_per_reading
        self._scale = 1.0

    def _make_gated_counter(self, pulses: str, seconds: float) -> None:
        """The gate's width, measured in ticks of the detector's pulses, is the count."""
        settings = self.settings
        constants = self._daq.constants
        counter = self._new_task()
        gate = self._new_task()

        channel = counter.ci_channels.add_ci_pulse_width_chan(
            f"{settings.device}/{settings.counter}",
            min_val=2,
            max_val=2**31,
            units=constants.TimeUnits.TICKS,
        )
        channel.ci_pulse_width_term = settings.path(f"{settings.gate_counter.capitalize()}InternalOutput")
        channel.ci_ctr_timebase_src = settings.path(pulses)
        counter.timing.cfg_implicit_timing(sample_mode=constants.AcquisitionType.CONTINUOUS)

        # The delay and the low time together use half of the margin.
        rest = GATE_MARGIN / 4
        gate.co_channels.add_co_pulse_chan_time(
            f"{settings.device}/{settings.gate_counter}", initial_delay=rest, low_time=rest, high_time=seconds
        )
        gate.timing.cfg_implicit_timing(sample_mode=constants.AcquisitionType.FINITE, samps_per_chan=1)
        self._scale = 1 / seconds

    def _arrived(self, wanted: int, patience: float) -> int:
        """The samples waiting, once there are `wanted` or none has come for `patience` seconds."""
        seen = 0
        deadline = time.monotonic() + patience
        while True:
            waiting = self._tasks[0].in_stream.avail_samp_per_chan
            if waiting >= wanted:
                return waiting
            if waiting > seen:
                seen = waiting
                deadline = time.monotonic() + patience
            elif time.monotonic() > deadline:
                return waiting
            # The card runs in real time whatever the instrument's clock does.
            self.wait(0)
            time.sleep(POLL)

    def _fetch(self, count: int) -> np.ndarray:
        """The next `count` readings, with shape (count, channels)."""
        settings = self.settings
        length = count * self._samples_per_reading
        values = []
        if count:
            values = self._tasks[0].read(length, timeout=settings.timeout)
        samples = np.asarray(values, float).reshape(settings.channel_count, length)
        return average(samples * self._scale, self._samples_per_reading, settings.full_scale)

    def _start_tasks(self) -> None:
        # The task that is read starts first, so that it misses no gate.
        for task in self._tasks:
            task.start()

    def _measure(self, exposure: float) -> np.ndarray:
        settings = self.settings
        if self._made_for != (exposure, settings):
            self._configure(exposure, triggers=0)
        # Only tasks that finish cleanly are used again.
        self._made_for = None
        self._start_tasks()
        self.wait(exposure)
        wanted = self._samples_per_reading
        arrived = self._arrived(wanted, settings.timeout)
        if arrived < wanted:
            raise InstrumentError(
                f"{settings.device} gave {arrived} of {wanted} samples in {settings.timeout:g} s."
            )
        reading = self._fetch(1)
        for task in self._tasks:
            task.stop()
        self._made_for = (exposure, settings)
        return reading

    def _arm(self, count: int, scan: Scan) -> None:
        self._configure(scan.exposure, triggers=count)
        self._start_tasks()

    def _collect(self, count: int, scan: Scan) -> np.ndarray:
        # After an extra trigger the count is reached early, so the last samples get time to arrive.
        self.wait(self.settings.transfer_time(scan, count))
        wanted = count * self._samples_per_reading
        arrived = self._arrived(wanted, min(QUIET, self.settings.timeout))
        whole_readings, left_over = divmod(arrived, self._samples_per_reading)
        if left_over:
            raise TriggerError(f"{arrived} samples arrived, not {wanted}. Check the trigger cable.")
        readings = self._fetch(whole_readings)
        self._disarm()
        return readings
