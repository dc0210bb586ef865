"""Values as a person would write them, with their units. The terminal and the page share these."""

import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

Units = Mapping[str, str]
"""The unit of each key that has one, at any depth."""

UNNAMED_UNIT = "detector units"
"""For readings whose detector does not say what it measures."""
_SCALES = {
    "s": (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)),
    "m": (("m", 1.0), ("mm", 1e-3), ("µm", 1e-6), ("nm", 1e-9)),
    "bytes": (("GB", 1e9), ("MB", 1e6), ("kB", 1e3), ("bytes", 1.0)),
}
_ROUNDING = 1 - 1e-9
"""So that 0.0009999999999 s is 1 ms."""
_LONG_SECONDS = 120
"""From here on, a time is also given in hours, minutes and seconds."""
_LONGEST_SECONDS = 1e12
"""A `timedelta` holds under a hundred times this."""


def _scaled(value: float, unit: str) -> str:
    """In the largest multiple of the unit that leaves at least 1."""
    if not value:
        return f"0 {unit}"
    fitting = [scale for scale in _SCALES[unit] if abs(value) >= _ROUNDING * scale[1]]
    name, size = fitting[0] if fitting else _SCALES[unit][-1]
    return f"{value / size:.4g} {name}"


def quantity(value: float, unit: str) -> str:
    """A number and its unit. Seconds, metres and bytes take a prefix, and "%..." is for a share of 1.

    >>> quantity(0.002, "s"), quantity(4000.0, "s"), quantity(0.25, "% of the duration")
    ('2 ms', '4,000 s (1:06:40)', '25% of the duration')
    """
    if math.isnan(value):
        return "unknown"
    if unit == "s" and _LONG_SECONDS <= value < _LONGEST_SECONDS:
        return f"{value:,.0f} s ({timedelta(seconds=round(value))})"
    if unit in _SCALES:
        return _scaled(value, unit)
    if unit.startswith("%"):
        return f"{100 * value:.3g}{unit}"
    if value == 1 and unit in ("cells", "readings"):
        unit = unit.removesuffix("s")
    if isinstance(value, int):
        return f"{value:,} {unit}".rstrip()
    return f"{value:.6g} {unit}".rstrip()


def words(value: Any, units: Units, key: str = "") -> str:
    """The value of `key`, on one line."""
    unit = units.get(key)
    if isinstance(value, Mapping):
        stated = {name: item for name, item in value.items() if item != ""}
        return ", ".join(f"{label(name)} {words(item, units, name)}" for name, item in stated.items())
    if isinstance(value, list | tuple):
        is_shape = all(isinstance(item, int) for item in value)
        separator = " x " if is_shape else ", "
        text = separator.join(words(item, units) for item in value)
        return f"{text} {unit}" if unit and text else text
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float) and unit is not None:
        return quantity(value, unit)
    if isinstance(value, float):
        return f"{value:.6g}"
    if value is None:
        return "-"
    return str(value)


def label(key: str) -> str:
    return key.replace("_", " ")


def lines(value: Any, units: Units, key: str) -> list[str]:
    """A list of sentences or records takes a line for each. Anything else takes one line."""
    if isinstance(value, list) and not all(isinstance(item, int | float) for item in value):
        return [words(item, units) for item in value]
    return [words(value, units, key)]
