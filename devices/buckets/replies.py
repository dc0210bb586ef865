"""Numbers from an instrument's line of text."""

import re

import numpy as np

SCPI_OVERLOAD = 9e37
"""SCPI meters send 9.9E37 for an overload. Its padding and sign vary, so any value this large counts."""
SCPI_INVALID = 9.91e37
"""SCPI's "not a number"."""

_FIELD = re.compile(
    r"""
    (?: \*                      # Ophir meters begin a good reply so.
      | (?P<status> [NO] ) (?P<function> [AD]C[ACIV] | OHM ) (?=[+-])   # Older Keithleys: normal or overflow.
      | (?P<label> [a-z]\w* ) :
    )?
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
_AFTER_LABEL = re.compile(r"(?<=\w) *[:=][ \t]*")
_COMPLAINT = re.compile(r"e\d*$|.*(?:err|warn|fault|fail|invalid|unknown|timeout|over|nac?k)", re.IGNORECASE)
"""Labels whose number is a code and no reading."""
_SPACE_BEFORE_UNIT = re.compile(r"(?<=\d) +(?=[a-zµ%]+(?:[\s,;]|$))(?!inf|nan|ovf)", re.IGNORECASE)
_SEPARATOR = re.compile(r"[,;]\s*|\s+")


def parse_reply(line: str) -> tuple[np.ndarray, str] | None:
    """The values in a line and their labels and units, or None if the line is anything else.

    An overload, as SCPI meters and Arduino boards print it, is infinity; an invalid value is NaN.

    >>> parse_reply("+1.5E-09A, 9.9E37")
    (array([1.5e-09,     inf]), 'A')
    >>> parse_reply("A0: 512")
    (array([512.]), 'A0')
    """
    if line.strip() == "*OVER":
        # An Ophir meter's overload.
        return np.array([np.inf]), ""
    line = _AFTER_LABEL.sub(":", line)
    # Spaces also separate values, so "1.5 mW" first becomes "1.5mW".
    line = _SPACE_BEFORE_UNIT.sub("", line.strip(" \t,;"))
    numbers = []
    units = []
    for text in _SEPARATOR.split(line):
        field = _FIELD.fullmatch(text)
        if field is None or _COMPLAINT.match(field["label"] or ""):
            return None
        number = float(field["value"].lower().replace("ovf", "inf"))
        if field["status"] in ("O", "o"):
            number = np.inf
        numbers.append(number)
        units += filter(None, field.group("label", "function", "unit"))
    values = np.array(numbers)
    values[values == SCPI_INVALID] = np.nan
    values[np.abs(values) >= SCPI_OVERLOAD] = np.inf
    return values, " ".join(units)
