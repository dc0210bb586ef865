"""The `nidaqmx` package with one X Series card behind it, and the bench's detector on its inputs."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...sim.sensor import Sensor

TIMEBASE = 100e6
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
        self.sensor, self.name = sensor, settings.get("device", "Dev1")
        self.volts, self.max_rate = settings.get("range", 10.0), settings.get("max_rate", 250e3)
        self.count_rate = settings.get("max_count_rate", 10e6)
        self.inputs = list(settings.get("channels", ["ai0"]))
        self.pulses, self.trigger = (self._wired(settings.get(key)) for key in ("pulses", "trigger"))
        self.silent, self.plugged = False, True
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
        return SimpleNamespace(devices=SimpleNamespace(device_names=[self.name] * self.plugged))

    def Task(self) -> "Task":
        self.tasks.append(Task(self))
        return self.tasks[-1]

    def unplug(self) -> None:
        self.plugged = False

    def reach(self) -> None:
        if not self.plugged:
            raise DaqError("The device cannot be accessed.", -201003)

    def channel(self, path: str, kind: str, count: int) -> str:
        device, _, channel = path.partition("/")
        if device != self.name:
            raise DaqError(f"There is no device {device}.", -200220)
        if channel not in [f"{kind}{k}" for k in range(count)]:
            raise DaqError(f"There is no physical channel {path}.", -200170)
        return channel

    def route(self, terminal: str) -> None:
        if not re.fullmatch(rf"/{re.escape(self.name)}/(PFI(1[0-5]|\d)|Ctr[0-3]InternalOutput)", terminal):
            raise DaqError(f"There is no terminal {terminal}.", -89120)


class Task:
    """One object plays the task and its channel collections, timing, start trigger and stream."""

    def __init__(self, card: Card) -> None:
        self.card = card
        self.ai_channels = self.ci_channels = self.co_channels = self
        self.timing = self.triggers = self.start_trigger = self.in_stream = self
        self.kind, self.channels, self.limit = "", [], 0.0
        self.samp_clk_rate, self.samp_quant_samp_per_chan, self.input_buf_size = 1000.0, 1000, 0
        self.mode, self.units, self.high_time = AcquisitionType.FINITE, TimeUnits.SECONDS, 0.0
        self.source: str | None = None
        self.ci_pulse_width_term = self.ci_ctr_timebase_src = ""
        self.retriggerable = self.running = self.reserved = self._fired = False
        self._buffer, self._ready = np.zeros((0, 0)), 0.0

    def _add(self, kind: str, channel: str) -> "Task":
        if self.kind not in ("", kind):
            raise DaqError("A task holds one type of channel.", -200559)
        self.kind, self.channels = kind, [*self.channels, channel]
        return self

    def add_ai_voltage_chan(self, path: str, terminal_config: Enum, min_val: float, max_val: float) -> "Task":
        if not -10 <= min_val < max_val <= 10:
            raise DaqError("The input range must lie within -10 to 10 V.", -200077)
        self.limit = min(span for span in (0.1, 0.2, 0.5, 1, 2, 5, 10) if span >= max(max_val, -min_val))
        return self._add("ai", self.card.channel(path, "ai", 32))

    def add_ci_pulse_width_chan(self, path: str, min_val: float, max_val: float, units: Any) -> "Task":
        self.units = units
        return self._add("ci", self.card.channel(path, "ctr", 4))

    def add_co_pulse_chan_time(
        self, path: str, initial_delay: float, low_time: float, high_time: float
    ) -> "Task":
        if not all(2 <= seconds * TIMEBASE < 2**32 for seconds in (initial_delay, low_time, high_time)):
            raise DaqError("The counter cannot time this pulse.", -200077)
        self.high_time, self._rest = high_time, initial_delay + low_time
        return self._add("co", self.card.channel(path, "ctr", 4))

    def cfg_samp_clk_timing(self, rate: float, sample_mode: Any, samps_per_chan: int) -> None:
        if rate * len(self.channels) > self.card.max_rate or samps_per_chan < 2:
            raise DaqError("The sample rate or the number of samples is not supported.", -200077)
        self.samp_clk_rate = TIMEBASE / max(1, TIMEBASE // rate)
        self.cfg_implicit_timing(sample_mode, samps_per_chan)

    def cfg_implicit_timing(self, sample_mode: Any, samps_per_chan: int = 1000) -> None:
        self.mode, self.samp_quant_samp_per_chan = sample_mode, samps_per_chan

    def cfg_dig_edge_start_trig(self, trigger_source: str, trigger_edge: Enum) -> None:
        self.source = trigger_source

    @property
    def _holds(self) -> str:
        return "ai" if self.kind == "ai" else self.channels[0]

    def control(self, action: Enum) -> None:
        self.card.reach()
        for terminal in filter(None, (self.source, self.ci_pulse_width_term, self.ci_ctr_timebase_src)):
            self.card.route(terminal)
        if any(task is not self and task.reserved and task._holds == self._holds for task in self.card.tasks):
            raise DaqError("The resource is reserved.", -50103)
        self.reserved = True

    @property
    def _seconds(self) -> float:
        return self.high_time or self.samp_quant_samp_per_chan / self.samp_clk_rate

    def start(self) -> None:
        if self.running:
            raise DaqError("The task is already running.", -200479)
        self.control(TaskMode.TASK_COMMIT)
        self.running, self._fired, self._buffer = True, False, np.zeros((len(self.channels), 0))
        sensor = self.card.sensor
        if self.kind != "ci" and self.source is None:
            self._acquire(sensor.read(self._seconds)[np.newaxis], sensor.bench.clock.now() + self._seconds)
        elif self.source and self.source == self.card.trigger:
            sensor.listeners.append(self._triggered)

    def _triggered(self, readings: np.ndarray) -> None:
        # Triggers can be as close as one exposure, and those that come during a burst are lost.
        busy = self._seconds + (self._rest if self.kind == "co" else 1e-8)
        readings = readings[:: int(busy // self.card.sensor.bench.exposure) + 1]
        self._acquire(readings if self.retriggerable else readings[: 1 - self._fired], 0.0)
        self._fired = True

    def _acquire(self, readings: np.ndarray, ready: float) -> None:
        card = self.card
        share = readings.T / card.sensor.full_scale / 2
        if self.kind == "ai":
            wired = dict(zip(card.inputs, share * card.volts, strict=False))
            volts = np.array([wired.get(channel, np.zeros(len(readings))) for channel in self.channels])
            step = self.limit / 2**15
            codes = np.clip(np.rint(volts / step), -(2**15), 2**15 - 1)
            self._store((codes * step).repeat(self.samp_quant_samp_per_chan, axis=1), ready)
        for task in card.tasks if self.kind == "co" else []:
            if task.running and task.ci_pulse_width_term == f"/{card.name}/C{self._holds[1:]}InternalOutput":
                seen = task.ci_ctr_timebase_src == card.pulses and task.units is TimeUnits.TICKS
                task._store(np.rint(share[:1].clip(0, 1.2) * card.count_rate * self.high_time) * seen, ready)

    def _store(self, samples: np.ndarray, ready: float) -> None:
        if not self.card.silent:
            self._buffer, self._ready = np.concatenate([self._buffer, samples], axis=1), ready

    @property
    def avail_samp_per_chan(self) -> int:
        self.card.reach()
        return self._buffer.shape[1] if self.card.sensor.bench.clock.now() + 1e-6 >= self._ready else 0

    def read(self, number_of_samples_per_channel: int, timeout: float) -> list[Any]:
        if self.avail_samp_per_chan > (self.input_buf_size or self.samp_quant_samp_per_chan):
            raise DaqError("Samples were overwritten before they were read.", -200279)
        if self.avail_samp_per_chan < number_of_samples_per_channel:
            raise DaqError("The samples have not yet been acquired.", -200284)
        samples, self._buffer = np.split(self._buffer, [number_of_samples_per_channel], axis=1)
        return (samples if len(samples) > 1 else samples[0]).tolist()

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
