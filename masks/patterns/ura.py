"""Every cyclic shift of a uniformly redundant array."""

import itertools
import math

import numpy as np

from .basis import Basis, Patches, check_no_argument, row_and_column
from .encoding import Alphabet


def _is_odd_prime(number: int) -> bool:
    return number > 2 and all(number % factor for factor in range(2, math.isqrt(number) + 1))


def _residues(prime: int) -> np.ndarray:
    """+1 where the index is a square modulo `prime`, and -1 elsewhere."""
    signs = np.full(prime, -1, np.int8)
    signs[np.arange(prime) ** 2 % prime] = 1
    return signs


class RedundantArray(Basis):
    """Every cyclic shift of `array_period`, row by row, cut to the field.

    A field of twin primes gets the uniformly redundant array of its own size. Any other gets the square
    modified one of the first odd prime that covers it.
    """

    alphabet = Alphabet(0, 1, 1)
    name = "ura"

    def __init__(self, field: tuple[int, int]) -> None:
        self.field = field
        self.grid = _grid(field)
        self.positions = (math.prod(self.grid),)
        rows, cols = self.grid
        self.array_period = (np.outer(_residues(rows), _residues(cols)) > 0).astype(np.int8)
        # A view with the longer side first: its first column is open and its first row is closed.
        upright = self.array_period
        if rows < cols:
            upright = upright.T
        upright[:, 0] = 1
        upright[0] = 0
        # Two periods each way cover the field at any shift.
        self.tile = np.tile(self.array_period, (2, 2))

    def patches(self, position: np.ndarray) -> Patches:
        return self._moved(row_and_column(position, self.grid) - self.grid)


def _grid(field: tuple[int, int]) -> tuple[int, int]:
    rows, cols = field
    if abs(rows - cols) == 2 and _is_odd_prime(rows) and _is_odd_prime(cols):
        return field
    side = next(filter(_is_odd_prime, itertools.count(max(field))))
    return side, side


def from_spec(argument: str, field: tuple[int, int], top: int) -> RedundantArray:
    check_no_argument("ura", argument)
    return RedundantArray(field)
