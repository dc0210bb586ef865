"""The cells of one line of text, and the numbers in them."""

import csv
import re

# A comma with no digit after it is a separator, never a decimal mark.
_FORMS = {".": r"\d+(?:\.\d*)?|\.\d+", ",": r"\d+(?:,\d+)?|,\d+"}
_NUMBER = {
    mark: re.compile(rf"[+-]?(?:(?:{form})(?:e[+-]?\d+)?|nan|inf(?:inity)?)", re.I | re.A)
    for mark, form in _FORMS.items()
}
# Thousands marks, where they cannot be a decimal mark: 1,234.5 or 1 234 or 1,234,567, but not 1,234.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:[, ']\d{3})+\.\d*|(?:[ ']\d{3})+|(?:,\d{3}){2,})", re.A),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:[. ']\d{3})+,\d+|(?:[ ']\d{3})+|(?:\.\d{3}){2,})", re.A),
}
_DAMAGED = re.compile(
    r"""n/?a | n\.a\.? | null | none | missing | \?+
    | \#(?:n/a|nv|div/0!|[a-z]+[!?]) | err:\d+
    | (?:approx\.?|about|circa|ca\.?|[~<>≈'=])\s*[+-]?[\d.,]+
    | [(\[]+[+-]?[\d.,]+[)\]]* | [+-]?[\d.,]+(?:[)\]]+|[-%*?])""",
    re.I | re.X,
)


def number(cell: str, decimal: str = ".") -> float | None:
    """The value of one cell, or None if it is not a number."""
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.replace(",", "."))
    if _GROUPED[decimal].fullmatch(cell):
        return float(re.sub(rf"[^\d+\-{decimal}]", "", cell).replace(",", "."))
    return None


def is_damaged(cell: str) -> bool:
    """Whether a cell that is not a number stands in for one, as `n/a`, `#DIV/0!` and `(5)` do."""
    return _DAMAGED.fullmatch(cell) is not None


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without their quotes. A space as the separator stands for any white space."""
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            return [cell.strip() for cell in cells]
        except csv.Error:
            pass
    return [cell.strip() for cell in line.split(separator)]


def numeric(cells: list[str], decimal: str) -> tuple[int, ...]:
    """The places of the cells that are numbers."""
    return tuple(place for place, cell in enumerate(cells) if number(cell, decimal) is not None)
