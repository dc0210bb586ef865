"""The lines that GRBL 1.1 takes and sends."""

import re
from typing import NamedTuple

# Single bytes that GRBL acts on at once, ahead of any queued line.
STATUS = b"?"
HOLD = b"!"
RESET = b"\x18"
# Millimetres, and positions as targets and not as steps.
ABSOLUTE_MM = "G21 G90"

ERRORS = {
    1: "letter expected",
    2: "bad number",
    3: "unknown $ command",
    5: "homing is off; set $22=1, or home = false",
    8: "not idle",
    9: "locked by an alarm; home the stage",
    11: "line too long",
    20: "unsupported word",
    22: "no feed rate",
    33: "bad target",
}
ALARMS = {
    1: "a limit switch was hit, and the position is lost",
    2: "the target is beyond the soft limits",
    3: "reset while moving, so the position is lost",
    6: "reset while homing",
    7: "the door opened while homing",
    8: "homing could not pull off the switch",
    9: "homing did not find the switch",
}
_NUMBER = r"-?\d{1,12}(?:\.\d+)?"
# As in <Hold:0|MPos:-1.000,-2.000,0.000|FS:0,0>: a state, and then fields.
_REPORT = re.compile(r"<([A-Za-z]+(?::\d)?)\|([^<>]*)>")
# A field that holds a place. Axes after x and y are ignored.
_PLACE = re.compile(rf"(MPos|WPos|WCO):({_NUMBER}),({_NUMBER})(?:,{_NUMBER})*")
# As in $110=500.000.
_SETTING = re.compile(rf"\$(\d{{1,4}})=({_NUMBER})")
# As in [OPT:VZ,15,128]: a letter for each option that the firmware was built with, and then buffer sizes.
_OPTIONS = re.compile(r"\[OPT:([^,\]]*)[^\]]*\]")
_FAULT = re.compile(r"(error|ALARM):(\d{1,3})")


class Report(NamedTuple):
    """A status report: its state, and the (x, y) of whichever of MPos, WPos and WCO it has."""

    state: str
    places: dict[str, tuple[float, float]]


def move(x: float, y: float, speed: float) -> str:
    """A straight move in machine coordinates, in mm and mm/s.

    >>> move(-5, -1e-5, 5)
    'G53 G1 X-5.00000 Y-0.00001 F300.000'
    """
    return f"G53 G1 X{x:.5f} Y{y:.5f} F{60 * speed:.3f}"


def parse_report(line: str) -> Report | None:
    """None if the line is not a whole report with a position."""
    report = _REPORT.fullmatch(line)
    if not report:
        return None
    state, fields = report.groups()
    places = {}
    for field in fields.split("|"):
        if place := _PLACE.fullmatch(field):
            name, x, y = place.groups()
            places[name] = (float(x), float(y))
    if "MPos" not in places and "WPos" not in places:
        return None
    return Report(state, places)


def parse_settings(lines: list[str]) -> dict[int, float]:
    """The values in the reply to `$$`."""
    settings = {}
    for line in lines:
        if setting := _SETTING.fullmatch(line):
            number, value = setting.groups()
            settings[int(number)] = float(value)
    return settings


def forces_origin(lines: list[str]) -> bool:
    """Whether the reply to `$I` is that of firmware built with HOMING_FORCE_SET_ORIGIN.

    >>> forces_origin(["[VER:1.1h.20190830:Z stage]", "[OPT:V,15,128]"]), forces_origin(["[OPT:VZ,15,128]"])
    (False, True)
    """
    return any("Z" in options[1] for line in lines if (options := _OPTIONS.fullmatch(line)))


def fault(line: str) -> str | None:
    """An error or an alarm in words, or None for any other line."""
    found = _FAULT.fullmatch(line)
    if not found:
        return None
    kind, code = found.groups()
    meanings = ERRORS if kind == "error" else ALARMS
    if meaning := meanings.get(int(code)):
        return f"{line} ({meaning})"
    return line
