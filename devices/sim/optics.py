"""The light that an object passes under a pattern."""

from collections.abc import Callable

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import next_fast_len

from ...masks import Patterns

_CHUNK_CELLS = 2**18
_LARGE_TILE = 1024


class Scene:
    """An object with shape (rows, cols, channels), lit by tiles without ever drawing a whole frame."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.total = values.sum(axis=(0, 1))
        self._padded: tuple[object, np.ndarray, np.ndarray] = None, values, values
        self._maps: tuple[object, np.ndarray] = None, values

    def sums(self, patterns: Patterns, light: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`sum(object * light(pattern))` for each pattern, with shape (count, channels)."""
        surround = light(patterns.surround / patterns.top)
        outside = surround[patterns.tile, np.newaxis] * self.total

        def excess(which: np.ndarray | slice) -> np.ndarray:
            return light(patterns.tiles[which] / patterns.top) - surround[which, np.newaxis, np.newaxis]

        size = patterns.tiles.shape[1:]
        step = max(1, _CHUNK_CELLS // (size[0] * size[1] * self.values.shape[2]))
        chunks = [slice(start, start + step) for start in range(0, len(patterns), step)]
        if size == patterns.field and not patterns.corner.any():
            inside = [np.einsum("nij,ijc->nc", excess(patterns.tile[chunk]), self.values) for chunk in chunks]
            return outside + np.concatenate(inside)
        padded, windows = self._windows(size, patterns.wrap)
        if patterns.wrap:
            row, col = (patterns.corner % patterns.field).T
        else:
            row, col = np.minimum(np.maximum(patterns.corner + size, 0), np.add(patterns.field, size)).T
        if len(patterns) == 1:
            return outside + np.einsum("cij,ij->c", windows[row[0], col[0]], excess(patterns.tile)[0])
        tiles = excess(slice(None))
        if size[0] * size[1] > _LARGE_TILE and len(patterns) > 8 * len(tiles):
            return outside + self._correlated(padded, tiles)[patterns.tile, row, col]
        inside = [np.einsum("ncij,nij->nc", windows[row[c], col[c]], tiles[patterns.tile[c]]) for c in chunks]
        return outside + np.concatenate(inside)

    def _windows(self, size: tuple[int, ...], wrap: bool) -> tuple[np.ndarray, np.ndarray]:
        """The object with a margin for overhanging tiles, and a view of it under every corner."""
        if self._padded[0] != (size, wrap):
            margins = [(0, n) if wrap else (n, n) for n in size]
            padded = np.pad(self.values, [*margins, (0, 0)], "wrap" if wrap else "constant")
            self._padded = (size, wrap), padded, sliding_window_view(padded, size, axis=(0, 1))  # pyright: ignore
            self._maps = None, padded
        return self._padded[1:]

    def _correlated(self, padded: np.ndarray, tiles: np.ndarray) -> np.ndarray:
        """The sum under each tile at every corner, which for large tiles is cheaper than a block of sums."""
        if self._maps[0] != (key := tiles.tobytes()):
            shape = [next_fast_len(n, real=True) or n for n in padded.shape[:2]]
            spectrum = fft.rfft2(padded, shape, axes=(0, 1))
            products = (spectrum * np.conj(fft.rfft2(tile, shape))[..., np.newaxis] for tile in tiles)
            self._maps = key, np.stack([fft.irfft2(product, shape, axes=(0, 1)) for product in products])
        return self._maps[1]
