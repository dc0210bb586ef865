"""Every cyclic shift of a uniformly redundant array."""

import itertools
import math

import numpy as np

from .basis import Basis, Patches
from .encoding import Alphabet


def _is_prime(number: int) -> bool:
    return number > 2 and all(number % factor for factor in range(2, math.isqrt(number) + 1))


def _residues(prime: int) -> np.ndarray:
    signs = np.full(prime, -1, np.int8)
    signs[np.arange(prime) ** 2 % prime] = 1
    return signs


class RedundantArray(Basis):
    """Every cyclic shift of `array_period`, row by row, cut to the field.

    A field of twin primes gets the uniformly redundant array of its own size. Any other gets the square
    modified one of the first odd prime that covers it.
    """

    alphabet, name = Alphabet(0, 1, 1), "ura"

    def __init__(self, field: tuple[int, int]) -> None:
        twins = abs(field[0] - field[1]) == 2 and all(map(_is_prime, field))
        side = next(filter(_is_prime, itertools.count(max(field))))
        self.field, self.grid = field, field if twins else (side, side)
        self.positions = (math.prod(self.grid),)
        self.array_period = (np.outer(*map(_residues, self.grid)) > 0).astype(np.int8)
        upright = self.array_period if self.grid[0] >= self.grid[1] else self.array_period.T
        upright[:, 0] = 1
        upright[0] = 0
        self.tile = np.tile(self.array_period, (2, 2))

    def patches(self, position: np.ndarray) -> Patches:
        return self._moved(np.stack(np.divmod(position, self.grid[1]), axis=-1) - self.grid)
