"""A Keithley 6485 on RS-232 or GPIB. It knows the short forms of the commands for readings and runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...sim.sensor import Sensor
from ..parts.detector import WiredDetector
from ..parts.timing import spend
from .visa import GpibConnector

# Limits, replies and the state after *RST are those of the 6485's manual.
BUFFER_POINTS = 2500
OVER_RANGE = 1.05
"""Each range is usable to 105%."""
OVERFLOW = "+9.9E37"
ZERO_CHECK_STATUS = 2**9
AUTOZERO_FACTOR = 3
"""With autozero on, a reading takes about three times its integration."""
CANCEL = b"\x03"
ALSO_CANCEL = b"\x18"
QUEUE_DEPTH = 10
"""The error queue of related models. The 6485's own is not documented."""
NO_ERROR = '0,"No error"'
UNDEFINED_HEADER = '-113,"Undefined header"'
OUT_OF_RANGE = '-222,"Parameter data out of range"'
ILLEGAL_VALUE = '-224,"Illegal parameter value"'
NO_DATA = '-230,"Data corrupt or stale"'
QUEUE_OVERFLOW = '-350,"Queue overflow"'
STORAGE_ACTIVE = '800,"Illegal with storage active"'
"""As the 2400 family answers a change to the buffer. The 6485's own rule is not documented."""
HEARING_SECONDS = 1.0
"""Real time allowed for INIT to arrive. It only keeps a lost command from hanging the scan."""

_SWITCH = ("ON", "OFF")
_WORDS = {
    "SYST:ZCH": _SWITCH,
    "SYST:ZCOR": _SWITCH,
    "SYST:AZER": _SWITCH,
    "CURR:RANG:AUTO": _SWITCH,
    "FORM:ELEM": ("READ", "READ,UNIT,TIME,STAT"),
    "TRIG:SOUR": ("IMM", "TLIN"),
    "TRAC:FEED": ("SENS",),
    "TRAC:FEED:CONT": ("NEXT", "NEV"),
}
_RESET = {"SYST:ZCH": "ON", "SYST:AZER": "ON", "FORM:ELEM": "READ,UNIT,TIME,STAT", "TRIG:SOUR": "IMM"}


