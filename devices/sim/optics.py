"""The light that an object passes under a pattern."""

from collections.abc import Callable

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len

from ...masks import Patterns

# These three are choices that bear on speed and memory alone.
# The values multiplied at once: 2 MiB of floats.
_CHUNK_CELLS = 2**18
# An FFT of the whole object is used for tiles of more cells than this,
_LARGE_TILE = 1024
# where each tile is also shown more often than this.
_MANY_USES = 8


def _chunks(count: int, cells_each: int) -> list[slice]:
    """Runs of patterns, each of about `_CHUNK_CELLS` values."""
    step = max(1, _CHUNK_CELLS // cells_each)
    return [slice(start, start + step) for start in range(0, count, step)]


class Scene:
    """An object with shape (rows, cols, channels), lit by tiles without ever drawing a whole frame."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.total = values.sum(axis=(0, 1))
        # A scan shows the same tiles throughout, so what depends only on them is kept for the next call.
        self._padded_for: tuple[tuple[int, ...], bool] | None = None
        self._padded = values
        self._windows = values
        self._maps_for: bytes | None = None
        self._maps = values

    def sums(self, patterns: Patterns, light: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`sum(object * light(pattern))` for each pattern, with shape (count, channels).

        A pattern is a tile on a uniform surround, so the sum is
        surround * sum(object) + sum(object under the tile * (tile - surround)).
        """
        surround = light(patterns.surround / patterns.top)
        outside = surround[patterns.tile, np.newaxis] * self.total

        def excess(which: np.ndarray | slice) -> np.ndarray:
            """The light of these tiles, less that of their surrounds."""
            return light(patterns.tiles[which] / patterns.top) - surround[which, np.newaxis, np.newaxis]

        size = patterns.tiles.shape[1:]
        tile_cells = size[0] * size[1]
        chunks = _chunks(len(patterns), tile_cells * self.values.shape[2])
        # In the products, n counts patterns, i and j a tile's rows and columns, and c channels.
        if size == patterns.field and not patterns.corner.any():
            inside = [np.einsum("nij,ijc->nc", excess(patterns.tile[chunk]), self.values) for chunk in chunks]
            return outside + np.concatenate(inside)

        in_one_column = len(patterns) > 1 and not np.ptp(patterns.corner[:, 1])
        if in_one_column and len(patterns.tiles) == 1 and not patterns.wrap:
            return outside + self._along_column(excess(slice(None))[0], patterns.corner)

        self._pad(size, patterns.wrap)
        row, col = self._corners(patterns)
        if len(patterns) == 1:
            # A step scan needs the light of one tile only.
            window = self._windows[row[0], col[0]]
            return outside + np.einsum("cij,ij->c", window, excess(patterns.tile)[0])
        tiles = excess(slice(None))
        if tile_cells > _LARGE_TILE and len(patterns) > _MANY_USES * len(tiles):
            return outside + self._correlated(tiles)[patterns.tile, row, col]
        inside = []
        for chunk in chunks:
            windows = self._windows[row[chunk], col[chunk]]
            inside.append(np.einsum("ncij,nij->nc", windows, tiles[patterns.tile[chunk]]))
        return outside + np.concatenate(inside)

    def _along_column(self, tile: np.ndarray, corner: np.ndarray) -> np.ndarray:
        """The sums under one tile whose corners lie in one column, as a scrolled mask's do.

        With P[i, r] the product of the tile's row i and the object's row r, the sum for a corner in
        row t is that of P[i, t + i] over i.
        """
        rows, cols, channels = self.values.shape
        col = corner[0, 1] + np.arange(tile.shape[1])
        inside = (col >= 0) & (col < cols)
        products = np.tensordot(tile[:, inside], self.values[:, col[inside]], axes=(1, 1))
        # A row of the tile that misses the object meets a row of zeros at the end.
        products = np.concatenate([products, np.zeros((len(tile), 1, channels))], axis=1)
        tile_row = np.arange(len(tile))
        row = corner[:, :1] + tile_row
        row[(row < 0) | (row >= rows)] = rows
        return products[tile_row, row].sum(axis=1)

    def _pad(self, size: tuple[int, ...], wrap: bool) -> None:
        """Give the object a margin for overhanging tiles, and make a view of it under every corner."""
        if self._padded_for == (size, wrap):
            return
        rows, cols = size
        if wrap:
            self._padded = np.pad(self.values, [(0, rows), (0, cols), (0, 0)], "wrap")
        else:
            self._padded = np.pad(self.values, [(rows, rows), (cols, cols), (0, 0)], "constant")
        self._windows = sliding_window_view(self._padded, size, axis=(0, 1))  # pyright: ignore
        self._padded_for = (size, wrap)
        self._maps_for = None

    def _corners(self, patterns: Patterns) -> np.ndarray:
        """The rows and the columns, in the padded object, of each pattern's top left cell."""
        if patterns.wrap:
            return (patterns.corner % patterns.field).T
        size = patterns.tiles.shape[1:]
        # A tile beyond the margin sees no object, and nor does one that lies wholly within it.
        corner = np.maximum(patterns.corner + size, 0)
        return np.minimum(corner, np.add(patterns.field, size)).T

    def _correlated(self, tiles: np.ndarray) -> np.ndarray:
        """The sum under each tile at every corner: the inverse FFT of FFT(object) conj(FFT(tile))."""
        key = tiles.tobytes()
        if self._maps_for != key:
            shape = [next_fast_len(n, real=True) or n for n in self._padded.shape[:2]]
            spectrum = fft.rfft2(self._padded, shape, axes=(0, 1))
            maps = []
            for tile in tiles:
                product = spectrum * np.conj(fft.rfft2(tile, shape))[..., np.newaxis]
                maps.append(fft.irfft2(product, shape, axes=(0, 1)))
            self._maps = np.stack(maps)
            self._maps_for = key
        return self._maps


def flipped(picture: np.ndarray, flips: ArrayLike) -> np.ndarray:
    """`picture` (rows, cols, ...), mirrored along each axis that `flips` (flip_y, flip_x) marks."""
    return np.flip(picture, tuple(np.flatnonzero(flips).tolist()))
