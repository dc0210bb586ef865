"""A sheet of a workbook as tab-separated text, so that it is read just as its export would be."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, held_notices, log, require, unknown

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
# These two are choices. A sheet is held whole, with its empty cells, at some tens of bytes to a cell.
MAX_UNPACKED_BYTES = 2**28
MAX_SHEET_CELLS = 2**24

SPACE = "\N{OPEN BOX}"
"""Stands for a space inside a cell of words, which must not be taken for a separator."""

Rows = list[list[Any]]
_ZIP_MARK = b"PK\x03\x04"
_XLS_MARK = b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^<>]*?\br="([A-Z]{1,3})(\d{1,9})"[^<>]*(?<!/)>')
_COMMA_NUMBER = re.compile(r"[+-]?\d+,\d+(?:e[+-]?\d+)?", re.I | re.A)
_PERHAPS_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}", re.A)
_STARTS_AS_NUMBER = re.compile(r"\s*[+-]?[.,]?\d")
_MOMENTS = (datetime.date, datetime.time, datetime.timedelta)
_EPOCH = datetime.datetime(2000, 1, 1)


class Sheet(NamedTuple):
    text: str
    interval: float | None
    """Seconds between rows, if a column of dates or times tells."""


def is_text_in_disguise(path: Path) -> bool:
    """Whether a file with a workbook's ending is text, as LabVIEW and many instruments write .xls."""
    with path.open("rb") as file:
        start = file.read(len(_ZIP_MARK))
    return bool(start) and start not in (_ZIP_MARK, _XLS_MARK)


@contextmanager
def spaces_restored() -> Iterator[None]:
    """Show `SPACE` as a space in the errors and notices that quote a sheet's text."""
    notices = []
    try:
        with held_notices() as notices:
            yield
    except InputError as error:
        raise InputError(str(error).replace(SPACE, " ")) from error
    finally:
        for notice in notices:
            log.log(notice.levelno, "%s", notice.getMessage().replace(SPACE, " "))


def read_sheet(path: Path, name: str | None = None) -> Sheet:
    """The sheet called `name`, or else the only one that holds numbers."""
    calamine = require("python_calamine", "workbooks")
    _check_size(path)
    with calamine.CalamineWorkbook.from_path(str(path)) as book:
        names = book.sheet_names
        if name is not None:
            if name not in names:
                raise unknown(f"sheet of {path.name}:", name, names)
            names = [name]
        sheets = {each: _rows(path, book.get_sheet_by_name(each)) for each in names}
    rows = sheets[_choice(path, sheets)]
    _read_decimal_commas(path, rows)
    # The closing tab shows what the separator is, even in a sheet of one column.
    lines = ["\t".join(map(_text, row)) + "\t\n" for row in rows]
    for place in _settings(rows):
        lines[place] = "#" + lines[place]
    return Sheet("".join(lines), _interval(rows))


def _check_size(path: Path) -> None:
    """Refuse a sheet before the library sets memory aside for it."""
    _check_unpacked(path, path.stat().st_size)
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        _check_unpacked(path, sum(member.file_size for member in archive.infolist()))
        for member in archive.namelist():
            if "worksheets/" in member:
                _check_cells(path, *_extent(archive.read(member)))


def _extent(xml: bytes) -> tuple[int, int]:
    """The last row and column that hold anything, in a sheet of an .xlsx file."""
    rows = 0
    columns = set()
    for cell in _FILLED_CELL.finditer(xml):
        columns.add(cell[1])
        rows = max(rows, int(cell[2]))
    cols = 0
    for letter in max(columns, key=lambda letters: (len(letters), letters), default=b""):
        cols = 26 * cols + letter - ord("A") + 1
    return rows, cols


