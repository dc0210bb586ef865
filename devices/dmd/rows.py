"""The distinct rows of a block of patterns, so that an encoder works on each only once."""

import numpy as np

from ...masks import Patterns


def distinct_rows(patterns: Patterns) -> tuple[np.ndarray, np.ndarray]:
    """Rows of cells, shape (n, cols), and which of them is each row of each pattern, shape (count, rows).

    A scanned mask has few: most rows miss the mask, and the rest recur as it moves down.

    >>> from huffghost.masks import Scan
    >>> patterns = Scan((8, 8), "fibonacci:7", levels=2).patterns(range(200))
    >>> rows, which = distinct_rows(patterns)
    >>> np.array_equal(rows[which], patterns.frames())
    True
    """
    tile_count, height, width = patterns.tiles.shape
    field_rows, field_cols = patterns.field

    # Three numbers fix a row of the field: the tile, the row of the tile, and the tile's left edge.
    tile_row = _place_in_tile(patterns.corner[:, 0], field_rows, height, patterns.wrap)
    lefts, left_number = np.unique(patterns.corner[:, 1], return_inverse=True)
    # A row that misses the tile is the same wherever the left edge lies.
    left_number = np.where(tile_row < height, left_number[:, np.newaxis], 0)
    ranges = (tile_count, height + 1, len(lefts))
    keys = np.ravel_multi_index((patterns.tile[:, np.newaxis], tile_row, left_number), ranges)
    distinct, which = np.unique(keys, return_inverse=True)

    # From here on, the three numbers are those of the distinct rows.
    tile, tile_row, left_number = np.unravel_index(distinct, ranges)
    rows = np.empty((len(distinct), field_cols), patterns.tiles.dtype)
    rows[:] = patterns.surround[tile, np.newaxis]
    for number, tile_col in enumerate(_place_in_tile(lefts, field_cols, width, patterns.wrap)):
        chosen = np.flatnonzero((left_number == number) & (tile_row < height))
        covered = np.flatnonzero(tile_col < width)
        levels = patterns.tiles[tile[chosen], tile_row[chosen]]
        rows[chosen[:, np.newaxis], covered] = levels[:, tile_col[covered]]
    return rows, which.reshape(len(patterns), -1)


def _place_in_tile(corners: np.ndarray, extent: int, size: int, wrap: bool) -> np.ndarray:
    """Along one axis, the place of `extent` cells in a tile at each corner, or `size` for a cell outside."""
    place = np.arange(extent) - corners[:, np.newaxis]
    if wrap:
        place = place % extent
    outside = (place < 0) | (place >= size)
    return np.where(outside, size, place)
