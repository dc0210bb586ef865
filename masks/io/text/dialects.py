"""Which separator and decimal mark a text table uses."""

import re

from ...errors import InputError
from .cells import number, numeric, split
from .tags import is_unit

# Separator and decimal mark. Where two read a file equally well, the earlier wins.
_DIALECTS = [(s, d) for s in ("\t", ";", "|", ",", " ") for d in (".", ",")]
_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}", re.A) for mark in ".,"}
_SHORT_WHOLE = re.compile(r"[+-]?\d{1,3}", re.A)
_CHARACTERS = 4000
"""The start of a long row is enough to show its dialect. A choice, which bounds the time."""


class AmbiguousCommaError(InputError):
    """The file does not show whether its commas are decimal marks. `doubt` is the message less its remedy."""

    def __init__(self, name: str, cell: str, other: str) -> None:
        self.other = other
        self.doubt = f"{name}: {cell!r} could be a number with a decimal comma, or {other}."
        super().__init__(
            f"{self.doubt} "
            "Save the file with decimal points and no thousands marks, and with semicolons or tabs "
            "between its columns."
        )


def find_dialect(rows: list[str], title: str, name: str, decimal: str | None) -> tuple[str, str]:
    """The separator and decimal mark under which most of the digits of `rows` fall inside numbers.

    `title` is the line of words above the rows, if there is one.
    """
    rows = [row[:_CHARACTERS] for row in rows]
    scores = {dialect: _digits(rows, *dialect) for dialect in _DIALECTS if decimal in (None, dialect[1])}
    separator, mark = max(scores, key=lambda dialect: scores[dialect])
    score = scores[separator, mark]
    if score == 0:
        raise InputError(f"{name} holds no table of numbers.")
    if not any(separator in row.strip() for row in rows):
        # The winner reads each row as one number. Spaces and commas group thousands only where they
        # cannot be the separator.
        if mark == "." and scores[",", "."] == score and _commas_could_separate(rows):
            separator = ","
        elif scores[" ", mark] == score and any(" " in row.strip() for row in rows):
            separator = " "
    if decimal is not None:
        return separator, mark
    table = [[cell for cell in split(row, separator) if number(cell, mark) is not None] for row in rows]
    if mark == ".":
        _check_points(table, separator, name)
        return separator, mark
    cells = [cell for row in table for cell in row]
    return _settle_commas(cells, separator, scores[",", "."] >= score, title, name)


def _commas_could_separate(rows: list[str]) -> bool:
    """Whether all rows have equally many commas, and none is followed by a padded group as in `1,024`."""
    counts = {row.count(",") for row in rows}
    padded = any(re.search(r",0\d", row) for row in rows)
    return len(counts) == 1 and counts != {0} and not padded


def _settle_commas(
    cells: list[str], separator: str, reads_as_csv: bool, title: str, name: str
) -> tuple[str, str]:
    """The dialect of `cells` that read best with decimal commas, unless they could mean something else."""
    commas = [cell for cell in cells if "," in cell]
    if not commas:
        points_group_thousands = any("." in cell for cell in cells)
        mark = "," if points_group_thousands else "."
        return separator, mark
    surely_decimal = any(re.search(r",0\d|[eE]", cell) for cell in commas)
    # "time,volts" names two columns, but "Voltage, mV" may name one.
    names_two = title.count(",") == 1 and ", " not in title and not numeric(split(title, ","), ".")
    if reads_as_csv and names_two and not is_unit(title.partition(",")[2].strip()):
        if any(re.search(r",0\d", cell) for cell in commas):
            raise AmbiguousCommaError(name, commas[0], "two columns")
        return ",", "."
    if reads_as_csv and not surely_decimal:
        if names_two:
            return ",", "."
        if len(commas) == len(cells):
            raise AmbiguousCommaError(name, commas[0], "two columns")
    if len(commas) < len(cells) and _could_be_grouped(cells, ","):
        raise AmbiguousCommaError(name, commas[0], "a number in the thousands")
    return separator, ","


def _digits(rows: list[str], separator: str, mark: str) -> int:
    """The digits that fall inside numbers. `nan` and `inf` count as one."""
    cells = (cell for row in rows for cell in split(row, separator))
    if separator == ",":
        # Whoever groups thousands with spaces writes decimal commas, so "3,4 958" is not 3 and 4958.
        cells = (cell for cell in cells if " " not in cell)
    return sum(sum(map(str.isdigit, cell)) or 1 for cell in cells if number(cell, mark) is not None)


def _could_be_grouped(cells: list[str], mark: str) -> bool:
    return all(_THOUSANDS[mark].fullmatch(cell) or _SHORT_WHOLE.fullmatch(cell) for cell in cells)


def _check_points(table: list[list[str]], separator: str, name: str) -> None:
    """Refuse `1.200` among whole numbers, which is how much of Europe writes 1200."""
    if not _could_be_grouped([cell for row in table for cell in row], "."):
        return
    # A single row is judged as one column.
    columns = table if len(table) == 1 else zip(*table, strict=False)
    for column in columns:
        points = [cell for cell in column if "." in cell]
        # A program that writes 7 for 7.000 would have written 1.2 for 1.200.
        suspects = [cell for cell in points if separator == ";" or cell.endswith("0")]
        if suspects and len(points) < len(column) and separator != ",":
            raise InputError(
                f"{name}: {suspects[0]!r} could have a decimal point, or be a number in the thousands. "
                "Save the file without thousands marks, or with the same decimal places in every cell."
            )
