"""Where the field's cells lie among a modulator's pixels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...masks import InputError, Patterns


@dataclass(frozen=True)
class Layout:
    """A field of square cells, `cell` pixels wide, whose top left pixel is `origin`. Pairs are (row, col)."""

    field: tuple[int, int]
    cell: int
    origin: tuple[int, int]
    resolution: tuple[int, int]
    share: bool = False
    """Whether a cell's level is the number of its mirrors that are lit."""

    def __post_init__(self) -> None:
        end = np.add(self.origin, self.size)
        if (end > self.resolution).any():
            room = np.subtract(self.resolution, self.origin)
            largest_cell = int((room // self.field).min())
            remedy = f"Use cell = {largest_cell}" if largest_cell > 0 else "Use a smaller field"
            raise InputError(
                f"{self.field[0]}x{self.field[1]} cells of {self.cell} pixels at {list(self.origin)} "
                f"need {end[0]}x{end[1]} pixels, but there are {self.resolution[0]}x{self.resolution[1]}. "
                f"{remedy}, or another origin."
            )

    @property
    def size(self) -> tuple[int, int]:
        """The field's extent in pixels."""
        return self.field[0] * self.cell, self.field[1] * self.cell

    @property
    def window(self) -> tuple[slice, slice]:
        """The field's pixels within a frame."""
        top, left = self.origin
        rows, cols = self.size
        return slice(top, top + rows), slice(left, left + cols)

    @cached_property
    def rank(self) -> np.ndarray:
        """The order in which a cell's mirrors light up, spread evenly by the golden ratio."""
        spread = np.arange(self.cell**2) * (5**0.5 - 1) / 2 % 1
        # Sorting twice turns each value into its place in the sorted order.
        rank_in_cell = spread.argsort().argsort().reshape(self.cell, self.cell)
        return np.tile(rank_in_cell, self.field)

    def pixels(self, patterns: Patterns) -> np.ndarray:
        """The level of each pixel in the window, with shape (count, *size)."""
        levels = patterns.frames().repeat(self.cell, axis=2).repeat(self.cell, axis=1)
        if self.share:
            # A cell at level n lights its first n mirrors.
            return (levels > self.rank).astype(np.uint8)
        return levels

    def frames(self, patterns: Patterns) -> np.ndarray:
        """The level of every pixel, with shape (count, *resolution). Pixels outside the field are dark."""
        pixels = self.pixels(patterns)
        frames = np.zeros((len(patterns), *self.resolution), pixels.dtype)
        frames[:, *self.window] = pixels
        return frames
