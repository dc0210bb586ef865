"""The channels in another program's file, without its time and index columns."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...masks import InputError
from ...masks.errors import choose, log, unknown
from ...masks.io.arrays import (
    BINARY,
    MAX_BYTES,
    MAX_TEXT_BYTES,
    check_variable,
    load_variable,
    read_array,
    reading,
)
from ...masks.io.blocks import parse_scan
from ...masks.io.cells import is_damaged, number
from ...masks.io.channel_files import CHANNEL_SUFFIXES, read_channels
from ...masks.io.containers import CONTAINERS, candidates, open_variables, several
from ...masks.io.tables import AmbiguousCommaError, Table, is_comment
from ...masks.io.text import SAMPLE_LINES, decode, is_misdecoded
from ...masks.io.workbooks import WORKBOOKS, is_text_in_disguise
from .headings import empty_columns, labels, marked, row_labels, scanned_motors, stated_interval

MAX_CHANNELS = 4096
"""An array with more columns is kept whole, as one channel. A choice, to bound the work on columns."""

# These sizes are choices. They keep the check for text quick, and messages short.
_SNIFFED_CHARACTERS = 4096
_QUOTED_CHARACTERS = 40
_SUGGESTED_NAMES = 40

# A nameless table of a few long rows holds a channel in each row. Both limits are choices.
_MOST_ROW_CHANNELS = 8
_LONG_ROW_RATIO = 4

_CLOCK_LENGTH = 16
"""Noise would break the order of this many readings, so a rising column is a time or a position."""
_CLOCK_TICKING = 0.1
"""A coarse clock repeats values, but rises in more than this share of steps. A single edge does not."""
_STEP_TOLERANCE = 0.01
"""Steps count as equal within this share of one step, which allows for the rounding of printed numbers."""
# A column with an index's name need only take two values. Any other needs three, since two are always even.
_NAMED_INDEX_LEVELS = 2
_BARE_INDEX_LEVELS = 3

_SECONDS = {"s": 1, "sec": 1, "secs": 1, "second": 1, "seconds": 1, "ms": 1e-3, "ns": 1e-9}
_SECONDS |= dict.fromkeys(("us", "µs", "μs"), 1e-6)
_TIME = re.compile(
    r"(?:t|time(?:stamp)?s?|zeit|temps|tiempo|elapsed|millis|micros|x_value|x-axis)(?![a-z])", re.I
)
_INDEX = re.compile(
    r"[#ijknxy]|no\.?|nr\.?|idx|(?:index|sample|step|pattern|position|exposure|frame|row|col(?:umn)?|sign)s?",
    re.I,
)
_MOTOR = re.compile(
    r"(?:[xyz]|.*(?:motor|stage|pos).*)[ _/]*[(\[]?(?:[nuµμcm]m|deg|steps)[)\]]?"
    r"|(?:[xyz][ _]?)?(?:motor|stage)(?:[ _]?[xyz\d])?|[xyz][ _]?pos(?:ition)?|pos(?:ition)?[ _]?[xyz]",
    re.I,
)
_SIGNAL = re.compile(r"signal|bucket|diode|detector|intensity|reading|counts|light", re.I)


class Channel(NamedTuple):
    name: str
    unit: str
    values: np.ndarray


@dataclass(frozen=True)
class Recording:
    """What a file of readings holds."""

    name: str
    channels: list[Channel]
    axes: list[Channel] = field(default_factory=list)
    """The time and index columns."""
    interval: float | None = None
    """Seconds between samples, where the file tells."""
    array: np.ndarray | None = None
    """All the numbers in their own shape, unless the channels are separate variables."""
    skipped: tuple[str, ...] = ()
    """Sentences on what was not taken as numbers."""

    def channel(self, which: str | int) -> Channel:
        """A column by its name, or else a channel by its number from 1."""
        text = str(which).strip()
        columns = self.channels + self.axes
        # The exact spelling is tried first, then any case, then the name without its brackets.
        for fold in (str, str.casefold, _bare):
            found = [column for column in columns if fold(column.name) == fold(text)]
            if len(found) > 1:
                raise InputError(f"{self.name} has several columns called {text!r}. Give a number from 1.")
            if found:
                return found[0]
        if re.fullmatch(r"[0-9]{1,9}", text) and 1 <= int(text) <= len(self.channels):
            return self.channels[int(text) - 1]
        names = [channel.name for channel in self.channels[:_SUGGESTED_NAMES]]
        error = unknown(f"channel of {self.name}:", text, names)
        raise InputError("\n".join([str(error), *self.skipped]))

    def select(self, columns: Sequence[str | int]) -> list[Channel]:
        """The channels that `--column` names: each a name, a number, a range such as 1-20, or "all"."""
        names = {column.name.casefold() for column in self.channels + self.axes}
        chosen = []
        for which in columns:
            text = str(which).strip().casefold()
            span = re.fullmatch(r"([0-9]{1,9}) ?[-\u2013] ?([0-9]{1,9})", text)
            if text in names or not (span or text == "all"):
                chosen.append(self.channel(which))
            elif span:
                chosen += self._span(int(span[1]), int(span[2]))
            else:
                chosen += self.channels
        return chosen

    def _span(self, first: int, last: int) -> list[Channel]:
        if not 1 <= first <= last <= len(self.channels):
            raise InputError(
                f"--column {first}-{last} does not fit {self.name}. "
                f"Give a rising range within its channels, 1-{len(self.channels)}."
            )
        return self.channels[first - 1 : last]

    def without(self, used: Sequence[Channel]) -> "Recording":
        """The recording less some columns that are not readings. They count as axes."""
        channels = [channel for channel in self.channels if not any(channel is each for each in used)]
        axes = self.axes + [channel for channel in self.channels if any(channel is each for each in used)]
        return replace(self, channels=channels, axes=axes)

    def with_every_column(self) -> "Recording":
        """A table without headings, with all its columns as channels: a motor can look like an index."""
        columns = self.axes + self.channels
        if any(column.name and not column.name.isdigit() for column in columns):
            return self
        channels = [column._replace(name=str(place)) for place, column in enumerate(columns, 1)]
        return replace(self, channels=channels, axes=[])


def _bare(name: str) -> str:
    """A heading such as "X (mm)" as "x"."""
    return re.split(r"[(\[（]", name)[0].strip().casefold() or name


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
    is_text = path.suffix.lower() not in (*CONTAINERS, *BINARY, *CHANNEL_SUFFIXES)
    if path.suffix.lower() in WORKBOOKS and path.is_file():
        # LabVIEW and many instruments give their text files the ending .xls.
        is_text = is_text_in_disguise(path)
    if not is_text and (encoding is not None or scan is not None):
        raise InputError(f"--encoding and --scan are for text, which {path} is not. Leave them out.")
    if path.suffix.lower() in CHANNEL_SUFFIXES and not is_text:
        return _from_channel_file(path, variable, count)
    if path.suffix.lower() in CONTAINERS:
        return _from_variables(path, variable, count)
    if path.suffix.lower() in BINARY:
        return _from_array(str(path), read_array(path), count=count)
    if scan is not None:
        scan = str(scan).strip().lower()
    return _from_text(path, decimal, encoding, scan, count)


def _from_channel_file(path: Path, variable: str | None, count: int | None) -> Recording:
    table = read_channels(path, variable)
    if table.restarts:
        line, heading = table.restarts[0]
        raise InputError(
            f"{path} has the heading {heading[:_QUOTED_CHARACTERS]!r} again after row {line - 1}. "
            "Keep one scan to a sheet."
        )
    return _from_table(str(path), table, count)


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
    recording = _from_table(name, table, count)
    return replace(recording, skipped=(*recording.skipped, *notes))


def _is_one_column(table: Table, count: int | None) -> bool:
    """Whether a table read with decimal commas has one heading or unit, and a row for each exposure."""
    if table.values.shape != (count, 1):
        return False
    [(name, unit)] = labels(table)
    # What stands before the commas may be an index or a clock, under a title.
    whole = Channel("", "", np.trunc(table.values[:, 0]))
    if _is_axis(whole, leading=True, first=True):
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
        return _from_array(str(path), found[0].values, [("", found[0].unit)], count)
    recording = _sorted(str(path), found, None)
    if variable is None and len(found) > 1:
        _check_bucket(recording, [])
    return recording


def _from_table(name: str, table: Table, count: int | None) -> Recording:
    values = table.values
    named = []
    empty = []
    _check_one_quantity(name, table)
    if _has_named_rows(name, table, count):
        values = values.T
        named = row_labels(table)
    elif len(values) == 1 and len(set(table.cell_labels)) < 2 and len(set(table.cell_units)) < 2:
        named = [("", unit) for unit in table.cell_units[:1]]
        # An empty cell in a single row still stands for an exposure.
        places = np.array(table.columns) - table.columns[0]
        values = np.full((1, places[-1] + 1), np.nan)
        values[0, places] = table.values[0]
    else:
        named = labels(table)
        empty = empty_columns(table)
    skipped = _skipped(name, table, values.shape[1])
    if _has_numbered_columns(values) and not _has_names(named):
        values = values[1:]
        skipped.append(f"The first row of {name} counts 0, 1, 2...; it is taken as labels, not readings.")
    recording = _from_array(name, values, named, count)
    motors = scanned_motors(table)
    recording = recording.without([channel for channel in recording.channels if channel.name in motors])
    if values.shape[1] == 1 and not empty and _has_unread_column(table):
        empty = ["the last column"]
    _check_bucket(recording, empty)
    if len(recording.channels) == 1:
        [only] = recording.channels
        skipped += [f"{label} is empty in {name}, or holds no numbers." for label in empty[:1]]
        if (
            not recording.axes
            and len(only.values) >= _CLOCK_LENGTH
            and _counts(only.values, len(only.values))
        ):
            skipped.append(f"The readings in {name} rise in equal steps, as times or indices do.")
        # Beside an empty signal, the one column that is left must be asked for.
        lost = next(filter(_SIGNAL.search, empty), None)
        if lost and not _SIGNAL.search(only.name):
            blank = Channel(lost, "", np.full(len(values), np.nan))
            recording = replace(recording, channels=[only, blank])
    interval = stated_interval(table) or recording.interval
    return replace(recording, interval=interval, skipped=tuple(skipped))


def _has_unread_column(table: Table) -> bool:
    """Whether the rows end in cells such as `n/a` or `NDCV+5.1`, which may be what was measured."""
    if table.margin or len(table.beside) < min(len(table.values), SAMPLE_LINES):
        return False
    return all(is_damaged(cell) or re.search(r"\d", cell) for _, cell in table.beside)


def _check_one_quantity(name: str, table: Table) -> None:
    """Refuse a log that gives its times and its readings on alternate lines."""
    kinds = {cells[0] for cells in table.margin}
    recur = 1 < len(kinds) <= len(table.margin) / 2
    if recur and table.values.shape[1] == 1 and any(map(_TIME.match, kinds)):
        raise InputError(f"{name} has times and readings on separate lines. Save one reading to a line.")


def _has_named_rows(name: str, table: Table, count: int | None) -> bool:
    """Whether each row is a channel, with its name in the first column."""
    rows, width = table.values.shape
    names = row_labels(table)
    if not names or width == 1 or table.columns[-1] - table.columns[0] >= width:
        return False
    has_clock = any(_TIME.match(label) or _INDEX.fullmatch(label) for label, _ in names)
    has_heading = _has_names(labels(table))
    if rows == width == count and not (has_clock or has_heading):
        raise InputError(
            f"{name} has as many named rows as columns, so either could be the channels. "
            "Save it with one channel to a column, under a heading."
        )
    if rows == width:
        turned = has_clock and not has_heading
    elif count in (rows, width):
        turned = count == width
    else:
        # The rows of a grid may have names too.
        is_grid = rows > 2 and rows * width == count
        turned = not has_heading and (has_clock or (width > rows and not is_grid))
    ragged = any(number(cell, table.decimal) is not None for cells in table.margin for cell in cells)
    if turned and (ragged or len(set(table.cell_units)) > 1):
        raise InputError(f"the rows of {name} do not line up, or mix units. Save one channel to a column.")
    return turned


def _check_bucket(recording: Recording, empty: list[str]) -> None:
    """Refuse a file whose only numbers are times, indices or motor positions. `empty` names blank columns."""
    lacks_signal = any(map(_SIGNAL.search, empty)) or (bool(empty) and not recording.axes)
    for channel in recording.channels:
        if lacks_signal and (_is_time(channel) or _INDEX.fullmatch(channel.name)):
            continue
        # Values that merely rise are readings, unless the heading shows that those are missing.
        if not _is_axis(channel, leading=bool(empty) and not _SIGNAL.search(channel.name), first=True):
            return
    found = ", ".join(column.name for column in (recording.axes + recording.channels)[:_SUGGESTED_NAMES])
    fault = f"{recording.name} has no readings"
    if empty:
        fault = f"{empty[0]} is empty in {recording.name}, or holds no numbers"
    raise InputError(
        f"{fault}. The only numbers are times, indices or positions ({found}). "
        "Export the detector's column too, or rename the column that holds the readings."
    )


def _skipped(name: str, table: Table, width: int) -> list[str]:
    """A sentence for the first damaged cell, empty line and line of closing text."""
    sentences = []
    for line, cell in table.beside:
        if is_damaged(cell):
            quoted = cell[:_QUOTED_CHARACTERS]
            sentences.append(f"{name}, line {line}: {quoted!r} is not a number, and is not used.")
            break
    if table.gaps and width == 1:
        sentences.append(f"{name}, line {table.gaps[0]}, is empty; it is skipped, not taken as a reading.")
    for cells in table.footer:
        text = " ".join(cells).strip()
        if not is_comment(text):
            quoted = text[:_QUOTED_CHARACTERS]
            sentences.append(f"{name} ends in text that is not taken as readings: {quoted!r}.")
            break
    return sentences


def _has_names(named: Sequence[tuple[str, str]]) -> bool:
    return any(label for label, _ in named)


def _has_numbered_columns(values: np.ndarray) -> bool:
    """Whether the first row is the heading that pandas writes over columns without names."""
    if min(values.shape) < 2:
        return False
    heading = values[0]
    body = values[1:]
    # Pandas leaves the corner empty when it also writes its index, as the first column.
    has_index = np.isnan(heading[0])
    if has_index:
        heading = heading[1:]
    if not np.array_equal(heading, np.arange(len(heading))):
        return False
    if has_index:
        return _counts(body[:, 0], _NAMED_INDEX_LEVELS)
    # Above whole numbers, 0, 1, 2... could be readings too.
    has_fractions = (body != np.rint(body)).any(axis=0)
    return bool(has_fractions.all())


def _from_array(
    name: str, array: np.ndarray, named: Sequence[tuple[str, str]] = (), count: int | None = None
) -> Recording:
    """`named` holds a name and a unit for each column, or else one unit for all."""
    if len(named) < 2:
        array = np.atleast_1d(array.squeeze())
    width = array.shape[-1] if array.ndim > 1 else 1
    table = array.reshape(-1, width)
    if len(named) != width:
        unit = named[0][1] if named else ""
        named = [("", unit)] * width
    rows = len(table)
    if rows != count and not _has_names(named) and len(set(named)) == 1:
        if array.ndim > 1 and array[0].size == count:
            table = array.reshape(len(array), -1).T
        elif rows <= _MOST_ROW_CHANNELS and width > _LONG_ROW_RATIO * rows:
            table = table.T
        named = [named[0]] * table.shape[1]
    if table.shape[1] > MAX_CHANNELS:
        return Recording(name, [Channel("1", "", array)], array=array)
    columns = [Channel(label, unit, values) for (label, unit), values in zip(named, table.T, strict=True)]
    return _sorted(name, columns, array)


def _sorted(name: str, columns: list[Channel], array: np.ndarray | None) -> Recording:
    """Tell the channels from the axes."""
    channels: list[Channel] = []
    axes: list[Channel] = []
    for column in columns:
        # A file must have one channel, however like an axis it looks.
        last_chance = not channels and column is columns[-1]
        # Separate variables have no order, so none of them leads.
        leading = not channels and array is not None
        if not last_chance and _is_axis(column, leading, first=not axes):
            axes.append(column)
        else:
            channels.append(column._replace(name=column.name or str(len(channels) + 1)))
    intervals = filter(None, map(_interval, axes))
    return Recording(name, channels, axes, next(intervals, None), array)


def _short_name(column: Channel) -> str:
    """The name without its HDF5 groups."""
    return column.name.rpartition("/")[2]


def _is_time(column: Channel) -> bool:
    return column.unit.lower() in _SECONDS or _TIME.match(_short_name(column)) is not None


def _is_axis(column: Channel, leading: bool, first: bool) -> bool:
    """Names alone do not decide, since a lock-in has a channel X. Nameless axes must come first.

    A column is `leading` if no channel precedes it, and `first` if no axis does.
    """
    values = column.values
    if values.ndim == 1 and _MOTOR.fullmatch(f"{_short_name(column)} {column.unit}".strip()):
        return True
    if values.ndim == 1 and _is_time(column):
        # A clock that missed a sample is still a clock.
        values = values[np.isfinite(values)]
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        return False
    steps = np.diff(values.astype(float))
    rising = bool(steps.min() >= 0 and steps.max() > 0)
    if _is_time(column) and rising:
        return True
    if _INDEX.fullmatch(_short_name(column)) and _counts(values, _NAMED_INDEX_LEVELS):
        return True
    if not leading or (column.name and not first):
        return False
    if len(values) >= _CLOCK_LENGTH:
        if steps.min() > 0:
            return True
        if first and rising and np.mean(steps > 0) > _CLOCK_TICKING:
            return True
    return _counts(values, _BARE_INDEX_LEVELS)


def _counts(values: np.ndarray, least: int) -> bool:
    """Whether values rise in equal steps through at least `least` levels, perhaps over and over."""
    levels = np.unique(values).astype(float)
    if len(levels) < least or not np.isfinite(levels).all():
        return False
    steps = np.diff(levels)
    even = bool(np.ptp(steps) <= _STEP_TOLERANCE * steps.min())
    # A slow index, such as the row, holds each level for several readings.
    held = int(np.argmax(values != values[0]))
    places = np.arange(len(values)) // held % len(levels)
    return even and np.array_equal(values, levels[places])


def _interval(axis: Channel) -> float | None:
    """Seconds between samples, if this axis is an even run of times."""
    times = axis.values.astype(float)
    if len(times) < 2 or not np.isfinite(times).all():
        return None
    nameless_time = not axis.name and (times != np.rint(times)).any()
    if not (_is_time(axis) or nameless_time):
        return None
    if axis.unit and axis.unit.lower() not in _SECONDS:
        return None
    step = (times[-1] - times[0]) / (len(times) - 1)
    # Printed times are rounded, so each may stray from the even grid by up to one step.
    strays = np.abs(times - times[0] - step * np.arange(len(times)))
    if strays.max() <= step:
        # The unit may end the name, as in time_ms.
        unit = axis.unit or re.split(r"[_/ ]", axis.name)[-1]
        return float(step * _SECONDS.get(unit.lower(), 1))
    return None
