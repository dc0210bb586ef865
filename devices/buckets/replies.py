"""Numbers from an instrument's line of text."""

import re

import numpy as np

SCPI_OVERLOAD = 9e37
SCPI_INVALID = 9.91e37
_FIELD = re.compile(
    r"([+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan|ovf))(?!e[+-]?$)([a-zµ%]*)", re.I
)
_UNIT = re.compile(r"(?<=\d) +(?=[a-zµ%]+(?:[\s,;]|$))(?!inf|nan|ovf)", re.I)


def parse_reply(line: str) -> tuple[np.ndarray, str] | None:
    """The values in a line and the units written after them, or None if the line is anything else.

    An overload, as SCPI meters and Arduino boards print it, is infinity; an invalid value is NaN.

    >>> parse_reply("+1.5E-09A, 9.9E37")
    (array([1.5e-09,     inf]), 'A')
    """
    fields = [
        _FIELD.fullmatch(field) for field in re.split(r"[,;]\s*|\s+", _UNIT.sub("", line.strip(" \t,;")))
    ]
    found = [field for field in fields if field]
    if len(found) != len(fields):
        return None
    values = np.array([float(field[1].lower().replace("ovf", "inf")) for field in found])
    values[values == SCPI_INVALID] = np.nan
    values[np.abs(values) >= SCPI_OVERLOAD] = np.inf
    return values, " ".join(field[2] for field in found if field[2])
