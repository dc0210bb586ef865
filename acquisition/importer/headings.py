"""What the words round a table of readings say: names, units and the sample interval."""

import re

from ...masks.io.tables import Table, number

_UNIT = re.compile(
    r"[pnuµμmkMG]?(?:[VAWs]|Hz)|(?i:volts?|amps?|amperes?|watts?|sec|seconds?|counts?|cps|a\.?u\.?|sequence)|dBm?|%"
)
_BRACKETED = re.compile(r"(.*?)\s?(?:\[([^\[\]]*)\]|\(([^()]*)\))")
_NAME_KEYS = ("source",)
_UNIT_KEYS = ("y_unit_label", "vertical units", "vertical unit")
_INTERVAL_KEYS = ("sample interval", "delta_x", "increment", "sampling period")
_LABVIEW = re.compile(r"^(?:LabVIEW Measurement|Channels)[\t,;].*\n(?:.*\n){1,60}?X_Value.*\n", re.M)


def marked(text: str) -> str:
    """`text` with LabVIEW's headings as comments. They look like rows, and may come before each segment."""
    if "End_of_Header" not in text[: 2**16]:
        return text
    return _LABVIEW.sub(lambda heading: re.sub(r"(?m)^(?=.)", "#", heading[0]), re.sub(r"\r+\n?", "\n", text))


def _key(cell: str) -> str:
    return cell.lstrip("#% ").lower()


def labels(table: Table) -> list[tuple[str, str]]:
    """The name and unit of each column, or empty text where the file gives none."""
    rows = [_cells(line, table) for line in table.header[-2:]]
    names, units = [[""] * len(table.columns)] * 2
    if len(rows) == 2 and any(rows[0]) and _are_units(rows[1]):
        names, units = rows[0], [cell.strip("()[]") for cell in rows[1]]
    elif rows:
        names = rows[-1]
    found = []
    for column, name, unit in zip(table.columns, names, units, strict=True):
        match = _BRACKETED.fullmatch(name[:200])
        if match and not unit and (match[2] or _UNIT.fullmatch(match[3] or "")):
            name, unit = match[1], match[2] or match[3]
        found.append((name or _stated(table, _NAME_KEYS, column), unit or _stated(table, _UNIT_KEYS, column)))
    return found


def stated_interval(table: Table) -> float | None:
    """Seconds between samples, from a setting whose value stands beside it or under it."""
    lines = [*table.header, *table.margin]
    for line, below in zip(lines, [*lines[1:], ()], strict=False):
        for place, cell in enumerate(line):
            if _key(cell) in _INTERVAL_KEYS:
                for text in (*line[place + 1 : place + 2], *below[place : place + 1]):
                    if (value := number(text.replace(",", "."))) and value > 0:
                        return value
    return None


def _cells(line: tuple[str, ...], table: Table) -> list[str]:
    """A line's cells above the columns, if it has one for each but perhaps the first."""
    cells = list(line[1:] if line[0] in ("#", "%") and len(line) > table.columns[-1] + 1 else line)
    cells[0] = cells[0].lstrip("#% ") or cells[0]
    if len(cells) > table.columns[-1] and all(cells[column] for column in table.columns[1:]):
        return [cells[column] for column in table.columns]
    return [""] * len(table.columns)


def _are_units(cells: list[str]) -> bool:
    return any(cells) and all(cell[0] in "([" or _UNIT.fullmatch(cell) for cell in cells if cell)


def _stated(table: Table, keys: tuple[str, ...], column: int) -> str:
    """A setting's value: above its column, or in the margin, where it describes the last column."""
    for line in table.header:
        if _key(line[0]) in keys and column < len(line):
            return line[column] if column else ""
    for line in table.margin if column == table.columns[-1] else ():
        if _key(line[0]) in keys and len(line) > 1:
            return line[1]
    return ""
