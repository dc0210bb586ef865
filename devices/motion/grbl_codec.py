"""The lines that GRBL 1.1 takes and sends."""

import re
from typing import NamedTuple

STATUS, HOLD, RESET = b"?", b"!", b"\x18"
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
    if not (whole := re.fullmatch(r"<([A-Za-z]+(?::\d)?)\|([^<>]*)>", line)):
        return None
    pattern = rf"(MPos|WPos|WCO):({_NUMBER}),({_NUMBER})(?:,{_NUMBER})*"
    found = filter(None, (re.fullmatch(pattern, field) for field in whole[2].split("|")))
    places = {field[1]: (float(field[2]), float(field[3])) for field in found}
    return Report(whole[1], places) if places.keys() & {"MPos", "WPos"} else None


def parse_settings(lines: list[str]) -> dict[int, float]:
    """The values in the reply to `$$`."""
    found = filter(None, (re.fullmatch(rf"\$(\d{{1,4}})=({_NUMBER})", line) for line in lines))
    return {int(setting[1]): float(setting[2]) for setting in found}


def fault(line: str) -> str | None:
    """An error or an alarm in words, or None for any other line."""
    if not (code := re.fullmatch(r"(error|ALARM):(\d{1,3})", line)):
        return None
    meaning = (ERRORS if code[1] == "error" else ALARMS).get(int(code[2]))
    return f"{line} ({meaning})" if meaning else line
