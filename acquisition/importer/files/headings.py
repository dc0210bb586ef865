"""What the words round a table of readings say: names, units and the sample interval."""

import re

from ....masks.io.text.cells import number
from ....masks.io.text.tables import Table

_UNIT = re.compile(
    r"[pnuµμmkMG]?(?:[VAWs]|Hz)|(?i:volts?|amps?|amperes?|watts?|sec|seconds?|counts?|cps|a\.?u\.?|sequence)|dBm?|%"
)
_IN_UNITS_ROW = re.compile(r"[nuµμcm]m|-")
"""A motor's unit, or a dash for none. Beside a name these stay part of it."""
_BRACKETED = re.compile(r"(.*?)\s?(?:\[([^\[\]]*)\]|\(([^()]*)\))")
_MARK = re.compile(r"[#%!;*]+[A-Z]?|//|#\w+:")
_RULE = re.compile(r"[#%!;*/=_ -]*[=_-]{3}[#*=_ :-]*|##+")
_REMARKS = re.compile(r"comments?|notes?|remarks?|status|units?", re.I)
_NAME_KEYS = ("source",)
_UNIT_KEYS = ("y_unit_label", "vertical units", "vertical unit")
_INTERVAL_KEYS = ("sample interval", "delta_x", "increment", "sampling period")
_LABVIEW = re.compile(r"^(?:LabVIEW Measurement|Channels)[\t,;].*\n(?:.*\n){1,60}?X_Value.*\n", re.M)
# These two limits are choices, which keep the searches quick on a large or odd file.
_HEADER_CHARACTERS = 2**16
_NAME_CHARACTERS = 200


def marked(text: str) -> str:
    """`text` with LabVIEW's headings as comments. They look like rows, and may come before each segment."""
    if "End_of_Header" not in text[:_HEADER_CHARACTERS]:
        return text
    text = re.sub(r"\r+\n?", "\n", text)
    return _LABVIEW.sub(_as_comment, text)


def _as_comment(heading: re.Match[str]) -> str:
    return re.sub(r"(?m)^(?=.)", "#", heading[0])


def _key(cell: str) -> str:
    return cell.lstrip("#% ").lower()


def labels(table: Table) -> list[tuple[str, str]]:
    """The name and unit of each column, or empty text where the file gives none."""
    rows = [_cells(line, table) for line in _heading_lines(table)]
    names = [""] * len(table.columns)
    units = [""] * len(table.columns)
    if len(rows) == 2 and any(rows[0]) and _are_units(rows[1]):
        names = rows[0]
        units = [cell.strip("()[]").removeprefix("-") for cell in rows[1]]
    elif rows:
        names = rows[-1]
    found = []
    for place, (column, name, unit) in enumerate(zip(table.columns, names, units, strict=True)):
        if table.cell_labels:
            name = table.cell_labels[place] or name
        if not unit:
            name, unit = _split_unit(name)
        if table.cell_units:
            unit = table.cell_units[place] or unit
        name = name or _stated(table, _NAME_KEYS, column)
        unit = unit or _stated(table, _UNIT_KEYS, column)
        found.append((name, unit))
    return found


def _heading_lines(table: Table) -> list[tuple[str, ...]]:
    """The last two lines above the numbers, other than rules such as `# -----`."""
    return [line for line in table.header if not _RULE.fullmatch("".join(line))][-2:]


def row_labels(table: Table) -> list[tuple[str, str]]:
    """The name and unit of each row, if every row starts with a name of its own. Otherwise nothing."""
    if len(table.margin) != len(table.values) or len(set(table.margin)) < len(table.margin):
        return []
    found = []
    for cells in table.margin:
        words = [cell for cell in cells if cell]
        if not words or words[0][0].isdigit():
            return []
        if len(words) > 1 and _UNIT.fullmatch(words[-1]):
            found.append((" ".join(words[:-1]), words[-1]))
        else:
            found.append(_split_unit(" ".join(words)))
    return found


