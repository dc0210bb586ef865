"""An SR830 on RS-232 or GPIB, in phase with a chopped source, with its output filter."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...sim.sensor import Sensor
from ..parts.detector import WiredDetector
from .visa import GpibConnector

# Codes, status bits and limits are those of the SR830's manual.
HIGHEST_CODE = {"OUTX": 1, "SENS": 26, "OFLT": 19, "OFSL": 3, "SRAT": 14, "SEND": 1, "TSTR": 1}
RS232 = 0
ON_TRIGGER = 14
THIRTY_SECONDS = 13
STAGES = 4
BUFFER_POINTS = 16383
FASTEST_TRIGGER_HZ = 512
LONGEST_LINE = 255

# Bits of *ESR?.
INPUT_OVERFLOW = 1
REFUSED = 16
UNKNOWN = 32
POWER_ON = 128

# Bits of LIAS?.
INPUT_OVERLOAD = 1
OUTPUT_OVERLOAD = 4
UNLOCKED = 8
TIME_CONSTANT_CHANGED = 32
TRIGGERED = 64

# Choices: where the output clips, over the sensitivity, and an overloaded input, over the fully lit object.
CLIPPING = 1.09
OVERLOADED_LIGHT = 2.0


class LockIn(WiredDetector):
    """The fully lit object gives `volts`. The reference is at 1 kHz, and `locked` until a test says not."""

    def __init__(self, sensor: Sensor, volts: float, baud: int = 9600) -> None:
        super().__init__(sensor, baud)
        self._volts = volts
        self.locked = True
        self.gpib: GpibConnector | None = None
        self.state = {"OUTX": 1, "SENS": 26, "OFLT": 8, "OFSL": 1, "SRAT": 4, "SEND": 1, "TSTR": 0}
        self._events = POWER_ON
        self._status = 0
        self._storing = False
        self._points: list[float] = []
        self._stages = [0.0] * STAGES
        self._input = 0.0
        self._time = sensor.bench.clock.now()

    @property
    def _time_constant(self) -> float:
        """In seconds. The codes run 10 µs, 30 µs, 100 µs and so on."""
        decade, step = divmod(self.state["OFLT"], 2)
        return (1, 3)[step] * 10.0 ** (decade - 5)

    @property
    def _sensitivity(self) -> float:
        """In volts. The codes run 2 nV, 5 nV, 10 nV and so on."""
        decade, step = divmod(self.state["SENS"], 3)
        return (2, 5, 10)[step] * 10.0 ** (decade - 9)

    def _run_filter(self, seconds: float) -> float:
        """The output after the present input has driven the chain of RC stages for this long.

        Each stage obeys tau dy[n]/dt = y[n-1] - y[n]. With x = t / tau, its gap to a steady input becomes
        the sum over k of gap[n-k] exp(-x) x^k / k!.
        """
        x = max(seconds, 0) / self._time_constant
        gaps = [stage - self._input for stage in self._stages]
        weights = [math.exp(-x) * x**k / math.factorial(k) for k in range(STAGES)]
        for n in range(STAGES):
            self._stages[n] = self._input + sum(gaps[n - k] * weights[k] for k in range(n + 1))
        return self._stages[self.state["OFSL"]]

    def carried(self, seconds: float) -> None:
        # A slow link must not hide a wait that is too short, so the filter stands still meanwhile.
        self._time += seconds

    def _feed(self, light: float) -> None:
        if not self.locked:
            self._status |= UNLOCKED
        if math.isinf(light):
            self._status |= INPUT_OVERLOAD
            light = OVERLOADED_LIGHT
        self._input = light * self._volts

    def _shown(self, volts: float) -> float:
        top = CLIPPING * self._sensitivity
        if abs(volts) > top:
            self._status |= OUTPUT_OVERLOAD
        return min(max(volts, -top), top)

    def _output(self) -> float:
        """The filter follows the old light until the pattern changed, and the new light since."""
        bench = self.sensor.bench
        now = bench.clock.now()
        changed = min(max(bench._since, self._time), now)
        self._run_filter(changed - self._time)
        # Behind a moving plate the light changes steadily, and each RC stage trails it by a time constant.
        trailing = (self.state["OFSL"] + 1) * self._time_constant
        self._feed(self.sensor.read(after=self.in_transit - trailing)[0] / self.sensor.full_scale)
        self._time = now
        return self._shown(self._run_filter(now - changed))

    def triggered(self, readings: np.ndarray) -> None:
        bench = self.sensor.bench
        delay = bench._modulator.settle
        period = delay + bench.exposure
        # Triggers that come too fast are ignored, which leaves one in this many.
        stride = math.ceil(1 / (FASTEST_TRIGGER_HZ * period))
        storing = self._storing and self.state["SRAT"] == ON_TRIGGER
        self._run_filter(bench.clock.now() - self._time)
        for count, light in enumerate(readings[:, 0]):
            self._feed(light)
            point = self._shown(self._run_filter(delay))
            self._run_filter(period - delay)
            if storing and count % stride == 0 and len(self._points) < BUFFER_POINTS:
                self._points.append(point)
                self._status |= TRIGGERED
        self._input = 0.0
        self._time = bench.clock.now() + len(readings) * period

    def line(self, text: str) -> None:
        self.note(text)
        if len(text) > LONGEST_LINE:
            self._events |= INPUT_OVERFLOW
            return
        for command in text.upper().replace(" ", "").split(";"):
            parts = re.fullmatch(r"(\*?[A-Z]+\??)(\d+(?:,\d+)*)?", command)
            if parts is None:
                self._events |= UNKNOWN
                continue
            numbers = [int(digits) for digits in re.findall(r"\d+", command)]
            reply = self._obey(parts[1], numbers)
            if reply is not None:
                self._reply(reply)

    def _reply(self, reply: object) -> None:
        """Commands are taken from both interfaces, but replies go only to the chosen one."""
        if self.state["OUTX"] == RS232:
            self.send(f"{reply}\r".encode())
        elif self.gpib:
            self.gpib.output.append(f"{reply}\n".encode())

    def _obey(self, name: str, numbers: list[int]) -> object:
        match name, numbers:
            case "*IDN?", []:
                return "Stanford_Research_Systems,SR830,s/n00000,emulated"
            case "*CLS", []:
                self._events = self._status = 0
            case "*ESR?", []:
                events = self._events
                self._events = 0
                return events
            case "LIAS?", []:
                status = self._status
                self._status = 0
                return status
            case "OUTP?", [1]:  # X
                return f"{self._output():.6g}"
            case "OUTP?", [3]:  # R
                return f"{abs(self._output()):.6g}"
            case ("DDEF", [1, 0 | 1, 0]) | ("OEXP", [1 | 2 | 3, 0, 0]):
                pass
            case "REST", []:
                self._points = []
                self._storing = False
            case "STRT" | "PAUS", []:
                self._storing = name == "STRT"
            case "SPTS?", []:
                return len(self._points)
            case "TRCA?", [1, start, count] if 0 < count <= len(self._points) - start:
                return "".join(_printed(point) for point in self._points[start : start + count])
            case "OFLT", [code] if THIRTY_SECONDS < code <= HIGHEST_CODE["OFLT"]:
                # Above 30 s needs a reference below 200 Hz.
                self.state["OFLT"] = THIRTY_SECONDS
                self._status |= TIME_CONSTANT_CHANGED
            case _, [value] if name in HIGHEST_CODE and value <= HIGHEST_CODE[name]:
                self.state[name] = value
            case _, [] if name.endswith("?") and name[:-1] in HIGHEST_CODE:
                return self.state[name[:-1]]
            case _ if name in (*HIGHEST_CODE, "OUTP?", "TRCA?", "DDEF", "OEXP"):
                self._events |= REFUSED
            case _:
                self._events |= UNKNOWN


def _printed(point: float) -> str:
    """A stored point in 15 characters, such as `-1.234567e-009,`."""
    digits, exponent = f"{point:+.6e}".split("e")
    return f"{digits}e{int(exponent):+04d},"


@contextmanager
def connect(settings: dict[str, Any], sensor: Sensor) -> Iterator[dict[str, Any]]:
    with LockIn(sensor, settings["sensitivity"] / 2, settings["baud"]) as lock_in:
        if settings["resource"] is not None:
            lock_in.gpib = GpibConnector(settings["resource"], lock_in)
            yield {"backend": lock_in.gpib}
        else:
            yield {"port": lock_in.port, "backend": lock_in}
