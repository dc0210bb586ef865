"""Walsh-Hadamard patterns in the usual orders."""

from functools import cached_property

import numpy as np

from ..arguments import optional_whole_number
from ..errors import choose
from .basis import WholeField
from .encoding import Alphabet

ORDERS = ("natural", "sequency", "zigzag", "cake")


def hadamard_rows(rows: np.ndarray, length: int) -> np.ndarray:
    """The first `length` values of these rows of Sylvester's matrix, as int8.

    H[r, c] = (-1) ** (the number of bits that r and c share).
    """
    shared = (rows[:, np.newaxis] & np.arange(length)).astype(np.uint16)
    # Folding the 16 bits in half four times leaves their parity in the last.
    for shift in (8, 4, 2, 1):
        shared ^= shared >> shift
    return 1 - 2 * (shared & 1).astype(np.int8)


def _by_sequency(size: int) -> np.ndarray:
    """The rows of Sylvester's matrix that change sign 0, 1, 2, ... times."""
    rows = np.zeros(1, np.int64)
    while len(rows) < size:
        rows = np.concatenate([2 * rows, 2 * rows[::-1] + 1])
    return rows


def _next_power_of_two(size: int) -> int:
    return 1 << (size - 1).bit_length()


class Walsh(WholeField):
    """Products of a vertical and a horizontal Walsh function, cut from a `grid` of powers of two."""

    alphabet = Alphabet(-1, 1, 2)

    def __init__(self, order: str, field: tuple[int, int], count: int | None) -> None:
        choose("Walsh order", order, ORDERS)
        self.order = order
        self.grid = (_next_power_of_two(field[0]), _next_power_of_two(field[1]))
        super().__init__(field, count, self.grid[0] * self.grid[1])
        self.name = f"walsh:{order},count={self.positions[0]}"

    @cached_property
    def rows(self) -> np.ndarray:
        """For each position, the row of Sylvester's matrix that is its pattern, laid row by row on `grid`."""
        height, width = self.grid
        count = self.positions[0]
        if self.order == "natural":
            return np.arange(count)
        if self.order == "sequency":
            return _by_sequency(height * width)[:count]
        # The pattern with i sign changes down and j across.
        i, j = np.ogrid[:height, :width]
        if self.order == "cake":
            # By the number of pieces into which the pattern is cut.
            rank = (i + 1) * (j + 1)
        else:
            # Diagonal by diagonal, in alternate directions.
            diagonal = i + j
            along = np.where(diagonal % 2, i, j)
            rank = diagonal * (height + width) + along
        i, j = np.divmod(np.argsort(rank, axis=None, kind="stable")[:count], width)
        return _by_sequency(height)[i] * width + _by_sequency(width)[j]

    def frames(self, position: np.ndarray) -> np.ndarray:
        vertical, horizontal = np.divmod(self.rows[position], self.grid[1])
        down = hadamard_rows(vertical, self.field[0])
        across = hadamard_rows(horizontal, self.field[1])
        return down[:, :, np.newaxis] * across[:, np.newaxis]


def from_spec(argument: str, field: tuple[int, int], top: int, *, count: str = "") -> Walsh:
    return Walsh(argument or "natural", field, optional_whole_number(count, "count"))
