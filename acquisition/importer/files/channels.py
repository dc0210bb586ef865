"""The channels in another program's file, without its time and index columns."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ....masks import InputError
from ....masks.errors import choose, log
from ....masks.io.arrays import (
    BINARY,
    MAX_BYTES,
    MAX_TEXT_BYTES,
    check_variable,
    load_variable,
    read_array,
    reading,
)
from ....masks.io.channel_files import CHANNEL_SUFFIXES, read_channels
from ....masks.io.containers import CONTAINERS, candidates, open_variables, several
from ....masks.io.text.blocks import parse_scan
from ....masks.io.text.dialects import AmbiguousCommaError
from ....masks.io.text.lines import decode, is_misdecoded
from ....masks.io.text.tables import Table
from ....masks.io.workbooks import WORKBOOKS, is_text_in_disguise
from .axes import Channel, is_axis
from .columns import QUOTED_CHARACTERS, check_bucket, from_array, from_table, sort_columns
from .headings import labels, marked
from .recording import Recording

_SNIFFED_CHARACTERS = 4096
"""This much of a file decides whether it is text. A choice."""


def read_recording(
    path: Path,
    variable: str | None = None,
    decimal: str | None = None,
    *,
    encoding: str | None = None,
    scan: str | None = None,
    count: int | None = None,
) -> Recording:
    """Read any file of readings. A name with an unknown ending is taken for text.

    `count` is the scan's number of exposures. It settles decimal commas, and which way a table runs.
    """
    check_variable(path, variable)
    suffix = path.suffix.lower()
    is_text = suffix not in (*CONTAINERS, *BINARY, *CHANNEL_SUFFIXES)
    if suffix in WORKBOOKS and path.is_file():
        # LabVIEW and many instruments give their text files the ending .xls.
        is_text = is_text_in_disguise(path)
    if not is_text and (encoding is not None or scan is not None):
        raise InputError(f"--encoding and --scan are for text, which {path} is not. Leave them out.")
    if suffix in CHANNEL_SUFFIXES and not is_text:
        return _from_channel_file(path, variable, count)
    if suffix in CONTAINERS:
        return _from_variables(path, variable, count)
    if suffix in BINARY:
        return from_array(str(path), read_array(path), count=count)
    if scan is not None:
        scan = str(scan).strip().lower()
    return _from_text(path, decimal, encoding, scan, count)


def _from_channel_file(path: Path, variable: str | None, count: int | None) -> Recording:
    table = read_channels(path, variable)
    if table.restarts:
        line, heading = table.restarts[0]
        raise InputError(
            f"{path} has the heading {heading[:QUOTED_CHARACTERS]!r} again after row {line - 1}. "
            "Keep one scan to a sheet."
        )
    return from_table(str(path), table, count)


def _from_text(
    path: Path, decimal: str | None, encoding: str | None, scan: str | None, count: int | None
) -> Recording:
    name = str(path)
    with reading(path, "a text file"):
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is past the limit of {MAX_TEXT_BYTES // 2**20} MiB for text.")
        raw = path.read_bytes()
    text = decode(raw, encoding)
    notes = []
    if encoding is None and is_misdecoded(raw, text):
        notes.append(
            f"The words in {name} are not UTF-8 or Western European, so names and units may be garbled. "
            "Give its code page with --encoding, such as cp1251, cp932, gbk, big5 or cp949."
        )
    del raw
    if "\0" in text[:_SNIFFED_CHARACTERS].rstrip("\0"):
        raise InputError(f"{path} is not text. Export it as text, .npy, .npz, .mat, HDF5 or TIFF.")
    text = marked(text)
    try:
        table = parse_scan(text, name, decimal, scan, count)
    except AmbiguousCommaError as error:
        table = parse_scan(text, name, ",", scan, count)
        if error.other != "two columns" or not _is_one_column(table, count):
            raise
        notes.append(f"{error.doubt} One column fits the scan; give --decimal point if that is wrong.")
    except InputError as error:
        raise InputError("\n".join([str(error), *notes])) from error
    if table.restarts and scan is None:
        blocks = len(table.restarts) + 1
        notes.append(f"The {blocks} blocks of {name} are joined. Give --scan NUMBER for one of them.")
    recording = from_table(name, table, count)
    return replace(recording, skipped=(*recording.skipped, *notes))


def _is_one_column(table: Table, count: int | None) -> bool:
    """Whether a table read with decimal commas has one heading or unit, and a row for each exposure."""
    if table.values.shape != (count, 1):
        return False
    [(name, unit)] = labels(table)
    # What stands before the commas may be an index or a clock, under a title.
    whole = Channel("", "", np.trunc(table.values[:, 0]))
    if is_axis(whole, leading=True, first=True):
        return False
    return bool(unit or name) and "," not in name


def decimal_mark(word: str | None) -> str | None:
    marks = {"point": ".", "comma": ",", None: None}
    if word not in marks:
        choose("decimal mark", word, ("point", "comma"))
    return marks[word]


def undecided(error: AmbiguousCommaError) -> InputError:
    return InputError(f"{error.doubt} Say which, with --decimal comma or --decimal point.")


def list_channels(
    readings: Path | str,
    *,
    variable: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    scan: str | None = None,
) -> dict[str, Any]:
    """The `name`, `unit`, `count` and `mean` of each channel in a file, without time or index columns.

    `sample_interval` is in seconds, or None. The keywords are those of `import_readings`.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := Path(folder) / "log.csv").write_text("Time (ms);Diode (V)\\n0;1,5\\n2;2,5\\n")
    ...     list_channels(path)
    {'channels': [{'name': 'Diode', 'unit': 'V', 'count': 2, 'mean': 2.0}], 'sample_interval': 0.002}
    """
    try:
        recording = read_recording(
            Path(readings), variable, decimal_mark(decimal), encoding=encoding, scan=scan
        )
    except AmbiguousCommaError as error:
        raise undecided(error) from error
    for sentence in recording.skipped:
        log.warning("%s", sentence)
    channels = []
    for name, unit, values in recording.channels:
        finite = values[np.isfinite(values)]
        mean = float(finite.mean(dtype=float)) if finite.size else math.nan
        channels.append({"name": name, "unit": unit, "count": values.size, "mean": mean})
    return {"channels": channels, "sample_interval": recording.interval}


def _from_variables(path: Path, variable: str | None, count: int | None) -> Recording:
    with reading(path, f"a {path.suffix} file"), open_variables(path) as variables:
        names = candidates(variables, path, variable)
        bytes_as_floats = 8 * sum(math.prod(variables[name].shape) for name in names)
        if len(names) > 1 and bytes_as_floats > MAX_BYTES:
            raise several(variables, names, path, "--variable")
        found = []
        for name in names:
            values = load_variable(path, variables[name]).squeeze()
            found.append(Channel(name, variables[name].unit, values))
    if len(found) == 1 and found[0].values.ndim > 1:
        return from_array(str(path), found[0].values, [("", found[0].unit)], count)
    recording = sort_columns(str(path), found, None)
    if variable is None and len(found) > 1:
        check_bucket(recording, [])
    return recording
