"""The outer axis of a scan."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, choose


class Series(NamedTuple):
    """An outer axis: the whole scan is taken once at each position, such as an angle or a time."""

    name: str
    positions: tuple[float, ...]
    unit: str = ""

    @property
    def degrees(self) -> np.ndarray:
        """The positions as angles."""
        scales = {"": 1, "deg": 1, "degree": 1, "degrees": 1, "°": 1, "rad": 180 / math.pi}
        choose("unit of angle", self.unit.lower(), scales)
        return np.multiply(self.positions, scales[self.unit.lower()])


def checked_series(series: Sequence[Any]) -> Series:
    try:
        name, positions, unit = Series(*series)
        positions = tuple(float(position) for position in positions)
    except (TypeError, ValueError) as error:
        raise InputError("a series is a name, a list of numbers and, if it has one, a unit.") from error
    if not positions or not all(map(math.isfinite, positions)):
        raise InputError("a series needs at least one position, and each must be a finite number.")
    return Series(name, positions, unit)
