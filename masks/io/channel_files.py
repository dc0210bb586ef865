"""Workbooks, TDMS and WAV files, each as the table that a text file would give."""

import struct
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, log, require, unknown
from .arrays import check_bytes, check_variable, read_text, reading
from .text.tables import Table, parse_table
from .workbooks import SPACE, WORKBOOKS, is_text_in_disguise, read_sheet, spaces_restored

CHANNEL_SUFFIXES = (*WORKBOOKS, ".tdms", ".wav")
_FLOAT_BYTES = 8
_WAV_SILENCE = 128
"""The zero of 8-bit samples, which WAV stores without a sign."""
_SECONDS = {"": 1, "s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}


def read_channels(path: Path, variable: str | None = None) -> Table:
    """The channels of a file, under a heading of names and units.

    `variable` names a workbook's sheet, or a TDMS file's group or `group/channel`.
    """
    check_variable(path, variable)
    suffix = path.suffix.lower()
    with reading(path, f"a {path.suffix} file"):
        if suffix == ".wav":
            return _wav(path)
        if suffix == ".tdms":
            return _tdms(path, variable)
        return _workbook(path, variable)


def _workbook(path: Path, name: str | None) -> Table:
    if name is None and is_text_in_disguise(path):
        return parse_table(read_text(path), str(path))
    sheet = read_sheet(path, name)
    with spaces_restored():
        table = parse_table(sheet.text, str(path), ".")
    margin = _spaced(table.margin)
    if sheet.interval is not None:
        margin += (("sample interval", repr(sheet.interval)),)
    return replace(table, header=_spaced(table.header), margin=margin, footer=_spaced(table.footer))


def _spaced(lines: tuple[tuple[str, ...], ...]) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(cell.replace(SPACE, " ") for cell in line) for line in lines)


def _table(path: Path, headings: list[str], columns: list[np.ndarray], interval: float | None) -> Table:
    count = len(columns[0])
    if count == 0:
        raise InputError(f"{path} holds no samples.")
    has_clock = any(heading.lower().split(" [")[0] == "time" for heading in headings)
    if interval and count > 1 and not has_clock:
        headings = ["Time [s]", *headings]
        columns = [interval * np.arange(count), *columns]
    values = np.stack(columns, axis=1, dtype=float)
    return Table(values, tuple(range(len(columns))), (tuple(headings),), (), ".")


def _wav(path: Path) -> Table:
    """Whole samples are in the converter's counts, and float samples as they are stored."""
    from scipy.io import wavfile

    width = _sample_bytes(path)
    check_bytes(path, path.stat().st_size // width * _FLOAT_BYTES)
    with warnings.catch_warnings(record=True) as caught:
        # SciPy also warns of every chunk of tags that it skips.
        warnings.simplefilter("always", wavfile.WavFileWarning)
        rate, samples = wavfile.read(path)
    if any("EOF" in str(warning.message) for warning in caught):
        log.warning("%s is cut short; the %d samples that it holds are used.", path.name, len(samples))
    if samples.dtype.kind == "u":
        samples = samples.astype(np.int16) - _WAV_SILENCE
    elif samples.dtype.kind == "i":
        # SciPy puts a 24-bit sample in the top of 32 bits.
        samples = samples >> 8 * (samples.itemsize - width)
    columns = list(np.atleast_2d(samples.T))
    names = [f"channel {number}" for number in range(1, len(columns) + 1)]
    if len(columns) == 2:
        names = ["left", "right"]
    return _table(path, names, columns, 1 / rate)


def _sample_bytes(path: Path) -> int:
    """The bytes in one sample of one channel, which SciPy does not report."""
    with path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        while len(head := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}4sI", head)
            if kind == b"fmt ":
                _, channels, _, _, frame_bytes = struct.unpack(f"{order}HHIIH", file.read(14))
                return max(1, frame_bytes // max(1, channels))
            if not kind.strip(b"\0"):
                break
            file.seek(size + size % 2, 1)
    raise InputError(f"{path} is not a WAV file: it does not state its format. Export it again as PCM.")


def _tdms(path: Path, name: str | None) -> Table:
    nptdms = require("nptdms", "tdms")
    with path.open("rb") as stream, nptdms.TdmsFile.open(stream) as file:
        channels = _chosen_channels(path, file, name)
        check_bytes(path, sum(map(len, channels)) * _FLOAT_BYTES)
        intervals = set(filter(None, map(_waveform_interval, channels)))
        if len(intervals) > 1 or len(set(map(len, channels))) > 1:
            shown = ", ".join(f"{_full_name(channel)} ({len(channel):,} samples)" for channel in channels)
            raise InputError(
                f"{path} has channels of different lengths or rates: {shown}. Name one with --variable NAME."
            )
        if file.file_status.incomplete_final_segment:
            log.warning("%s is cut short; the samples that it holds are used.", path.name)
        columns = [_samples(channel) for channel in channels]
    return _table(path, list(map(_heading, channels)), columns, next(iter(intervals), None))


def _full_name(channel: Any) -> str:
    return f"{channel.group_name}/{channel.name}"


def _chosen_channels(path: Path, file: Any, name: str | None) -> list[Any]:
    """The channels of numbers or times in one group, or the one channel that is named."""
    every = [channel for group in file.groups() for channel in group.channels()]
    every = [channel for channel in every if len(channel) and channel.dtype.kind in "biufM"]
    if not any(channel.dtype.kind != "M" for channel in every):
        raise InputError(f"{path} holds no channel of real numbers.")
    chosen = every
    if name is not None:
        chosen = [channel for channel in every if name in (channel.group_name, _full_name(channel))]
        chosen = chosen or [channel for channel in every if channel.name == name]
    if not chosen:
        names = {channel.group_name for channel in every} | set(map(_full_name, every))
        raise unknown(f"group or channel of {path.name}:", name, names)
    # Single numbers are usually settings.
    chosen = [channel for channel in chosen if len(channel) > 1] or chosen
    groups = list(dict.fromkeys(channel.group_name for channel in chosen))
    if len(groups) > 1:
        raise InputError(f"{path} holds several groups: {', '.join(groups)}. Name one with --variable NAME.")
    return chosen


def _waveform_interval(channel: Any) -> float | None:
    """Seconds between samples. A spectrum's step, in hertz, is not one."""
    step = channel.properties.get("wf_increment")
    unit = str(channel.properties.get("wf_xunit_string", "")).lower()
    if step is None or unit not in _SECONDS or not step > 0:
        return None
    return float(step) * _SECONDS[unit]


def _samples(channel: Any) -> np.ndarray:
    """The values with the file's scaling applied. Time stamps become seconds from the first."""
    values = channel[:]
    if values.dtype.kind == "M":
        return (values - values[0]) / np.timedelta64(1, "s")
    return values


def _heading(channel: Any) -> str:
    unit = channel.properties.get("unit_string") or channel.properties.get("NI_UnitDescription")
    if channel.dtype.kind == "M":
        unit = "s"
    if unit:
        return f"{channel.name} [{unit}]"
    return channel.name
