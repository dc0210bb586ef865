"""The `nidaqmx` package with one X Series card behind it, and the bench's detector on its inputs."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...sim.sensor import Sensor

# An X Series card, as NI specifies it.
TIMEBASE = 100e6
ANALOG_INPUTS = 32
COUNTERS = 4
RANGES = (0.1, 0.2, 0.5, 1, 2, 5, 10)
HALF_OF_CODES = 2**15
"""The converter has 16 bits."""

# DAQmx status codes.
RESERVED = -50103
NO_TERMINAL = -89120
UNSUPPORTED_VALUE = -200077
NO_CHANNEL = -200170
NO_DEVICE = -200220
OVERWRITTEN = -200279
NOT_YET_ACQUIRED = -200284
ALREADY_RUNNING = -200479
MIXED_CHANNELS = -200559
UNREACHABLE = -201003

HIGHEST_SHARE = 1.2
"""A choice: an overloaded photon counter gives this much of its highest rate, so that the driver sees it."""
SLACK_SECONDS = 1e-6
"""Times since the epoch are good to a microsecond only."""

Edge = Enum("Edge", "RISING FALLING")
AcquisitionType = Enum("AcquisitionType", "FINITE CONTINUOUS")
TerminalConfiguration = Enum("TerminalConfiguration", "DEFAULT RSE NRSE DIFF PSEUDO_DIFF")
TimeUnits = Enum("TimeUnits", "SECONDS TICKS")
TaskMode = Enum("TaskMode", "TASK_COMMIT")


class DaqError(Exception):
    def __init__(self, message: str, error_code: int) -> None:
        super().__init__(f"{message}\nStatus Code: {error_code}")
        self.error_code = error_code


class Card:
    """Stands in for the package. A fully lit object gives half of the range, or of the highest count rate."""

    def __init__(self, sensor: Sensor, settings: dict[str, Any]) -> None:
        self.sensor = sensor
        self.name = settings.get("device", "Dev1")
        self.volts = settings.get("range", 10.0)
        self.max_rate = settings.get("max_rate", 250e3)
        self.count_rate = settings.get("max_count_rate", 10e6)
        self.inputs = list(settings.get("channels", ["ai0"]))
        self.pulses = self._wired(settings.get("pulses"))
        self.trigger = self._wired(settings.get("trigger"))
        self.silent = False
        self.plugged = True
        self.tasks: list[Task] = []
        """Those not yet closed."""
        enums = Edge, AcquisitionType, TerminalConfiguration, TimeUnits, TaskMode
        self.constants = SimpleNamespace(**{enum.__name__: enum for enum in enums})
        self.errors = SimpleNamespace(Error=DaqError)
        identity = SimpleNamespace(product_type="emulated X Series", serial_num=1)
        self.system = SimpleNamespace(System=SimpleNamespace(local=self._local), Device=lambda name: identity)

    def _wired(self, terminal: str | None) -> str | None:
        return terminal and f"/{self.name}/{terminal.rpartition('/')[2]}"

    def _local(self) -> SimpleNamespace:
        names = [self.name] if self.plugged else []
        return SimpleNamespace(devices=SimpleNamespace(device_names=names))

    def Task(self) -> "Task":
        self.tasks.append(Task(self))
        return self.tasks[-1]

    def unplug(self) -> None:
        self.plugged = False

    def reach(self) -> None:
        if not self.plugged:
            raise DaqError("The device cannot be accessed.", UNREACHABLE)

    def channel(self, path: str, kind: str, count: int) -> str:
        device, _, channel = path.partition("/")
        if device != self.name:
            raise DaqError(f"There is no device {device}.", NO_DEVICE)
        if channel not in [f"{kind}{k}" for k in range(count)]:
            raise DaqError(f"There is no physical channel {path}.", NO_CHANNEL)
        return channel

    def route(self, terminal: str) -> None:
        if not re.fullmatch(rf"/{re.escape(self.name)}/(PFI(1[0-5]|\d)|Ctr[0-3]InternalOutput)", terminal):
            raise DaqError(f"There is no terminal {terminal}.", NO_TERMINAL)


class Task:
    """One object plays the task and its channel collections, timing, start trigger and stream."""

    def __init__(self, card: Card) -> None:
        self.card = card
        self.ai_channels = self.ci_channels = self.co_channels = self
        self.timing = self.triggers = self.start_trigger = self.in_stream = self
        self.kind = ""
        """One of "ai" (analog input), "ci" (counter input) or "co" (counter output)."""
        self.channels: list[str] = []
        self.limit = 0.0
        self.samp_clk_rate = 1000.0
        self.samp_quant_samp_per_chan = 1000
        self.input_buf_size = 0
        self.mode = AcquisitionType.FINITE
        self.units = TimeUnits.SECONDS
        self.high_time = 0.0
        self.source: str | None = None
        self.ci_pulse_width_term = self.ci_ctr_timebase_src = ""
        self.retriggerable = self.running = self.reserved = self._fired = False
        self._buffer = np.zeros((0, 0))
        self._ready = 0.0
        """When the samples in the buffer will have been taken."""

    def _add(self, kind: str, channel: str) -> "Task":
        if self.kind not in ("", kind):
            raise DaqError("A task holds one type of channel.", MIXED_CHANNELS)
        self.kind = kind
        self.channels.append(channel)
        return self

    def add_ai_voltage_chan(self, path: str, terminal_config: Enum, min_val: float, max_val: float) -> "Task":
        if not -RANGES[-1] <= min_val < max_val <= RANGES[-1]:
            raise DaqError("The input range must lie within -10 to 10 V.", UNSUPPORTED_VALUE)
        self.limit = min(span for span in RANGES if span >= max(max_val, -min_val))
        return self._add("ai", self.card.channel(path, "ai", ANALOG_INPUTS))

    def add_ci_pulse_width_chan(self, path: str, min_val: float, max_val: float, units: Any) -> "Task":
        self.units = units
        return self._add("ci", self.card.channel(path, "ctr", COUNTERS))

    def add_co_pulse_chan_time(
        self, path: str, initial_delay: float, low_time: float, high_time: float
    ) -> "Task":
        if not all(2 <= seconds * TIMEBASE < 2**32 for seconds in (initial_delay, low_time, high_time)):
            raise DaqError("The counter cannot time this pulse.", UNSUPPORTED_VALUE)
        self.high_time = high_time
        self._rest = initial_delay + low_time
        return self._add("co", self.card.channel(path, "ctr", COUNTERS))

    def cfg_samp_clk_timing(self, rate: float, sample_mode: Any, samps_per_chan: int) -> None:
        if rate * len(self.channels) > self.card.max_rate or samps_per_chan < 2:
            raise DaqError("The sample rate or the number of samples is not supported.", UNSUPPORTED_VALUE)
        self.samp_clk_rate = TIMEBASE / max(1, TIMEBASE // rate)
        self.cfg_implicit_timing(sample_mode, samps_per_chan)

    def cfg_implicit_timing(self, sample_mode: Any, samps_per_chan: int = 1000) -> None:
        self.mode = sample_mode
        self.samp_quant_samp_per_chan = samps_per_chan

    def cfg_dig_edge_start_trig(self, trigger_source: str, trigger_edge: Enum) -> None:
        self.source = trigger_source

    @property
    def _holds(self) -> str:
        """The part of the card that the task reserves. All analog inputs share one converter."""
        return "ai" if self.kind == "ai" else self.channels[0]

    def control(self, action: Enum) -> None:
        self.card.reach()
        for terminal in filter(None, (self.source, self.ci_pulse_width_term, self.ci_ctr_timebase_src)):
            self.card.route(terminal)
        if any(task is not self and task.reserved and task._holds == self._holds for task in self.card.tasks):
            raise DaqError("The resource is reserved.", RESERVED)
        self.reserved = True

    @property
    def _seconds(self) -> float:
        return self.high_time or self.samp_quant_samp_per_chan / self.samp_clk_rate

    def start(self) -> None:
        if self.running:
            raise DaqError("The task is already running.", ALREADY_RUNNING)
        self.control(TaskMode.TASK_COMMIT)
        self.running = True
        self._fired = False
        self._buffer = np.zeros((len(self.channels), 0))
        sensor = self.card.sensor
        if self.kind != "ci" and self.source is None:
            self._acquire(sensor.read(self._seconds)[np.newaxis], sensor.bench.clock.now() + self._seconds)
        elif self.source and self.source == self.card.trigger:
            sensor.listeners.append(self._triggered)

    def _triggered(self, readings: np.ndarray) -> None:
        # Triggers can be as close as one exposure, and those that come during a burst are lost.
        recovery = self._rest if self.kind == "co" else 1 / TIMEBASE
        stride = int((self._seconds + recovery) // self.card.sensor.bench.exposure) + 1
        readings = readings[::stride]
        if not self.retriggerable:
            readings = readings[: 0 if self._fired else 1]
        self._acquire(readings, 0.0)
        self._fired = True

    def _acquire(self, readings: np.ndarray, ready: float) -> None:
        share = readings.T / self.card.sensor.full_scale / 2
        if self.kind == "ai":
            self._digitise(share, ready)
        elif self.kind == "co":
            self._gate_counters(share, ready)

    def _digitise(self, share: np.ndarray, ready: float) -> None:
        """`share` is the light as a share of the range, with shape (channels, count)."""
        wired = dict(zip(self.card.inputs, share * self.card.volts, strict=False))
        unwired = np.zeros(share.shape[1])
        volts = np.array([wired.get(channel, unwired) for channel in self.channels])
        step = self.limit / HALF_OF_CODES
        codes = np.clip(np.rint(volts / step), -HALF_OF_CODES, HALF_OF_CODES - 1)
        self._store((codes * step).repeat(self.samp_quant_samp_per_chan, axis=1), ready)

    def _gate_counters(self, share: np.ndarray, ready: float) -> None:
        """Give a count to each task that measures the width of this one's pulses."""
        card = self.card
        output = f"/{card.name}/{self._holds.capitalize()}InternalOutput"
        counts = np.rint(share[:1].clip(0, HIGHEST_SHARE) * card.count_rate * self.high_time)
        for task in card.tasks:
            if task.running and task.ci_pulse_width_term == output:
                sees_pulses = task.ci_ctr_timebase_src == card.pulses and task.units is TimeUnits.TICKS
                task._store(counts if sees_pulses else np.zeros_like(counts), ready)

    def _store(self, samples: np.ndarray, ready: float) -> None:
        if not self.card.silent:
            self._buffer = np.concatenate([self._buffer, samples], axis=1)
            self._ready = ready

    @property
    def avail_samp_per_chan(self) -> int:
        self.card.reach()
        if self.card.sensor.bench.clock.now() + SLACK_SECONDS < self._ready:
            return 0
        return self._buffer.shape[1]

    def read(self, number_of_samples_per_channel: int, timeout: float) -> list[Any]:
        if self.avail_samp_per_chan > (self.input_buf_size or self.samp_quant_samp_per_chan):
            raise DaqError("Samples were overwritten before they were read.", OVERWRITTEN)
        if self.avail_samp_per_chan < number_of_samples_per_channel:
            raise DaqError("The samples have not yet been acquired.", NOT_YET_ACQUIRED)
        samples, self._buffer = np.split(self._buffer, [number_of_samples_per_channel], axis=1)
        if len(samples) == 1:
            # The package gives a flat list for one channel.
            return samples[0].tolist()
        return samples.tolist()

    def stop(self) -> None:
        self.running = False
        if self._triggered in self.card.sensor.listeners:
            self.card.sensor.listeners.remove(self._triggered)

    def close(self) -> None:
        self.stop()
        self.card.tasks.remove(self)
        self.card.reach()


@contextmanager
def connect(settings: dict[str, Any], sensor: Sensor) -> Iterator[dict[str, Any]]:
    yield {"backend": Card(sensor, settings)}
