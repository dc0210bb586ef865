"""A Keithley 6485 on RS-232. It knows the short forms of the commands for readings and buffered runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...sim.sensor import Sensor
from ..parts.detector import WiredDetector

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

    def __init__(self, sensor: Sensor, current: float, mains: int = 50, wired_line: int | None = 1) -> None:
        super().__init__(sensor)
        self._current, self._mains, self._wired_line = current, mains, wired_line
        self._limits = {
            "CURR:RANG": (-0.021, 0.021),
            "CURR:NPLC": (0.01, mains / 10),
            "TRIG:DEL": (0, 999.9998),
            "TRIG:COUN": (1, 2500),
            "TRIG:ASYN:ILIN": (1, 6),
            "TRAC:POIN": (1, 2500),
        }
        self.state: dict[str, Any] = {"TRAC:POIN": 100, "TRAC:FEED:CONT": "NEV"}
        self._errors: list[str] = []
        self._stored: list[str] = []
        self._held: list[str] = []
        self._awaited = 0
        self._reset()

    def _reset(self) -> None:
        self.state |= _RESET | {"CURR:RANG": 2e-4, "CURR:NPLC": self._mains / 10}
        self.state |= {"TRIG:COUN": 1, "TRIG:ASYN:ILIN": 1}

    def receive(self, data: bytes) -> None:
        first, *rest = data.replace(b"\n", b"").replace(b"\x18", b"\x03").split(b"\x03")
        super().receive(first)
        for part in rest:
            self._awaited, self._held, self._pending = 0, [], b""
            super().receive(part)

    def line(self, text: str) -> None:
        self.note(text)
        if self._awaited and text not in ("ABOR", "*RST"):
            self._held.append(text)
        elif (reply := self._obey(*text.upper().partition(" ")[::2])) is not None:
            self.send(reply.encode() + b"\r")

    def _idle(self) -> None:
        held, self._held, self._awaited = self._held, [], 0
        for text in held:
            self.line(text)

    def _fail(self, code: int, words: str) -> None:
        self._errors.append(f'{code},"{words}"')
        if len(self._errors) > 10:
            self._errors[9:] = ['-350,"Queue overflow"']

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
                return self._errors.pop(0) if self._errors else '0,"No error"'
            case "SYST:LFR?":
                return str(self._mains)
            case "SYST:ZCH?":
                return "1" if self.state["SYST:ZCH"] == "ON" else "0"
            case "READ?" if self.state["TRIG:SOUR"] == "IMM":
                seconds = self.state["CURR:NPLC"] / self._mains
                count = int(self.state["TRIG:COUN"])
                return ",".join(self._printed(self.integrate(seconds)[0]) for _ in range(count))
            case "INIT" | "READ?":
                self._awaited = int(self.state["TRIG:COUN"])
            case "ABOR":
                self._idle()
            case "TRAC:CLE":
                self._stored.clear()
            case "TRAC:POIN:ACT?":
                return str(len(self._stored))
            case "TRAC:DATA?":
                return ",".join(self._stored) or self._fail(-230, "Data corrupt or stale")
            case _:
                self._set(header, value)

    def _set(self, header: str, value: str) -> None:
        if value in _WORDS.get(header, ()):
            self.state[header] = value
        elif header in self._limits:
            try:
                number = float(value)
            except ValueError:
                return self._fail(-224, "Illegal parameter value")
            if not self._limits[header][0] <= number <= self._limits[header][1]:
                return self._fail(-222, "Parameter data out of range")
            self.state[header] = number
        else:
            self._fail(
                *((-224, "Illegal parameter value") if header in _WORDS else (-113, "Undefined header"))
            )

    def _printed(self, light: float) -> str:
        shorted = self.state["SYST:ZCH"] == "ON"
        amperes = 0.0 if shorted else light * self._current
        text = "+9.9E37" if abs(amperes) > 1.05 * self.state["CURR:RANG"] else f"{amperes:+.6E}"
        return text if self.state["FORM:ELEM"] == "READ" else f"{text}A,+0.000000E+00,{512 * shorted:+.6E}"

    def triggered(self, readings: np.ndarray) -> None:
        state = self.state
        if state["TRIG:SOUR"] != "TLIN" or state["TRIG:ASYN:ILIN"] != self._wired_line:
            return
        storing = state["TRAC:FEED:CONT"] == "NEXT"
        # INIT has no reply, and on a virtual clock the driver's wait for it takes no time.
        self._turn.wait_for(lambda: self._awaited or not storing, 1.0)
        taken = readings[: self._awaited, 0]
        if storing:
            self._stored = [*self._stored, *map(self._printed, taken)][: int(state["TRAC:POIN"])]
        self._awaited -= len(taken)
        if not self._awaited:
            self._idle()


@contextmanager
def connect(settings: dict[str, Any], sensor: Sensor) -> Iterator[dict[str, Any]]:
    current = settings["current_range"] / (-2 if settings["invert"] else 2)
    with Picoammeter(sensor, current, settings["mains"], settings["trigger_line"]) as meter:
        yield {"port": meter.port, "backend": meter}
