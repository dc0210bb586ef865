"""Walsh-Hadamard patterns in the usual orders."""

from functools import cached_property

import numpy as np

from ..errors import choose
from .basis import WholeField
from .encoding import Alphabet

ORDERS = ("natural", "sequency", "zigzag", "cake")


def hadamard_rows(rows: np.ndarray, length: int) -> np.ndarray:
    """The first `length` values of these rows of Sylvester's matrix, as int8."""
    shared = (rows[:, np.newaxis] & np.arange(length)).astype(np.uint16)
    for shift in (8, 4, 2, 1):
        shared ^= shared >> shift
    return 1 - 2 * (shared & 1).astype(np.int8)


def _by_sequency(size: int) -> np.ndarray:
    """The rows of Sylvester's matrix that change sign 0, 1, 2, ... times."""
    rows = np.zeros(1, np.int64)
    while len(rows) < size:
        rows = np.concatenate([2 * rows, 2 * rows[::-1] + 1])
    return rows


class Walsh(WholeField):
    """Products of a vertical and a horizontal Walsh function, cut from a `grid` of powers of two."""

    alphabet = Alphabet(-1, 1, 2)

    def __init__(self, order: str, field: tuple[int, int], count: int | None) -> None:
        choose("Walsh order", order, ORDERS)
        self.order = order
        self.grid = (1 << (field[0] - 1).bit_length(), 1 << (field[1] - 1).bit_length())
        super().__init__(field, count, self.grid[0] * self.grid[1])
        self.name = f"walsh:{order},count={self.positions[0]}"

    @cached_property
    def rows(self) -> np.ndarray:
        """For each position, the row of Sylvester's matrix that is its pattern, laid row by row on `grid`."""
        (height, width), count = self.grid, self.positions[0]
        if self.order == "natural":
            return np.arange(count)
        if self.order == "sequency":
            return _by_sequency(height * width)[:count]
        i, j = np.ogrid[:height, :width]
        if self.order == "cake":
            rank = (i + 1) * (j + 1)
        else:
            rank = (i + j) * (height + width) + np.where((i + j) % 2, i, j)
        i, j = np.divmod(np.argsort(rank, axis=None, kind="stable")[:count], width)
        return _by_sequency(height)[i] * width + _by_sequency(width)[j]

    def frames(self, position: np.ndarray) -> np.ndarray:
        down, across = map(hadamard_rows, np.divmod(self.rows[position], self.grid[1]), self.field)
        return down[:, :, np.newaxis] * across[:, np.newaxis]
