"""A raster: one lit cell at a time."""

import math

import numpy as np

from .basis import Basis, Patches
from .encoding import Alphabet


class Raster(Basis):
    """One lit cell, row by row."""

    alphabet, name, outside = Alphabet(0, 1, 1), "raster", 0

    def __init__(self, field: tuple[int, int]) -> None:
        self.field, self.positions = field, (math.prod(field),)
        self.tile = np.ones((1, 1), np.int8)

    def patches(self, position: np.ndarray) -> Patches:
        return self._moved(np.stack(np.divmod(position, self.field[1]), axis=-1))

    @property
    def brightest(self) -> int:
        return self.field[0] // 2 * self.field[1] + self.field[1] // 2
