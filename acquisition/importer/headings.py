"""What the words round a table of readings say: names, units and the sample interval."""

import re

from ...masks.io.tables import Table, number

_UNIT = re.compile(
    r"[pnuµμmkMG]?(?:[VAWs]|Hz)|(?i:volts?|amps?|amperes?|watts?|sec|seconds?|counts?|cps|a\.?u\.?|sequence)|dBm?|%"
)
_IN_UNITS_ROW = re.compile(r"[nuµμcm]m|-")
"""A motor's unit, or a dash for none. Beside a name these stay part of it."""
_BRACKETED = re.compile(r"(.*?)\s?(?:\[([^\[\]]*)\]|\(([^()]*)\))")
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
    rows = [_cells(line, table) for line in table.header[-2:]]
    names = [""] * len(table.columns)
    units = [""] * len(table.columns)
    if len(rows) == 2 and any(rows[0]) and _are_units(rows[1]):
        names = rows[0]
        units = [cell.strip("()[]").removeprefix("-") for cell in rows[1]]
    elif rows:
        names = rows[-1]
    found = []
    for column, name, unit in zip(table.columns, names, units, strict=True):
        if not unit:
            name, unit = _split_unit(name)
        name = name or _stated(table, _NAME_KEYS, column)
        unit = unit or _stated(table, _UNIT_KEYS, column)
        found.append((name, unit))
    return found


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
    cells = list(line)
    # A comment mark may be a cell of its own, the start of the first name, or the name of an index.
    if cells[0] in ("#", "%") and len(cells) > table.columns[-1] + 1:
        del cells[0]
    cells[0] = cells[0].lstrip("#% ") or cells[0]
    if len(cells) > table.columns[-1] and all(cells[column] for column in table.columns[1:]):
        return [cells[column] for column in table.columns]
    return [""] * len(table.columns)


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
