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
    """The one tile that every position shows, if only its place changes."""
    outside: int | None = None
    """The signed value round the tile. None leaves it to the encoding's pedestal."""

    @abstractmethod
    def patches(self, position: np.ndarray) -> Patches:
        """The patterns at these positions, which count row by row from 0."""

    def _moved(self, corner: np.ndarray) -> Patches:
        assert self.tile is not None
        return Patches(self.tile[np.newaxis], np.zeros(len(corner), int), corner)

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
        self.field, self.positions = field, (count or available,)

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
    """One mask moved over the field, row by row."""

    def __init__(self, mask: np.ndarray, field: tuple[int, int], edges: str) -> None:
        choose("edges", edges, EDGES)
        size = np.array(mask.shape)
        least = {"full": 0 * size, "wrap": size, "open": 2 * size - 1}[edges]
        if (least > field).any():
            raise InputError(
                f'with edges = "{edges}", a {size[0]}x{size[1]} mask needs a field of at least '
                f"{least[0]}x{least[1]} cells, not {field[0]}x{field[1]}. "
                'Use a smaller mask, or edges = "full".'
            )
        self.array = self.tile = self.mask = mask
        self.field, self.edges, self.wrap = field, edges, edges == "wrap"
        self.alphabet = Alphabet.of(mask)
        self._first = 1 - size if edges == "full" else 0 * size
        self.grid = tuple((field + {"full": 1, "wrap": 0, "open": -1}[edges] * (size - 1)).tolist())
        self.positions = self.grid

    def patches(self, position: np.ndarray) -> Patches:
        return self._moved(np.stack(np.divmod(position, self.grid[1]), axis=-1) + self._first)

    @property
    def brightest(self) -> int:
        return self.grid[0] // 2 * self.grid[1] + self.grid[1] // 2
