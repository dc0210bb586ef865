"""Tables of numbers in text, however they were saved."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, choose
from .cells import numeric, split
from .dialects import AmbiguousCommaError, find_dialect
from .lines import (
    chunks,
    last_title,
    likely_rows,
    normalised,
)
from .reader import Reader
from .tags import Tags, commas_separate, needs_tags, untagged

_LEAST_CELL_LIMIT = 2**16
"""Short rows are filled out with NaN, up to this many cells or as many as the text has characters.

A choice. It keeps one very long line from making a huge table of a small file.
"""


@dataclass(frozen=True)
class Table:
    """The block of numbers in a text file, and the words round it."""

    values: np.ndarray
    """Shape (rows, columns). NaN marks an empty cell."""
    columns: tuple[int, ...]
    """Where each column of `values` stands in a line, counting from 0."""
    header: tuple[tuple[str, ...], ...]
    """The cells of the lines above the numbers."""
    margin: tuple[tuple[str, ...], ...]
    """The cells to the left of the numbers, where some instruments put their settings."""
    decimal: str
    footer: tuple[tuple[str, ...], ...] = ()
    """The cells of the lines below the numbers."""
    beside: tuple[tuple[int, str], ...] = ()
    """The line number and text of the first cells that share a line with the numbers, outside `columns`."""
    gaps: tuple[int, ...] = ()
    """The numbers of the first empty lines that were skipped among the rows."""
    cell_labels: tuple[str, ...] = ()
    """The label inside the cells of each column, as in `t=40`. Empty if no cell has a label or a unit."""
    cell_units: tuple[str, ...] = ()
    """Likewise the unit, as in `611 mV`."""
    restarts: tuple[tuple[int, str], ...] = ()
    """Where a heading comes again: the first line after the rows above it, and the heading."""


def parse_table(text: str, name: str, decimal: str | None = None) -> Table:
    """Find the separator, the decimal mark and the numbers in `text`. `name` is used in messages.

    >>> parse_table("Run 3\\n\\na;b\\n1,5;2\\n3;4\\n", "run.csv").values.tolist()
    [[1.5, 2.0], [3.0, 4.0]]
    """
    if decimal is not None:
        choose("decimal mark", decimal, ".,")
    text = normalised(text)
    rows = likely_rows(text)
    tags = _find_tags(text, rows, name, decimal)
    if tags:
        separator = tags.separator
        decimal = tags.decimal
        sample = [tags.bare(tags.split(row)) for row in rows]
    else:
        separator, decimal = find_dialect(rows, last_title(text), name, decimal)
        sample = [split(row, separator) for row in rows]
    shapes = Counter(shape for cells in sample if (shape := numeric(cells, decimal)))
    if not shapes:
        raise InputError(f"{name} holds no table of numbers.")
    # Most rows decide which columns hold numbers. On a tie the wider row wins over a title or a count.
    columns = max(shapes, key=lambda shape: (shapes[shape] * len(shape), len(shape)))
    reader = Reader(name, separator, decimal, columns, tags, max_cells=max(len(text), _LEAST_CELL_LIMIT))
    for chunk in chunks(text):
        reader.read(chunk)
    return _table(reader)


def _find_tags(text: str, rows: list[str], name: str, decimal: str | None) -> Tags | None:
    """The labels and units inside the cells, if most rows have some."""
    bare = [untagged(row) for row in rows]
    tagged = [row for row, plain in zip(rows, bare, strict=True) if row != plain]
    with_digits = [row for row in rows if re.search(r"\d", row)]
    if not tagged or 2 * len(tagged) < len(with_digits):
        return None
    if decimal != "," and commas_separate(tagged[-1:]):
        if re.search(r"\d,\d", tagged[-1]) and ", " in tagged[-1] and decimal is None:
            raise AmbiguousCommaError(name, tagged[-1][:40], "more columns")
        dialect = (",", ".")
    else:
        dialect = find_dialect(bare, last_title(text, untagged), name, decimal)
    tags = Tags(rows, *dialect, name)
    if tags.columns:
        return tags
    # Read as plain cells, some of these rows would lose their units or be cut at the wrong places.
    if len(tagged) > 1 and needs_tags(rows[-1]):
        raise InputError(
            f"{name}: the rows differ in their labels or units. Save every row in the same form."
        )
    return None


def _table(reader: Reader) -> Table:
    if reader.count == 0:
        raise InputError(f"{reader.name} holds no table of numbers.")
    values = np.concatenate(reader.blocks)
    labels = ()
    units = ()
    if reader.tags:
        labels = tuple(map(reader.tags.label, reader.columns))
        units = reader.tags.unify(values, reader.columns)
    return Table(
        values,
        reader.columns,
        tuple(reader.header),
        tuple(reader.margin),
        reader.decimal,
        tuple(reader.footer),
        tuple(reader.beside),
        tuple(reader.gaps),
        labels,
        units,
        tuple(reader.restarts),
    )
