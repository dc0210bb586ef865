"""Labels and units inside the cells of a table, as in `t=40`, `611 mV` and `+611.0E-03VDC`."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .cells import number, split

_POWERS = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
_BASES = r"[VAWJsm]|[VA](?i:[DA]C|rms|pp)|Hz|(?i:ohms?|secs?|counts?|cts|cps|lx|lux|volts?)|[Ω\u2126]"
_PREFIXED = re.compile(rf"([{''.join(_POWERS)}]?)({_BASES})")
_NEVER_MEGA = re.compile(r"[VAWJsm]|[VA](?i:[DA]C|rms|pp)|(?i:secs?|volts?)")
"""An instrument that writes only capitals means milli by the M of `MV`."""
_KNOWN = rf"(?:[{''.join(_POWERS)}K]?(?:{_BASES})|cm|dBm?|°[CF]?|deg|K|a\.u\.|min|%)"

_LABEL = r"[^\W\d][\w.]{0,40}+(?: [^\W\d]{1,20}+){0,3}?(?: ?[(\[][^\s,;|()\[\]]{1,12}[)\]])?"
_UNIT = r"(?!(?i:nan|inf|infinity)\b)(?:[^\W\d_]|[°%])(?:/c?m\^?[23]|[^\W\d_]|[°%/.]){0,15}+"
_NUMBER = r"[+-]?(?:[.,]?\d[\d.,]*+(?:[eE][+-]?\d++)?|(?i:nan|inf))"
_CELL = re.compile(rf"(?:({_LABEL}) ?[:=] *+)?({_NUMBER}) ?({_UNIT})?")

_START = r'(?<![^\s,;|"])'
_KNOWN_IN_LINE = re.compile(rf'(?<=[\d.]) ?{_KNOWN}(?![^\s,;|"])')
_UNIT_IN_LINE = re.compile(rf'(?<=[\d.]) ?{_UNIT}(?=[\t,;|"]| *$)')
_LABEL_IN_LINE = re.compile(rf"{_START}{_LABEL} ?[:=] *+(?=[+-]?\.?\d)")
_COMMA_BY_TAG = re.compile(rf'[\d.] ?{_UNIT}"?, *"?[+-]?[.\w]|\d"?, *"?{_LABEL} ?[:=]')
_SPACED_CELL = re.compile(
    rf'(?:"?[^\W\d]\S{{0,60}}? ?[:=] +(?=[+\-.\d]))?\S+(?:(?<=[\d.]) {_KNOWN}"?(?!\S))?'
)


class Tag(NamedTuple):
    """What stands round the number in each cell of a column."""

    label: str
    has_unit: bool


def without_units(line: str) -> str:
    """A line without the well-known units that follow its numbers."""
    return _KNOWN_IN_LINE.sub("", line)


def untagged(line: str) -> str:
    """A line without whatever looks like a label or a unit, from which to tell its dialect."""
    line = _UNIT_IN_LINE.sub("", without_units(line))
    return _LABEL_IN_LINE.sub("", line)


def is_unit(cell: str) -> bool:
    return _PREFIXED.fullmatch(cell) is not None


def needs_tags(row: str) -> bool:
    """Whether a row has a well-known unit or several labels, and so cannot be read as plain cells."""
    return row != without_units(row) or len(_LABEL_IN_LINE.findall(row)) > 1


def commas_separate(rows: list[str]) -> bool:
    """Whether the rows have a comma after a unit or before a label, and no other separator."""
    return all(_COMMA_BY_TAG.search(row) and not re.search(r"[\t;|]", row) for row in rows)


class Tags:
    """Takes the labels and units off the cells of a table, and brings each column to one unit."""

    def __init__(self, rows: list[str], separator: str, decimal: str, name: str) -> None:
        """Most of `rows` decide which columns have which tags."""
        self.separator = separator
        self.decimal = decimal
        self.name = name
        layouts = Counter(self._layout(row) for row in rows)
        layouts.pop((), None)
        layout = max(layouts, key=lambda layout: layouts[layout] * len(layout), default=())
        self.columns = {place: tag for place, tag in layout if any(tag)}
        # Titles may outnumber the rows of a short table, but those have other numbers of cells.
        rivals = sum(rows for other, rows in layouts.items() if 2 * len(other) > len(layout))
        if 2 * layouts[layout] <= rivals:
            self.columns = {}
        self.units: dict[int, list[str]] = {place: [] for place in self.columns}
        """The unit of each row so far, by column."""
        for place, tag in layout:
            cut_in_two = separator == "," and not any(tag) and self.label(place - 1)
            if cut_in_two:
                raise InputError(
                    f"{name}: a comma after {self.label(place - 1)!r} may be a decimal mark or a separator. "
                    "Save the file with decimal points, and with a label on every number."
                )

    def label(self, column: int) -> str:
        return self.columns.get(column, Tag("", False)).label

    def split(self, line: str) -> list[str]:
        """The cells of a line. Where spaces separate them, a label and a unit stay with their number."""
        if self.separator == " ":
            return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
        return split(line, self.separator)

    def bare(self, cells: list[str]) -> list[str]:
        """The cells, as bare numbers where they have their column's tag."""
        cells = list(cells)
        for place, tag in self.columns.items():
            parts = self._parts(cells[place]) if place < len(cells) else None
            if parts and parts[0] == tag.label and (tag.has_unit or not parts[2]):
                cells[place] = parts[1]
        return cells

    def note(self, cells: list[str], line: int) -> None:
        """Keep the units of a row of the table, whose `cells` still have their tags."""
        for place, tag in self.columns.items():
            parts = self._parts(cells[place]) if place < len(cells) else None
            label, digits, unit = parts or (tag.label, "nan", "")
            value = number(digits, self.decimal)
            needs_unit = tag.has_unit and value and np.isfinite(value)
            if label != tag.label or (needs_unit and not unit):
                raise InputError(
                    f"{self.name}, line {line}: {cells[place][:40]!r} lacks the label or unit that the rest "
                    "of its column has. Correct or remove that line."
                )
            self.units[place].append(unit)

    def unify(self, values: np.ndarray, columns: tuple[int, ...]) -> tuple[str, ...]:
        """The unit of each column. Where prefixes are mixed, `values` are scaled to the unit without one."""
        found = [sorted(set(self.units.get(place, ())) - {""}) for place in columns]
        groups = found
        if len(values) == 1:
            # A single row may be one channel, so its cells must agree as those of a column do.
            every = {unit for units in found for unit in units}
            groups = [[unit for unit in every if _base(unit) == base] for base in set(map(_base, every))]
        mixed = {self._common_base(units) for units in groups if len(units) > 1}
        names = []
        for index, (place, units) in enumerate(zip(columns, found, strict=True)):
            unit = units[0] if units else ""
            if _base(unit) in mixed:
                unit = _base(unit)
                powers = np.array([_POWERS[each.removesuffix(unit)] for each in self.units[place]])
                # Dividing by 1000 rounds once, where multiplying by 0.001 rounds twice.
                with np.errstate(over="ignore"):
                    values[:, index] *= 10.0 ** powers.clip(min=0)
                values[:, index] /= 10.0 ** -powers.clip(max=0)
            names.append(unit)
        return tuple(names)

    def _common_base(self, units: list[str]) -> str:
        bases = {_base(unit) for unit in units}
        if len(bases) > 1:
            raise InputError(
                f"{self.name} mixes the units {', '.join(units[:4])} in one column. Save it in one unit."
            )
        return bases.pop()

    def _parts(self, cell: str) -> tuple[str, str, str] | None:
        """The label, number and unit of a cell that holds a number."""
        if number(cell, self.decimal) is not None:
            return "", cell, ""
        match = _CELL.fullmatch(cell)
        if match is None or number(match[2], self.decimal) is None:
            return None
        return match[1] or "", match[2], match[3] or ""

    def _layout(self, row: str) -> tuple[tuple[int, Tag], ...]:
        cells = enumerate(map(self._parts, self.split(row)))
        return tuple((place, Tag(parts[0], bool(parts[2]))) for place, parts in cells if parts)


def _base(unit: str) -> str:
    """A unit without its SI prefix. One that is not known, or is in doubt, stays whole."""
    match = _PREFIXED.fullmatch(unit)
    if match is None or (match[1] == "M" and _NEVER_MEGA.fullmatch(match[2])):
        return unit
    return match[2]