def empty_columns(table: Table) -> list[str]:
    """The names in the heading that have no numbers under them, other than those of remarks."""
    lines = [line for line in _heading_lines(table) if not _are_units(list(line))]
    if not lines or not any(_cells(lines[-1], table)):
        return []
    cells = _unmarked(lines[-1], table)
    filled = set(table.columns)
    names = [_split_unit(cell)[0] for place, cell in enumerate(cells) if place not in filled]
    if table.margin:
        names = names[table.columns[0] :]
    return [name for name in names if name and not _REMARKS.fullmatch(name)]


def scanned_motors(table: Table) -> list[str]:
    """The names of the columns of a SPEC scan that hold its motors and its clocks."""
    if len(table.header) != 2 or table.header[0][0] != "#S":
        return []
    command = "".join(table.header[0][2:3])
    names = table.header[1]
    moved = 0
    if match := re.fullmatch(r"[ad]([2-5]?)scan|lup", command):
        moved = int(match[1] or 1)
    elif command in ("mesh", "amesh", "dmesh"):
        moved = 2
    return [*names[:moved], *(name for name in names if name in ("Epoch", "Seconds", "H", "K", "L"))]


def _split_unit(heading: str) -> tuple[str, str]:
    """Square brackets always hold a unit. Round ones may hold a remark, so theirs must be a known unit."""
    match = _BRACKETED.fullmatch(heading[:_NAME_CHARACTERS])
    if match:
        name, in_square, in_round = match.groups("")
        if in_square or _UNIT.fullmatch(in_round):
            return name, in_square or in_round
    return heading, ""


def stated_interval(table: Table) -> float | None:
    """Seconds between samples, from a setting whose value stands beside it or under it."""
    lines = [*table.header, *table.margin]
    for line, below in zip(lines, [*lines[1:], ()], strict=False):
        for place, cell in enumerate(line):
            if _key(cell) not in _INTERVAL_KEYS:
                continue
            beside = line[place + 1 : place + 2]
            under = below[place : place + 1]
            for text in (*beside, *under):
                value = number(text.replace(",", "."))
                if value and value > 0:
                    return value
    return None


def _cells(line: tuple[str, ...], table: Table) -> list[str]:
    """A line's cells above the columns, if it has one for each but perhaps the first."""
    cells = _unmarked(line, table)
    if len(cells) > table.columns[-1] and all(cells[column] for column in table.columns[1:]):
        return [cells[column] for column in table.columns]
    return [""] * len(table.columns)


def _unmarked(line: tuple[str, ...], table: Table) -> list[str]:
    """A heading's cells without its comment mark."""
    cells = list(line)
    width = table.columns[-1] + 1
    # A comment mark may be a cell of its own, the start of the first name, or the name of an index.
    if len(cells) > width and _MARK.fullmatch(cells[0]):
        del cells[0]
    if len(cells) > width and re.fullmatch(r"(?i:columns?|fields|names|labels):", cells[0]):
        del cells[0]
    cells[0] = re.sub(r"^(?:[#%!;*]+|//) *", "", cells[0]) or cells[0]
    # Spaces between the cells also part a name from its unit, as in `Time (s)`.
    if len(cells) > width and not any(" " in cell for cell in cells):
        joined = re.split(r" (?![(\[])", " ".join(cells))
        if not _are_units(cells):
            return joined
    return cells


def _are_units(cells: list[str]) -> bool:
    others = [cell for cell in cells if cell and not _IN_UNITS_ROW.fullmatch(cell)]
    return any(cells) and all(cell[0] in "([" or _UNIT.fullmatch(cell) for cell in others)


def _stated(table: Table, keys: tuple[str, ...], column: int) -> str:
    """A setting's value: above its column, or in the margin, where it describes the last column."""
    for line in table.header:
        if _key(line[0]) in keys and column < len(line):
            # The first column holds the setting's own name.
            return line[column] if column else ""
    if column == table.columns[-1]:
        for line in table.margin:
            if _key(line[0]) in keys and len(line) > 1:
                return line[1]
    return ""
