"""From a table or an array of numbers to its channels and axes."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....masks import InputError
from ....masks.io.text.cells import is_damaged, number
from ....masks.io.text.lines import SAMPLE_LINES, is_comment
from ....masks.io.text.tables import Table
from .axes import (
    CLOCK_LENGTH,
    INDEX_NAME,
    NAMED_INDEX_LEVELS,
    TIME_NAME,
    Channel,
    counts_up,
    is_axis,
    is_time,
    sample_interval,
)
from .headings import empty_columns, labels, row_labels, scanned_motors, stated_interval
from .recording import SUGGESTED_NAMES, Recording

MAX_CHANNELS = 4096
"""An array with more columns is kept whole, as one channel. A choice, to bound the work on columns."""

QUOTED_CHARACTERS = 40
"""A message quotes this much of a cell. A choice."""

# A nameless table of a few long rows holds a channel in each row. Both limits are choices.
_MOST_ROW_CHANNELS = 8
_LONG_ROW_RATIO = 4

_SIGNAL = re.compile(r"signal|bucket|diode|detector|intensity|reading|counts|light", re.I)


def from_table(name: str, table: Table, count: int | None) -> Recording:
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
    recording = from_array(name, values, named, count)
    motors = scanned_motors(table)
    recording = recording.without([channel for channel in recording.channels if channel.name in motors])
    if values.shape[1] == 1 and not empty and _has_unread_column(table):
        empty = ["the last column"]
    check_bucket(recording, empty)
    if len(recording.channels) == 1:
        [only] = recording.channels
        skipped += [f"{label} is empty in {name}, or holds no numbers." for label in empty[:1]]
        if (
            not recording.axes
            and len(only.values) >= CLOCK_LENGTH
            and counts_up(only.values, len(only.values))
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
    if recur and table.values.shape[1] == 1 and any(map(TIME_NAME.match, kinds)):
        raise InputError(f"{name} has times and readings on separate lines. Save one reading to a line.")


def _has_named_rows(name: str, table: Table, count: int | None) -> bool:
    """Whether each row is a channel, with its name in the first column."""
    rows, width = table.values.shape
    names = row_labels(table)
    if not names or width == 1 or table.columns[-1] - table.columns[0] >= width:
        return False
    has_clock = any(TIME_NAME.match(label) or INDEX_NAME.fullmatch(label) for label, _ in names)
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


def check_bucket(recording: Recording, empty: list[str]) -> None:
    """Refuse a file whose only numbers are times, indices or motor positions. `empty` names blank columns."""
    lacks_signal = any(map(_SIGNAL.search, empty)) or (bool(empty) and not recording.axes)
    for channel in recording.channels:
        if lacks_signal and (is_time(channel) or INDEX_NAME.fullmatch(channel.name)):
            continue
        # Values that merely rise are readings, unless the heading shows that those are missing.
        if not is_axis(channel, leading=bool(empty) and not _SIGNAL.search(channel.name), first=True):
            return
    found = ", ".join(column.name for column in (recording.axes + recording.channels)[:SUGGESTED_NAMES])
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
            quoted = cell[:QUOTED_CHARACTERS]
            sentences.append(f"{name}, line {line}: {quoted!r} is not a number, and is not used.")
            break
    if table.gaps and width == 1:
        sentences.append(f"{name}, line {table.gaps[0]}, is empty; it is skipped, not taken as a reading.")
    for cells in table.footer:
        text = " ".join(cells).strip()
        if not is_comment(text):
            quoted = text[:QUOTED_CHARACTERS]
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
        return counts_up(body[:, 0], NAMED_INDEX_LEVELS)
    # Above whole numbers, 0, 1, 2... could be readings too.
    has_fractions = (body != np.rint(body)).any(axis=0)
    return bool(has_fractions.all())


def from_array(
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
    return sort_columns(name, columns, array)


def sort_columns(name: str, columns: list[Channel], array: np.ndarray | None) -> Recording:
    """Tell the channels from the axes."""
    channels: list[Channel] = []
    axes: list[Channel] = []
    for column in columns:
        # A file must have one channel, however like an axis it looks.
        last_chance = not channels and column is columns[-1]
        # Separate variables have no order, so none of them leads.
        leading = not channels and array is not None
        if not last_chance and is_axis(column, leading, first=not axes):
            axes.append(column)
        else:
            channels.append(column._replace(name=column.name or str(len(channels) + 1)))
    intervals = filter(None, map(sample_interval, axes))
    return Recording(name, channels, axes, next(intervals, None), array)
