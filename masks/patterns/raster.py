"""A raster: one lit cell at a time."""

import math

import numpy as np

from .basis import Basis, Patches, check_no_argument, middle_position, row_and_column
from .encoding import Alphabet


class Raster(Basis):
    """One lit cell, row by row."""

    alphabet = Alphabet(0, 1, 1)
    name = "raster"
    outside = 0

    def __init__(self, field: tuple[int, int]) -> None:
        self.field = field
        self.positions = (math.prod(field),)
        self.tile = np.ones((1, 1), np.int8)

    def patches(self, position: np.ndarray) -> Patches:
        return self._moved(row_and_column(position, self.field))

    @property
    def brightest(self) -> int:
        return middle_position(self.field)


def from_spec(argument: str, field: tuple[int, int], top: int) -> Raster:
    check_no_argument("raster", argument)
    return Raster(field)
