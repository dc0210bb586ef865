"""A text file as one array, in which every cell counts."""

import numpy as np

from ...errors import InputError, log
from .cells import is_damaged, number
from .lines import is_comment
from .tables import Table, parse_table

_WORDS_SHOWN = 3


def parse_grid(text: str, name: str) -> np.ndarray:
    """The numbers in `text`, with one axis if they are one row or one column.

    Any words that are left out are named in a notice.

    >>> parse_grid("1;2,5\\n3;4\\n", "mask.csv").tolist()
    [[1.0, 2.5], [3.0, 4.0]]
    """
    table = parse_table(text, name)
    for place, heading in table.restarts:
        if not is_comment(heading):
            raise InputError(
                f"{name} has the heading {heading[:40]!r} again after line {place - 1}. Keep one table."
            )
    if "%" in table.cell_units or len(set(table.cell_units)) > 1:
        raise InputError(f"{name} has cells in percent, or in different units. Save it as bare numbers.")
    for before, after in zip(table.columns, table.columns[1:], strict=False):
        if after > before + 1:
            raise InputError(
                f"{name}: column {before + 2} has empty cells or words. Fill it in or remove it."
            )
    for place, cell in table.beside:
        if is_damaged(cell):
            raise InputError(f"{name}, line {place}: {cell[:40]!r} is not a number. Correct or remove it.")
        if number(cell, table.decimal) is not None:
            raise InputError(
                f"{name}, line {place}: {cell[:40]!r} is in a column where other lines have no number. "
                "Fill that column in or remove it."
            )
    _give_notices(table, name)
    if 1 in table.values.shape:
        return table.values.ravel()
    return table.values


def _give_notices(table: Table, name: str) -> None:
    lines = [" ".join(cells).strip() for cells in (*table.header, *table.footer)]
    words = [line for line in lines if not is_comment(line)] + [cell for _, cell in table.beside]
    words += [tag for tag in dict.fromkeys(table.cell_labels + table.cell_units) if tag]
    words += [heading for _, heading in table.restarts]
    if words:
        shown = ", ".join(repr(word[:40]) for word in words[:_WORDS_SHOWN])
        if len(words) > _WORDS_SHOWN:
            shown += ", ..."
        log.warning("%s has text that is not taken as numbers: %s", name, shown)
    rows, cols = table.values.shape
    if rows == 1 and table.columns[0] > 0 and not table.margin:
        log.warning("%s starts with an empty cell; it is skipped, not taken as a value.", name)
    if cols == 1 and table.gaps:
        log.warning("%s, line %d, is empty; it is skipped, not taken as a value.", name, table.gaps[0])
    for what, values in (("row", table.values[0]), ("column", table.values[:, 0])):
        if min(rows, cols) > 1 and len(values) > 2 and (values == np.arange(len(values))).all():
            log.warning(
                "the first %s of %s counts 0, 1, 2...; it is taken as values, not labels.", what, name
            )
