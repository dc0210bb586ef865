"""The channels in another program's file, without its time and index columns."""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...masks import InputError
from ...masks.errors import choose, log, unknown
from ...masks.io.arrays import (
    BINARY,
    MAX_BYTES,
    check_variable,
    load_variable,
    read_array,
    read_text,
    reading,
)
from ...masks.io.cells import is_damaged
from ...masks.io.containers import CONTAINERS, candidates, open_variables, several
from ...masks.io.tables import AmbiguousCommaError, Table, is_comment, parse_table
from .headings import labels, marked, stated_interval

MAX_CHANNELS = 4096
_SECONDS = {"s": 1, "sec": 1, "second": 1, "seconds": 1, "ms": 1e-3, "ns": 1e-9}
_SECONDS |= dict.fromkeys(("us", "µs", "μs"), 1e-6)
_TIME = re.compile(r"(?:t|time(?:stamp)?s?|zeit|temps|tiempo|elapsed|x_value|x-axis)(?![a-z])", re.I)
_INDEX = re.compile(
    r"[#ijknxy]|no\.?|nr\.?|idx|(?:index|sample|step|pattern|position|exposure|frame|row|col(?:umn)?|sign)s?",
    re.I,
)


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
        text, columns = str(which).strip(), self.channels + self.axes
        for fold in (str, str.casefold):
            if len(found := [column for column in columns if fold(column.name) == fold(text)]) > 1:
                raise InputError(f"{self.name} has several columns called {text!r}. Give a number from 1.")
            if found:
                return found[0]
        if re.fullmatch(r"[0-9]{1,9}", text) and 1 <= int(text) <= len(self.channels):
            return self.channels[int(text) - 1]
        raise unknown(f"channel of {self.name}:", text, [channel.name for channel in self.channels[:40]])


def read_recording(path: Path, variable: str | None = None, decimal: str | None = None) -> Recording:
    """Read any file of readings. A name with an unknown ending is taken for text."""
    check_variable(path, variable)
    if path.suffix.lower() in CONTAINERS:
        return _from_variables(path, variable)
    if path.suffix.lower() in BINARY:
        return _from_array(str(path), read_array(path))
    text = read_text(path)
    if "\0" in text[:4096].rstrip("\0"):
        raise InputError(f"{path} is not text. Export it as text, .npy, .npz, .mat, HDF5 or TIFF.")
    return _from_table(str(path), parse_table(marked(text), str(path), decimal))


def decimal_mark(word: str | None) -> str | None:
    marks = {"point": ".", "comma": ",", None: None}
    if word not in marks:
        choose("decimal mark", word, ("point", "comma"))
    return marks[word]


def undecided(error: AmbiguousCommaError) -> InputError:
    return InputError(f"{error.doubt} Say which, with --decimal comma or --decimal point.")