class Picoammeter(WiredDetector):
    """The fully lit object gives `current` amperes, and the trigger cable goes to `wired_line`."""

    def __init__(
        self, sensor: Sensor, current: float, mains: int = 50, wired_line: int | None = 1, baud: int = 9600
    ) -> None:
        super().__init__(sensor, baud)
        self._current = current
        self.gpib: GpibConnector | None = None
        self._mains = mains
        self._wired_line = wired_line
        self._limits = {
            "CURR:RANG": (-0.021, 0.021),
            "CURR:NPLC": (0.01, mains / 10),
            "TRIG:DEL": (0, 999.9998),
            "TRIG:COUN": (1, BUFFER_POINTS),
            "TRIG:ASYN:ILIN": (1, 6),
            "TRAC:POIN": (1, BUFFER_POINTS),
        }
        self.state: dict[str, Any] = {"TRAC:POIN": 100, "TRAC:FEED:CONT": "NEV"}
        self._errors: list[str] = []
        self._stored: list[str] = []
        self._held: list[str] = []
        """Commands that wait for the run to end."""
        self._awaited = 0
        """The triggers that the run still needs."""
        self._reset()

    def _reset(self) -> None:
        self.state |= _RESET | {"CURR:RANG": 2e-4, "CURR:NPLC": self._mains / 10}
        self.state |= {"TRIG:COUN": 1, "TRIG:ASYN:ILIN": 1}

    def receive(self, data: bytes) -> None:
        # Only CR ends a command.
        data = data.replace(b"\n", b"").replace(ALSO_CANCEL, CANCEL)
        first, *after_cancels = data.split(CANCEL)
        super().receive(first)
        for part in after_cancels:
            self._awaited = 0
            self._held = []
            self._pending = b""
            super().receive(part)

    def line(self, text: str) -> None:
        self.note(text)
        if self._awaited and text not in ("ABOR", "*RST"):
            self._held.append(text)
            return
        header, _, value = text.upper().partition(" ")
        reply = self._obey(header, value)
        if reply is None:
            return
        if self.gpib:
            self.gpib.output.append(reply.encode() + b"\n")
        else:
            self.send(reply.encode() + b"\r")

    def _idle(self) -> None:
        held = self._held
        self._held = []
        self._awaited = 0
        for text in held:
            self.line(text)

    def _fail(self, error: str) -> None:
        if len(self._errors) < QUEUE_DEPTH:
            self._errors.append(error)
        else:
            self._errors[-1] = QUEUE_OVERFLOW

    def _obey(self, header: str, value: str) -> str | None:
        match header:
            case "*IDN?":
                return "KEITHLEY INSTRUMENTS INC.,MODEL 6485,0000000,emulated"
            case "*RST":
                self._reset()
                self._idle()
            case "*CLS":
                self._errors.clear()
            case "*OPC?":
                return "1"
            case "SYST:ERR?" | "STAT:QUE?":
                return self._errors.pop(0) if self._errors else NO_ERROR
            case "SYST:LFR?":
                return str(self._mains)
            case "SYST:ZCH?":
                return "1" if self.state["SYST:ZCH"] == "ON" else "0"
            case "READ?" if self.state["TRIG:SOUR"] == "IMM":
                count = int(self.state["TRIG:COUN"])
                return ",".join(self._measure() for _ in range(count))
            case "INIT" | "READ?":
                self._awaited = int(self.state["TRIG:COUN"])
            case "ABOR":
                self._idle()
            case "TRAC:FEED" | "TRAC:POIN" if self.state["TRAC:FEED:CONT"] == "NEXT":
                self._fail(STORAGE_ACTIVE)
            case "TRAC:CLE":
                self._stored.clear()
            case "TRAC:POIN:ACT?":
                return str(len(self._stored))
            case "TRAC:DATA?" if self._stored:
                return ",".join(self._stored)
            case "TRAC:DATA?":
                self._fail(NO_DATA)
            case _:
                self._set(header, value)

    def _set(self, header: str, value: str) -> None:
        if value in _WORDS.get(header, ()):
            self.state[header] = value
        elif header in self._limits:
            try:
                number = float(value)
            except ValueError:
                return self._fail(ILLEGAL_VALUE)
            low, high = self._limits[header]
            if not low <= number <= high:
                return self._fail(OUT_OF_RANGE)
            self.state[header] = number
        elif header in _WORDS:
            self._fail(ILLEGAL_VALUE)
        else:
            self._fail(UNDEFINED_HEADER)

    def _measure(self) -> str:
        seconds = self.state["CURR:NPLC"] / self._mains
        light = self.integrate(seconds)[0]
        if self.state["SYST:AZER"] == "ON":
            spend(self.sensor.bench, (AUTOZERO_FACTOR - 1) * seconds)
        return self._printed(light)

    def _printed(self, light: float) -> str:
        amperes = light * self._current
        status = 0
        if self.state["SYST:ZCH"] == "ON":
            # Zero check shorts the input.
            amperes = 0.0
            status = ZERO_CHECK_STATUS
        text = f"{amperes:+.6E}"
        if abs(amperes) > OVER_RANGE * self.state["CURR:RANG"]:
            text = OVERFLOW
        if self.state["FORM:ELEM"] == "READ":
            return text
        return f"{text}A,+0.000000E+00,{status:+.6E}"

    def triggered(self, readings: np.ndarray) -> None:
        state = self.state
        if state["TRIG:SOUR"] != "TLIN" or state["TRIG:ASYN:ILIN"] != self._wired_line:
            return
        storing = state["TRAC:FEED:CONT"] == "NEXT"
        # INIT has no reply, and on a virtual clock the driver's wait for it takes no time.
        self._turn.wait_for(lambda: self._awaited or not storing, HEARING_SECONDS)
        taken = readings[: self._awaited, 0]
        if storing:
            self._stored += [self._printed(light) for light in taken]
            del self._stored[int(state["TRAC:POIN"]) :]
        self._awaited -= len(taken)
        if not self._awaited:
            self._idle()


@contextmanager
def connect(settings: dict[str, Any], sensor: Sensor) -> Iterator[dict[str, Any]]:
    # The fully lit object reads half of the range.
    current = settings["current_range"] / 2
    if settings["invert"]:
        current = -current
    with Picoammeter(sensor, current, settings["mains"], settings["trigger_line"], settings["baud"]) as meter:
        if settings["resource"] is not None:
            meter.gpib = GpibConnector(settings["resource"], meter, device_clear=CANCEL)
            yield {"backend": meter.gpib}
        else:
            yield {"port": meter.port, "backend": meter}
