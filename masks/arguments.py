"""Single values that users give, as numbers or as the text of a spec."""

import numbers
import operator
from typing import Any

from .errors import InputError

_LARGEST = 1e18
"""A round number that fits an int64. Comparing with it also refuses inf and NaN."""
_TRUTH = {"true": True, "1": True, "false": False, "0": False}
_EXPECTED = {bool: "true or false", int: "a whole number below 1e18"}


def checked_whole(name: str, value: Any, least: int, most: int) -> int:
    """`value`, if it is a whole number from `least` to `most`."""
    try:
        if not isinstance(value, bool) and least <= operator.index(value) <= most:
            return int(value)
    except TypeError:
        pass
    raise InputError(f"{name} takes whole numbers from {least} to the limit of {most:,}, not {value!r}.")


def is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def from_text(what: str, text: str, kind: type) -> Any:
    """`text` as a bool, str, int or float. `what` names it in messages."""
    if kind is str:
        return text
    try:
        if kind is bool:
            return _TRUTH[text.lower()]
        value = kind(text)
        if abs(value) < _LARGEST:
            return value
    except (ValueError, KeyError):
        pass
    expected = _EXPECTED.get(kind, "a finite number")
    raise InputError(f"{what} must be {expected}, not {text!r}.")


def whole_number(text: str, what: str) -> int:
    return from_text(what, text, int)


def optional_whole_number(text: str, what: str) -> int | None:
    """None for an option that was left out."""
    if not text:
        return None
    return whole_number(text, what)


def whole_numbers(text: str, separator: str = "x", what: str = "the size") -> list[int]:
    """The numbers in an argument such as `11` or `7x11`."""
    return [whole_number(part, what) for part in text.replace("×", "x").split(separator)]
