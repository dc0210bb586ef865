"""An SR830 on RS-232, in phase with a chopped source, with its output filter."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...sim.sensor import Sensor
from ..parts.detector import WiredDetector

_TOP = {"OUTX": 1, "SENS": 26, "OFLT": 19, "OFSL": 3, "SRAT": 14, "SEND": 1, "TSTR": 1}
_REFUSED, _UNKNOWN = 16, 32


class LockIn(WiredDetector):
    """The fully lit object gives `volts`. The reference is at 1 kHz, and `locked` until a test says not."""

    def __init__(self, sensor: Sensor, volts: float) -> None:
        super().__init__(sensor)
        self._volts, self.locked = volts, True
        self.state = {"OUTX": 1, "SENS": 26, "OFLT": 8, "OFSL": 1, "SRAT": 4, "SEND": 1, "TSTR": 0}
        self._events, self._status, self._storing = 128, 0, False
        self._points: list[float] = []
        self._stages, self._input, self._time = [0.0] * 4, 0.0, sensor.bench.clock.now()

    def _run_filter(self, seconds: float) -> float:
        """The output after the present input has driven the chain of RC stages for this long."""
        code = self.state["OFLT"]
        x = max(seconds, 0) / ((3 if code % 2 else 1) * 10.0 ** (code // 2 - 5))
        gaps = [stage - self._input for stage in self._stages]
        weights = [math.exp(-x) * x**k / math.factorial(k) for k in range(4)]
        self._stages = [self._input + sum(gaps[n - k] * weights[k] for k in range(n + 1)) for n in range(4)]
        return self._stages[self.state["OFSL"]]

    def _feed(self, light: float) -> None:
        self._status |= int(math.isinf(light)) | 8 * (not self.locked)
        self._input = (2.0 if math.isinf(light) else light) * self._volts

    def _shown(self, volts: float) -> float:
        code = self.state["SENS"]
        top = 1.09 * (2, 5, 10)[code % 3] * 10.0 ** (code // 3 - 9)
        self._status |= 4 * int(abs(volts) > top)
        return min(max(volts, -top), top)

    def _output(self) -> float:
        bench = self.sensor.bench
        now = bench.clock.now()
        changed = min(max(bench._since, self._time), now)
        self._run_filter(changed - self._time)
        self._feed(self.sensor.read()[0] / self.sensor.full_scale)
        self._time = now
        return self._shown(self._run_filter(now - changed))

    def triggered(self, readings: np.ndarray) -> None:
        bench = self.sensor.bench
        delay = bench._modulator.settle
        period = bench._modulator.period(bench.scan) if bench.scan else delay + bench.exposure
        self._run_filter(bench.clock.now() - self._time)
        for count, light in enumerate(readings[:, 0]):
            self._feed(light)
            point = self._shown(self._run_filter(delay))
            self._run_filter(period - delay)
            ready = count % math.ceil(1 / (512 * period)) == 0
            if ready and self._storing and self.state["SRAT"] == 14 and len(self._points) < 16383:
                self._points.append(point)
                self._status |= 64
        self._input, self._time = 0.0, bench.clock.now() + len(readings) * period

    def line(self, text: str) -> None:
        self.note(text)
        if len(text) > 255:
            self._events |= 1
            return
        for command in text.upper().replace(" ", "").split(";"):
            parts = re.fullmatch(r"(\*?[A-Z]+\??)(\d+(?:,\d+)*)?", command)
            numbers = [int(n) for n in parts[2].split(",")] if parts and parts[2] else []
            reply = self._obey(parts[1] if parts else "", numbers)
            if reply is not None and self.state["OUTX"] == 0:
                self.send(f"{reply}\r".encode())

    def _obey(self, name: str, numbers: list[int]) -> object:
        match name, numbers:
            case "*IDN?", []:
                return "Stanford_Research_Systems,SR830,s/n00000,emulated"
            case "*CLS", []:
                self._events = self._status = 0
            case "*ESR?", []:
                events, self._events = self._events, 0
                return events
            case "LIAS?", []:
                status, self._status = self._status, 0
                return status
            case "OUTP?", [1 | 3 as which]:
                volts = self._output()
                return f"{volts if which == 1 else abs(volts):.6g}"
            case ("DDEF", [1, 0 | 1, 0]) | ("OEXP", [1 | 2 | 3, 0, 0]):
                pass
            case "REST", []:
                self._points, self._storing = [], False
            case "STRT" | "PAUS", []:
                self._storing = name == "STRT"
            case "SPTS?", []:
                return len(self._points)
            case "TRCA?", [1, start, count] if 0 < count <= len(self._points) - start:
                printed = (f"{point:+.6e}" for point in self._points[start : start + count])
                return "".join(f"{text[:11]}{text[11:]:0>3}," for text in printed)
            case "OFLT", [14 | 15 | 16 | 17 | 18 | 19]:
                # Above 30 s needs a reference below 200 Hz.
                self.state["OFLT"] = 13
                self._status |= 32
            case _, [value] if value <= _TOP.get(name, -1):
                self.state[name] = value
            case _, [] if name.endswith("?") and name[:-1] in _TOP:
                return self.state[name[:-1]]
            case _:
                known = name in (*_TOP, "OUTP?", "TRCA?", "DDEF", "OEXP")
                self._events |= _REFUSED if known else _UNKNOWN


@contextmanager
def connect(settings: dict[str, Any], sensor: Sensor) -> Iterator[dict[str, Any]]:
    with LockIn(sensor, settings["sensitivity"] / 2) as lock_in:
        yield {"port": lock_in.port, "backend": lock_in}
