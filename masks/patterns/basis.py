"""The signed patterns of a scan, position by position, before they are encoded for a modulator."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..errors import InputError, choose
from .encoding import Alphabet

EDGES = ("full", "wrap", "open")


class Patches(NamedTuple):
    """Signed tiles (count, rows, cols), and for each position asked for, its tile and top left corner."""

    tiles: np.ndarray
    tile: np.ndarray
    corner: np.ndarray


def row_and_column(position: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Positions that count row by row over `grid`, with shape (count, 2)."""
    return np.stack(np.divmod(position, grid[1]), axis=-1)


def middle_position(grid: tuple[int, ...]) -> int:
    rows, cols = grid
    return rows // 2 * cols + cols // 2


def check_no_argument(family: str, argument: str) -> None:
    """Refuse a size after the name of a family that takes none."""
    if argument:
        raise InputError(f'the field sets its size. Use just "{family}".')


class Basis(ABC):
    """Gives the signed pattern at any position on demand."""

    field: tuple[int, int]
    positions: tuple[int, ...]
    alphabet: Alphabet
    wrap = False
    array: np.ndarray | None = None
    """The values themselves, where no formula gives them."""
    name: str | None = None
    """The spec that gives them again, where a formula does."""
    tile: np.ndarray | None = None
    """The one tile that every position shows, if only its place changes. For a set, one for each mask."""
    count = 1
    """The signed patterns at each position: the masks of a set. They follow the position's own tile."""
    outside: int | None = None
    """The signed value round the tile. None leaves it to the encoding's pedestal."""

    @abstractmethod
    def patches(self, position: np.ndarray) -> Patches:
        """The patterns at these positions, which count row by row from 0."""

    def _moved(self, corner: np.ndarray) -> Patches:
        assert self.tile is not None
        tiles = self.tile.reshape(self.count, *self.tile.shape[-2:])
        return Patches(tiles, np.zeros(len(corner), int), corner)

    @property
    def brightest(self) -> int:
        """A position at which the whole pattern lights the field."""
        return 0

    @property
    def cells_per_position(self) -> int:
        """The memory that one more position takes, in cells."""
        return 0


class WholeField(Basis):
    """The first `count` of `available` patterns that each fill the field."""

    def __init__(self, field: tuple[int, int], count: int | None, available: int) -> None:
        if count is not None and not 1 <= count <= available:
            raise InputError(f"the count must be from 1 to {available:,}, not {count}.")
        self.field = field
        self.positions = (count or available,)

    @abstractmethod
    def frames(self, position: np.ndarray) -> np.ndarray:
        """The signed patterns at these positions, with shape (count, rows, cols)."""

    def patches(self, position: np.ndarray) -> Patches:
        distinct, tile = np.unique(position, return_inverse=True)
        return Patches(self.frames(distinct), tile, np.zeros((len(position), 2), int))

    @property
    def cells_per_position(self) -> int:
        return self.field[0] * self.field[1]


class ScannedMask(Basis):
    """One mask (rows, cols) or a set (count, rows, cols), moved over the field row by row."""

    def __init__(self, mask: np.ndarray, field: tuple[int, int], edges: str) -> None:
        choose("edges", edges, EDGES)
        size = np.array(mask.shape[-2:])
        # The least field, the corner of the first position, and the positions down and across.
        least = np.zeros(2, int)
        first = np.zeros(2, int)
        if edges == "full":
            first = 1 - size
            grid = field + (size - 1)
        elif edges == "wrap":
            least = size
            grid = np.array(field)
        else:
            least = 2 * size - 1
            grid = field - (size - 1)
        if (least > field).any():
            raise InputError(
                f'with edges = "{edges}", a {size[0]}x{size[1]} mask needs a field of at least '
                f"{least[0]}x{least[1]} cells, not {field[0]}x{field[1]}. "
                'Use a smaller mask, or edges = "full".'
            )
        self.array = self.tile = self.mask = mask
        self.masks = mask.reshape(-1, *mask.shape[-2:])
        self.count = len(self.masks)
        self.field = field
        self.edges = edges
        self.wrap = edges == "wrap"
        self.alphabet = Alphabet.of(mask)
        self._first = first
        self.grid = tuple(grid.tolist())
        self.positions = self.grid

    def patches(self, position: np.ndarray) -> Patches:
        return self._moved(row_and_column(position, self.grid) + self._first)

    @property
    def brightest(self) -> int:
        return middle_position(self.grid)
