"""Walsh-Hadamard patterns in the usual orders, or in any order that a file lists."""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arguments import optional_whole_number
from ..errors import InputError, choose, log
from ..io.arrays import read_array
from .basis import WholeField
from .encoding import Alphabet

ORDERS = ("natural", "sequency", "grid", "zigzag", "cake")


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
        if self.order == "grid":
            rank = i * width + j
        elif self.order == "cake":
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


class WalshRows(NamedTuple):
    """A stored scan's `Walsh.rows`."""

    rows: np.ndarray


class ListedWalsh(Walsh):
    """These rows of Sylvester's matrix. No formula gives them, so the scan stores the list."""

    def __init__(self, rows: np.ndarray, field: tuple[int, int]) -> None:
        super().__init__("natural", field, rows.size)
        _check_indices(rows, 0, self.grid[0] * self.grid[1])
        self.name = None
        self.rows = rows.astype(np.int64)
        self.rows.flags.writeable = False
        self.array = self.rows


def _check_indices(indices: np.ndarray, base: int, total: int) -> None:
    if indices.ndim != 1:
        raise InputError(f"the indices have shape {indices.shape}, but must be one row or one column.")
    last = base + total - 1
    wrong = (indices != np.rint(indices)) | (indices < base) | (indices > last)
    if wrong.any():
        place = wrong.argmax()
        raise InputError(
            f"entry {place + 1} is {indices[place]:.10g}, but this field's patterns are numbered from {base} "
            f"to {last}. Check the field, and the number of the first pattern (base=0 or base=1)."
        )
    values, counts = np.unique(indices, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"pattern {values[counts.argmax()]:.10g} is listed {counts.max()} times. List each once: "
            "encoding gives its complement, and repeats the passes."
        )


def _first_number(indices: np.ndarray, total: int, base: str) -> int:
    """What the file calls the first pattern. Only a 0, or the number of patterns, proves it."""
    if base:
        choose("base", base, ("0", "1"))
        return int(base)
    if (indices == 0).any():
        return 0
    if (indices == total).any():
        return 1
    raise InputError(
        f"the file holds neither 0 nor {total}, so it could count the patterns from 0 or from 1. "
        "Add ,base=0 to the name, or ,base=1 as for MATLAB."
    )


def _listed(path: Path, every: Walsh, base: str, variable: str) -> np.ndarray:
    """The rows of Sylvester's matrix for a file of indices into `every`."""
    indices = np.atleast_1d(read_array(path, variable or None).squeeze()).astype(float)
    total = every.positions[0]
    first = _first_number(indices, total, base)
    _check_indices(indices, first, total)
    log.warning(
        "%s lists %d Walsh patterns, taken as numbered from %d in %s order.",
        path.name,
        len(indices),
        first,
        every.order,
    )
    return every.rows[indices.astype(np.int64) - first]


def from_spec(
    argument: str,
    field: tuple[int, int],
    top: int,
    *,
    count: str = "",
    of: str = "",
    base: str = "",
    variable: str = "",
) -> Walsh:
    """`argument` is an order, or a file of indices into the order `of`."""
    wanted = optional_whole_number(count, "count")
    path = Path(argument)
    if not path.suffix:
        if of or base or variable:
            raise InputError(
                "of, base and variable describe a file of indices, as in walsh:order.txt,base=1."
            )
        return Walsh(argument or "natural", field, wanted)
    rows = _listed(path, Walsh(of.lower() or "natural", field, None), base, variable)
    if wanted is not None and not 1 <= wanted <= len(rows):
        raise InputError(f"the count must be from 1 to {len(rows):,}, not {wanted}.")
    return ListedWalsh(rows[:wanted], field)
