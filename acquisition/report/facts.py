"""The facts of `describe_scan`, as people are shown them."""

from collections.abc import Mapping, Sequence
from typing import Any

from .words import UNNAMED_UNIT, words

SCAN_UNITS = {
    "field": "cells",
    "cell_size": "m",
    "exposure": "s",
    "duration": "s",
    "exposures": "",
    "measured": "",
    "overloaded": "readings",
    "invalid": "readings",
}
UNCHECKED = (
    "This scan cannot show a misfit: it has too few spare readings to check, so its image may be wrong with "
    "no warning. Pairs, full edges and repeats all give some."
)
HEADINGS = (
    "file",
    "started (UTC)",
    "cells",
    "patterns",
    "exposure",
    "measured",
    "duration",
    "rig",
    "misfit",
    "warnings",
)


def rig_words(rig: str, instruments: Mapping[str, str]) -> str:
    """The kind of rig, and where its instruments differ, the kind of each."""
    if len(set(instruments.values())) < 2:
        return rig
    return f"{rig} ({', '.join(f'{table} {way}' for table, way in instruments.items())})"


def for_people(facts: Mapping[str, Any]) -> dict[str, Any]:
    """With words in place of what only a program could read."""
    shown = dict(facts)
    del shown["simulated"]
    shown["rig"] = rig_words(facts["rig"], shown.pop("instruments"))
    shown["unit"] = facts["unit"] or UNNAMED_UNIT
    if facts["cell_size"] is None:
        shown["cell_size"] = "not stated"
    if facts["misfit"] is not None:
        shown["misfit"] = f"{facts['misfit']:,.2f} times the noise"
        return shown
    shown["misfit"] = "unknown"
    if facts["measured"]:
        shown["warnings"] = [*facts["warnings"], UNCHECKED]
    return shown


def _row(facts: Mapping[str, Any]) -> list[str]:
    if "error" in facts:
        return [facts["file"], "unreadable"]
    # Rounded down, so that only a complete scan shows 100%.
    percent = 100 * facts["measured"] // facts["exposures"]
    misfit = facts["misfit"]
    return [
        facts["file"],
        started(facts),
        words(facts["field"], {}),
        facts.get("mask") or facts["patterns"],
        words(facts["exposure"], SCAN_UNITS, "exposure"),
        f"{percent}% of {facts['exposures']:,}",
        words(facts["duration"], SCAN_UNITS, "duration").partition(" (")[0],
        facts["rig"],
        "unknown" if misfit is None else f"{misfit:,.1f}",
        str(len(facts["warnings"])),
    ]


def started(facts: Mapping[str, Any]) -> str:
    """When the first run began, to the minute, in UTC."""
    return facts["runs"][0]["started"][:16].replace("T", " ")


def table(scans: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """The headings, and a row for each scan. That of a file which could not be read is short."""
    return [list(HEADINGS), *map(_row, scans)]
