"""Slips that leave an experiment file valid TOML, for which "unknown key" or "no such file" would mislead."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py

from ...masks import InputError
from ...masks.settings import Settings
from .schema import keys
from .toml import BACKSLASH_HINT, seconds_hint

PATH_KEYS = {"scan": ("mask", "patterns", "calibration", "measured"), "bench": ("object", "volume")}
"""The keys that may name a file. Others, such as a meter's terminator, hold control characters on purpose."""
_ESCAPES = {"\b": r"\b", "\t": r"\t", "\n": r"\n", "\f": r"\f", "\r": r"\r"}
"""The characters that TOML makes of a backslash and a letter, and what was typed."""
_FILE_NAME = re.compile(r"[^\W_]\.[A-Za-z]\w{1,3}\Z")
"""The end of a file's name, such as the "e.dll" of a vendor's library."""


def refuse_scan_file(path: Path) -> None:
    """Refuse an HDF5 file given in place of an experiment file, whatever its name."""
    try:
        is_hdf5 = os.path.isfile(path) and h5py.is_hdf5(path)
    except OSError:
        # Reading it as text reports why it cannot be opened.
        return
    if is_hdf5:
        raise InputError(
            f"{path} is an HDF5 file, as scan files are, but an experiment file (TOML) is needed here. "
            "To finish a scan, use huffghost resume. To make its image, use huffghost reconstruct."
        )


def check_backslashes(table: str, values: Mapping[str, Any]) -> None:
    """Refuse a Windows path in double quotes whose backslash has become a tab, a line break or the like."""
    for key, value in values.items():
        if not isinstance(value, str) or not any(character in value for character in _ESCAPES):
            continue
        if key in PATH_KEYS.get(table, ()) or _FILE_NAME.search(value):
            typed = value.translate(str.maketrans(_ESCAPES))
            raise InputError(f'[{table}]: {key} = "{typed}" is not read as it was typed. {BACKSLASH_HINT}')


def check_tables(tables: Mapping[str, Mapping[str, Any]], classes: Mapping[str, type[Settings]]) -> None:
    """Refuse keys under the wrong table, and times with a unit. `classes` has each table's settings class.

    All tables are looked through at once, since a key that has strayed is also missing from its own table.
    """
    lines = []
    for table, values in tables.items():
        for key, value in values.items():
            if key in classes[table].model_fields:
                advice = _unit_advice(key, value, classes[table])
            else:
                advice = _table_advice(key, classes)
            if advice:
                lines.append(f"[{table}]: {advice}")
    if lines:
        raise InputError("\n".join(lines))


def _table_advice(key: str, classes: Mapping[str, type[Settings]]) -> str:
    homes = [f"[{table}]" for table, settings in classes.items() if key in settings.model_fields]
    if not homes:
        return ""
    return f"unknown key {key!r} for this table. It belongs under {' or '.join(homes)}."


def _unit_advice(key: str, value: Any, settings: type[Settings]) -> str:
    if not isinstance(value, str):
        return ""
    hint = seconds_hint(key, value)
    if not hint:
        return ""
    # A key that takes text, such as a meter's query, may well hold "4 ms".
    for entry in keys(settings):
        if entry.name == key and entry.accepts.startswith("number") and "text" not in entry.accepts:
            return hint
    return ""
