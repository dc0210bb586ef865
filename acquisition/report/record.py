"""The settings and versions that a scan file records, as rows of a name and its text."""

import json
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from ...masks import InputError
from ..experiments.toml import parse_toml
from ..storage.reader import ScanFile
from .facts import SCAN_UNITS, for_people
from .words import words

Rows = list[tuple[str, str]]

PACKAGES = ("huffghost", "numpy", "scipy", "h5py", "bluesky", "ophyd", "event-model")
SOLVING_PACKAGES = PACKAGES[:3]
MOST_ITEMS = 8
"""A longer list is shown by its ends and its length, and the scan file keeps the whole. So are runs."""
MOST_CHARACTERS = 400
"""The same for any other value, such as one that a user's own device reports."""
DEVICE_TABLES = {"bucket": "detector"}
"""Devices whose table has another name."""


def _toml(value: Any) -> str:
    if isinstance(value, list | tuple):
        if len(value) > MOST_ITEMS:
            ends = [*map(_toml, value[:3]), "...", _toml(value[-1])]
            return f"[{', '.join(ends)}] ({len(value):,} values)"
        return f"[{', '.join(map(_toml, value))}]"
    text = json.dumps(value, ensure_ascii=False, default=str)
    if len(text) > MOST_CHARACTERS:
        return f"{text[:MOST_CHARACTERS]}... ({len(text):,} characters)"
    return text


def _assignments(values: Mapping[str, Any]) -> str:
    return ",  ".join(f"{key}={_toml(value)}" for key, value in values.items())


def _tables(stored: ScanFile) -> dict[str, Any]:
    """The experiment's tables. An import keeps only their text."""
    tables = stored.runs[-1].start.get("setup", {}).get("tables")
    if tables:
        return dict(tables)
    try:
        return parse_toml(stored.attachment("experiment/text") or "", "the experiment")
    except InputError:
        return {}


def _reported(stored: ScanFile) -> dict[str, dict[str, Any]]:
    """The settings that each device reported, which include defaults and what a calibration set."""
    descriptor = stored.runs[0].descriptor or {}
    reported = {}
    for device, configuration in descriptor.get("configuration", {}).items():
        values = {key.removeprefix(f"{device}_"): value for key, value in configuration["data"].items()}
        reported[DEVICE_TABLES.get(device, device)] = {
            key: item for key, item in values.items() if item != ""
        }
    return reported


def _runs(runs: list[dict[str, Any]]) -> Rows:
    rows = [(f"run {number}", words(run, SCAN_UNITS)) for number, run in enumerate(runs, 1)]
    if len(rows) > MOST_ITEMS:
        rows[MOST_ITEMS - 1 : -1] = [("...", f"huffghost info lists all {len(runs):,} runs")]
    return rows


def scan_rows(stored: ScanFile, facts: Mapping[str, Any]) -> Rows:
    """What was scanned, and how it went."""
    shown = for_people(facts)

    def some(*keys: str) -> str:
        return words({key: shown[key] for key in keys if key in shown}, SCAN_UNITS)

    scan = stored.scan
    rows = [
        ("patterns", some("mask", "patterns", "encoding", "edges", "pedestal", "field", "cell_size")),
        (
            "readings",
            some("exposure", "exposures", "measured", "overloaded", "invalid", "frames", "channels"),
        ),
        ("rig", shown["rig"]),
    ]
    if scan.series:
        rows.append(("series", f"{scan.series.name} at {_toml(scan.series.positions)} {scan.series.unit}"))
    start = stored.runs[0].start
    if identities := start.get("identities"):
        rows.append(("instruments", ",  ".join(f"{name}: {text}" for name, text in identities.items())))
    if facts["rig"] == "imported":
        rows.append(("imported", _assignments(start.get("source", {}))))
    uses = {
        "a calibration": stored.attachment("calibration/text"),
        "read-back positions": facts["positions"],
        "a sweep's travel": stored.travel is not None,
        "measured tiles": facts["tiles"],
    }
    if held := [name for name, is_held in uses.items() if is_held]:
        rows.append(("stored", ", ".join(held)))
    if facts["rig"] == "imported":
        # Its times are made up from the exposure.
        return rows
    return rows + _runs(facts["runs"])


def setting_rows(stored: ScanFile, facts: Mapping[str, Any]) -> Rows:
    """Each table as the experiment file has it, followed by the other settings of its instrument."""
    tables = _tables(stored)
    if facts["rig"] in ("real", "imported"):
        tables.pop("bench", None)
    reported = _reported(stored)
    rows = []
    for name in tables | reported:
        written = tables.get(name, {})
        others = {key: value for key, value in reported.get(name, {}).items() if key not in written}
        parts = [_assignments(values) for values in (written, others) if values]
        if parts:
            rows.append((f"[{name}]", "\nalso  ".join(parts)))
    return rows or [("", "The file records none.")]


def version_rows(stored: ScanFile) -> Rows:
    recorded = {package: stored.attachment(f"versions/{package}") for package in PACKAGES}
    taken = [f"{package} {version}" for package, version in recorded.items() if version]
    solved = [f"{package} {metadata.version(package)}" for package in SOLVING_PACKAGES]
    return [
        ("scan file", ", ".join([f"format version {stored.format_version}", *taken])),
        ("this page", ", ".join([*solved, f"Python {platform.python_version()}"])),
    ]
