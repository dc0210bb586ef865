"""Patterns as a modulator receives them: small tiles and their places, never whole frames."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Patterns:
    """A sequence of patterns on a field of cells, in whole grey levels from 0 (dark) to `top` (fully on).

    Pattern `k` is `tiles[tile[k]]` with its top left cell at `corner[k]`, and `surround[tile[k]]` elsewhere.
    A tile that hangs over the field's edge is cut off, or with `wrap` comes back on the other side.
    """

    field: tuple[int, int]
    tiles: np.ndarray
    surround: np.ndarray
    tile: np.ndarray
    corner: np.ndarray
    top: int
    wrap: bool = False

    @classmethod
    def from_frames(cls, frames: np.ndarray, top: int) -> Self:
        """Patterns given in full, with shape (count, rows, cols)."""
        count, rows, cols = frames.shape
        zeros = np.zeros(count, int)
        return cls((rows, cols), frames, zeros, np.arange(count), np.zeros((count, 2), int), top)

    @classmethod
    def uniform(cls, field: tuple[int, int], level: int, top: int) -> Self:
        """One pattern with every cell at `level`."""
        return cls(
            field, np.full((1, 1, 1), level), np.array([level]), np.zeros(1, int), np.zeros((1, 2), int), top
        )

    def __len__(self) -> int:
        return len(self.tile)

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        return replace(self, tile=self.tile[which], corner=self.corner[which])

    def frames(self) -> np.ndarray:
        """The levels of every cell, with shape (count, rows, cols)."""
        frames = np.empty((len(self), *self.field), self.tiles.dtype)
        frames[...] = self.surround[self.tile, np.newaxis, np.newaxis]
        place = self._wrap_onto if self.wrap else self._cut_onto
        for frame, tile, (row, col) in zip(frames, self.tile, self.corner.tolist(), strict=True):
            place(frame, self.tiles[tile], row, col)
        return frames

    @staticmethod
    def _cut_onto(frame: np.ndarray, tile: np.ndarray, row: int, col: int) -> None:
        """Draw the part of a tile at (row, col) that lies on the frame."""
        under = frame[max(row, 0) :, max(col, 0) :]
        tile = tile[max(-row, 0) :, max(-col, 0) :]
        rows, cols = map(min, under.shape, tile.shape)
        under[:rows, :cols] = tile[:rows, :cols]

    @staticmethod
    def _wrap_onto(frame: np.ndarray, tile: np.ndarray, row: int, col: int) -> None:
        rows = np.arange(row, row + tile.shape[0]) % frame.shape[0]
        cols = np.arange(col, col + tile.shape[1]) % frame.shape[1]
        frame[rows[:, np.newaxis], cols] = tile

    def flipped(self, flip_y: bool, flip_x: bool) -> Self:
        """The same patterns mirrored top to bottom, left to right, or both."""
        if not (flip_y or flip_x):
            return self
        mirrored = np.subtract(self.field, self.tiles.shape[1:]) - self.corner
        tiles = self.tiles
        if flip_y:
            tiles = tiles[:, ::-1]
        if flip_x:
            tiles = tiles[:, :, ::-1]
        return replace(self, tiles=tiles, corner=np.where([flip_y, flip_x], mirrored, self.corner))
