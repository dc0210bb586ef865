"""Numbers from an instrument's line of text."""

import re

import numpy as np

SCPI_OVERLOAD = 9e37
"""SCPI meters send 9.9E37 for an overload. Its padding and sign vary, so any value this large counts."""
SCPI_INVALID = 9.91e37
"""SCPI's "not a number"."""

_FIELD = re.compile(
    r"""
    (?P<value> [+-]?
        (?: (?:\d+(?:\.\d*)? | \.\d+) (?:e[+-]?\d+)?
          | inf(?:inity)? | nan
          | ovf                 # An Arduino prints this for a float that is too large.
        )
    )
    (?!e[+-]?$)                 # The "e" of a number that was cut short is no unit.
    (?P<unit> [a-zµ%]* )
    """,
    re.IGNORECASE | re.VERBOSE,
)
_SPACE_BEFORE_UNIT = re.compile(r"(?<=\d) +(?=[a-zµ%]+(?:[\s,;]|$))(?!inf|nan|ovf)", re.IGNORECASE)
_SEPARATOR = re.compile(r"[,;]\s*|\s+")


def parse_reply(line: str) -> tuple[np.ndarray, str] | None:
    """The values in a line and the units written after them, or None if the line is anything else.

    An overload, as SCPI meters and Arduino boards print it, is infinity; an invalid value is NaN.

    >>> parse_reply("+1.5E-09A, 9.9E37")
    (array([1.5e-09,     inf]), 'A')
    """
    # Spaces also separate values, so "1.5 mW" first becomes "1.5mW".
    line = _SPACE_BEFORE_UNIT.sub("", line.strip(" \t,;"))
    numbers = []
    units = []
    for text in _SEPARATOR.split(line):
        field = _FIELD.fullmatch(text)
        if field is None:
            return None
        numbers.append(float(field["value"].lower().replace("ovf", "inf")))
        if field["unit"]:
            units.append(field["unit"])
    values = np.array(numbers)
    values[values == SCPI_INVALID] = np.nan
    values[np.abs(values) >= SCPI_OVERLOAD] = np.inf
    return values, " ".join(units)