def list_channels(
    readings: Path | str, *, variable: str | None = None, decimal: str | None = None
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
        recording = read_recording(Path(readings), variable, decimal_mark(decimal))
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


def _from_variables(path: Path, variable: str | None) -> Recording:
    with reading(path, f"a {path.suffix} file"), open_variables(path) as variables:
        names = candidates(variables, path, variable)
        if len(names) > 1 and sum(math.prod(variables[name].shape) * 8 for name in names) > MAX_BYTES:
            raise several(variables, names, path, "--variable")
        found = [Channel(n, variables[n].unit, load_variable(path, variables[n]).squeeze()) for n in names]
    if len(found) == 1 and found[0].values.ndim > 1:
        return _from_array(str(path), found[0].values, [("", found[0].unit)])
    return _sorted(str(path), found, None)


def _from_table(name: str, table: Table) -> Recording:
    values, skipped = table.values, []
    if len(values) == 1:
        # An empty cell in a single row still stands for an exposure.
        values = np.full((1, table.columns[-1] - table.columns[0] + 1), np.nan)
        values[0, np.array(table.columns) - table.columns[0]] = table.values[0]
    for line, cell in table.beside:
        if is_damaged(cell):
            skipped.append(f"{name}, line {line}: {cell[:40]!r} is not a number, and is not used.")
            break
    if table.gaps and values.shape[1] == 1:
        skipped.append(f"{name}, line {table.gaps[0]}, is empty; it is skipped, not taken as a reading.")
    if below := [line for cells in table.footer if not is_comment(line := " ".join(cells).strip())]:
        skipped.append(f"{name} ends in text that is not taken as readings: {below[0][:40]!r}.")
    named = labels(table) if len(values) > 1 else None
    if _has_numbered_columns(values) and not any(label for label, _ in named or ()):
        values = values[1:]
        skipped.append(f"The first row of {name} counts 0, 1, 2...; it is taken as labels, not readings.")
    recording = _from_array(name, values, named)
    return replace(recording, interval=stated_interval(table) or recording.interval, skipped=tuple(skipped))


def _has_numbered_columns(values: np.ndarray) -> bool:
    """Whether the first row is the heading that pandas writes over columns without names."""
    if min(values.shape) < 2:
        return False
    corner = bool(np.isnan(values[0, 0]))
    numbered = np.array_equal(values[0, int(corner) :], np.arange(values.shape[1] - corner))
    fractional = (values[1:] != np.rint(values[1:])).any(axis=0).all()
    return numbered and bool(_counts(values[1:, 0], 2) if corner else fractional)


def _from_array(name: str, array: np.ndarray, named: list[tuple[str, str]] | None = None) -> Recording:
    array = np.atleast_1d(array.squeeze())
    table = array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1)
    if named is None or len(named) != table.shape[1]:
        named = [("", named[0][1] if named else "")] * table.shape[1]
    if len(table) <= 8 and table.shape[1] > 4 * len(table) and not any(label for label, _ in named):
        table, named = table.T, named[:1] * len(table)
    if table.shape[1] > MAX_CHANNELS:
        return Recording(name, [Channel("1", "", array)], array=array)
    return _sorted(
        name, [Channel(*label, values) for label, values in zip(named, table.T, strict=True)], array
    )


def _sorted(name: str, columns: list[Channel], array: np.ndarray | None) -> Recording:
    """Tell the channels from the axes."""
    channels: list[Channel] = []
    axes: list[Channel] = []
    for column in columns:
        only = not channels and column is columns[-1]
        leading = not channels and array is not None
        (axes if not only and _is_axis(column, leading, not axes) else channels).append(column)
    channels = [channel._replace(name=channel.name or str(at)) for at, channel in enumerate(channels, 1)]
    return Recording(name, channels, axes, next(filter(None, map(_interval, axes)), None), array)


def _is_time(column: Channel) -> bool:
    return column.unit.lower() in _SECONDS or _TIME.match(column.name.rpartition("/")[2]) is not None


def _is_axis(column: Channel, leading: bool, first: bool) -> bool:
    """Names alone do not decide, since a lock-in has a channel X. Nameless axes must come first."""
    values = column.values
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
        return False
    steps = np.diff(values.astype(float))
    rising = bool(steps.min() >= 0 and steps.max() > 0)
    if _is_time(column) and rising:
        return True
    if _INDEX.fullmatch(column.name.rpartition("/")[2]) and _counts(values, 2):
        return True
    if not leading or (column.name and not first):
        return False
    # Noise would break the order of 16 readings, so these are clock times or uneven positions.
    clock = len(values) >= 16 and (steps.min() > 0 or (first and rising and np.mean(steps > 0) > 0.1))
    return bool(clock) or _counts(values, 3)


def _counts(values: np.ndarray, least: int) -> bool:
    """Whether values rise in equal steps through at least `least` levels, perhaps over and over."""
    levels = np.unique(values).astype(float)
    if len(levels) < least or not np.isfinite(levels).all():
        return False
    steps, run = np.diff(levels), int(np.argmax(values != values[0]))
    even = np.ptp(steps) <= 0.01 * steps.min()
    return bool(even) and np.array_equal(values, levels[np.arange(len(values)) // run % len(levels)])


def _interval(axis: Channel) -> float | None:
    times = axis.values.astype(float)
    nameless_time = not axis.name and (times != np.rint(times)).any()
    if not (_is_time(axis) or nameless_time) or (axis.unit and axis.unit.lower() not in _SECONDS):
        return None
    step = (times[-1] - times[0]) / (len(times) - 1)
    even = np.abs(times - times[0] - step * np.arange(len(times))).max() <= step
    unit = axis.unit or re.split(r"[_/ ]", axis.name)[-1]
    return float(step * _SECONDS.get(unit.lower(), 1)) if even else None