def _check_unpacked(path: Path, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to {size / 2**20:,.0f} MiB, past the limit of {MAX_UNPACKED_BYTES // 2**20} MiB "
            "for a workbook. Save the sheet as CSV."
        )


def _check_cells(path: Path, rows: int, cols: int) -> None:
    if rows * cols > MAX_SHEET_CELLS:
        raise InputError(
            f"{path} has a sheet of {rows:,} rows and {cols:,} columns, past the limit of "
            f"{MAX_SHEET_CELLS:,} cells. Delete any stray cell far from the table, or save the sheet as CSV."
        )


def _rows(path: Path, sheet: Any) -> Rows:
    _check_cells(path, sheet.height, sheet.width)
    return sheet.to_python()


def _is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return _STARTS_AS_NUMBER.match(cell) is not None
    return isinstance(cell, int | float)


def _choice(path: Path, sheets: dict[str, Rows]) -> str:
    """The one sheet with numbers. A single number is taken for a note, unless there is nothing else."""
    counts = {name: sum(_is_number(cell) for row in rows for cell in row) for name, rows in sheets.items()}
    names = [name for name in sheets if counts[name] > 1] or [name for name in sheets if counts[name]]
    if not names:
        raise InputError(
            f"{path} holds no numbers in {', '.join(sheets)}. If a program wrote formulas there, "
            "open the workbook and save it, so that their values are stored."
        )
    if len(names) > 1:
        shown = ", ".join(f"{name} ({counts[name]:,} numbers)" for name in names)
        raise InputError(
            f"{path} has several sheets with numbers: {shown}. Name one with --variable NAME, "
            f"or for a mask with {path.name},variable=NAME."
        )
    if len(sheets) > 1:
        log.warning("%s has %d sheets; the numbers in %r are used.", path.name, len(sheets), names[0])
    return names[0]


def _read_decimal_commas(path: Path, rows: Rows) -> None:
    """Give a decimal point to the numbers that are stored as text with a comma, as real numbers have."""
    found = []
    for row in rows:
        for place, cell in enumerate(row):
            if isinstance(cell, str) and _COMMA_NUMBER.fullmatch(cell.strip()):
                found.append(cell.strip())
                row[place] = cell.replace(",", ".")
    if found and all(map(_PERHAPS_THOUSANDS.fullmatch, found)):
        raise InputError(
            f"{path} stores {found[0]!r} as text, and its comma may mark decimals or thousands. "
            "Convert those cells to numbers."
        )


def _settings(rows: Rows) -> list[int]:
    """The places of rows such as `Gain | 10` above the heading, which look like rows of the table."""
    above_heading: list[int] = []
    found = []
    for place, row in enumerate(rows):
        filled = [cell for cell in row if cell != ""]
        if not filled:
            continue
        if _is_number(filled[0]) or isinstance(filled[0], _MOMENTS):
            return above_heading
        if not any(map(_is_number, filled)):
            above_heading += found
            found = []
        elif len(filled) == 2:
            found.append(place)
    return []


def _text(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(int(cell))
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        # Dates and times stay words, so that they cannot be taken for readings.
        return (_EPOCH + cell).time().isoformat()
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    words = str(cell).replace('"', "'").split()
    if _is_number(cell):
        return " ".join(words)
    return SPACE.join(words)


def _seconds(moment: datetime.date | datetime.time | datetime.timedelta) -> float:
    if isinstance(moment, datetime.timedelta):
        return moment.total_seconds()
    if isinstance(moment, datetime.time):
        moment = datetime.datetime.combine(_EPOCH, moment)
    if not isinstance(moment, datetime.datetime):
        moment = datetime.datetime.combine(moment, datetime.time())
    return (moment - _EPOCH).total_seconds()


def _interval(rows: Rows) -> float | None:
    """The step of the first column of dates or times that rises evenly beside the numbers."""
    with_numbers = [row for row in rows if any(map(_is_number, row))]
    for column in zip(*with_numbers, strict=True):
        times = np.array([_seconds(cell) for cell in column if isinstance(cell, _MOMENTS)])
        if len(times) < max(2, len(column) / 2):
            continue
        step = (times[-1] - times[0]) / (len(times) - 1)
        # Stored times are rounded, so each may stray from the even grid by up to one step.
        strays = np.abs(times - times[0] - step * np.arange(len(times)))
        if step > 0 and strays.max() <= step:
            return float(step)
    return None
