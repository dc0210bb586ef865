"""What mirror-array drivers share: binary settings, whole microseconds, and the rows of a block."""

import math

import numpy as np
from pydantic import Field

from ...masks import InputError, Patterns, Scan
from ...masks.settings import Positive
from ..core.modulator import ModulatorSettings

POLL = 0.001


class DmdSettings(ModulatorSettings):
    bits: int = Field(default=1, ge=1, le=1)
    """Always 1. Grey comes from bit planes or from the share of lit mirrors; see `grey`."""
    timeout: Positive = 5.0
    """Seconds to wait for the controller to answer, or to finish a block that is overdue."""

    @property
    def can_fly(self) -> bool:
        return True

    @property
    def settle_us(self) -> int:
        return _microseconds(self.settle)

    def period_us(self, scan: Scan) -> int:
        return self.settle_us + _microseconds(scan.exposure)

    def period(self, scan: Scan) -> float:
        return self.period_us(scan) / 1e6

    def check_period(self, scan: Scan, shortest: int, longest: int) -> None:
        """Refuse a time per pattern outside these limits, which are in microseconds."""
        if not shortest <= (period := self.period_us(scan)) <= longest:
            remedy = "Lengthen the exposure" if period < shortest else 'Shorten it, or use mode = "step"'
            raise InputError(
                f"settle + exposure is {period} µs, but a pattern lasts from {shortest} to {longest} µs. "
                f"{remedy}."
            )


def _microseconds(seconds: float) -> int:
    """Rounded up, so that a pattern never ends before its exposure does."""
    return math.ceil(round(seconds * 1e6, 3))


def distinct_rows(patterns: Patterns) -> tuple[np.ndarray, np.ndarray]:
    """Rows of cells, shape (n, cols), and which of them is each row of each pattern, shape (count, rows).

    A scanned mask has few: most rows miss the mask, and the rest recur as it moves down.

    >>> patterns = Scan((8, 8), "fibonacci:7", levels=2).patterns(range(200))
    >>> rows, which = distinct_rows(patterns)
    >>> np.array_equal(rows[which], patterns.frames())
    True
    """
    height, width = patterns.tiles.shape[1:]

    def within(corner: np.ndarray, extent: int, size: int) -> np.ndarray:
        """Each cell's place in its tile along one axis, or `size` for a cell outside it."""
        place = np.arange(extent) - corner[:, np.newaxis]
        place = place % extent if patterns.wrap else place
        return np.where((place < 0) | (place >= size), size, place)

    row = within(patterns.corner[:, 0], patterns.field[0], height)
    lefts, left = np.unique(patterns.corner[:, 1], return_inverse=True)
    shape = len(patterns.tiles), height + 1, len(lefts)
    parts = patterns.tile[:, np.newaxis], row, np.where(row < height, left[:, np.newaxis], 0)
    keys, which = np.unique(np.ravel_multi_index(parts, shape), return_inverse=True)
    tile, row, left = np.unravel_index(keys, shape)
    column = within(lefts, patterns.field[1], width)
    rows = np.empty((len(keys), patterns.field[1]), patterns.tiles.dtype)
    rows[:] = patterns.surround[tile, np.newaxis]
    for number, place in enumerate(column):
        chosen, inside = np.flatnonzero((left == number) & (row < height)), np.flatnonzero(place < width)
        rows[chosen[:, np.newaxis], inside] = patterns.tiles[tile[chosen], row[chosen]][:, place[inside]]
    return rows, which.reshape(len(patterns), -1)
