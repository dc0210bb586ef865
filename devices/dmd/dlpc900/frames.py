"""Binary patterns as the bit planes of colour frames, for a DLPC900's video input."""

import numpy as np

from ....masks import Patterns
from ....masks.video.footage import Picture
from ...core.layout import Layout
from ...display.link import Frame

BIT_OF_PLANE = (*range(8, 16), *range(8), *range(16, 24))
"""Planes 0 to 7 are green, 8 to 15 red and 16 to 23 blue. A pixel's word has red in its lowest byte."""
OPAQUE = 0xFF000000
WORD = np.dtype("<u4")


def _bits(planes: tuple[int, ...]) -> np.ndarray:
    return np.array([1 << BIT_OF_PLANE[plane] for plane in planes], WORD)


def _runs(corner: int, size: int, extent: int, wrap: bool) -> list[tuple[slice, slice]]:
    """Along one axis: each run of the field's cells under a tile, and the tile's cells that lie on it."""
    starts = [corner]
    if wrap:
        starts = range(corner % extent, -size, -extent)
    runs = []
    for start in starts:
        first = max(start, 0)
        stop = min(start + size, extent)
        if first < stop:
            runs.append((slice(first, stop), slice(first - start, stop - start)))
    return runs


def _paint(words: np.ndarray, patterns: Patterns, bits: np.ndarray, rank: np.ndarray) -> None:
    """Set the bits of words (rows, n, cols, n), where a cell lights those of `rank` (n, n) below its level.

    Only the cells under a tile are visited for each pattern.
    """
    rank = rank[:, np.newaxis, :]
    rows, cols = patterns.field
    height, width = patterns.tiles.shape[1:]
    outside = patterns.surround[patterns.tile].reshape(-1, 1, 1, 1) > rank
    if outside.any():
        words |= np.tensordot(bits, outside, axes=1)
    differences = {}
    for tile, (top, left), is_lit, bit in zip(patterns.tile, patterns.corner, outside, bits, strict=True):
        if tile not in differences:
            levels = patterns.tiles[tile][:, np.newaxis, :, np.newaxis]
            differences[tile] = (levels > rank) != is_lit
        for down, tile_down in _runs(top, height, rows, patterns.wrap):
            for across, tile_across in _runs(left, width, cols, patterns.wrap):
                words[down, :, across] ^= differences[tile][tile_down, :, tile_across] * bit


def pack(picture: Picture, marker: np.ndarray, layout: Layout) -> Frame:
    """The frame of a picture whose patterns are already flipped. `marker` is the lit columns of a marker.

    >>> lit = Patterns.uniform((1, 1), 1, 1)
    >>> layout = Layout((1, 1), 4, (0, 0), (4, 4))
    >>> pack(Picture(lit, planes=(9,), marked=(0, 23)), np.ones(1, bool), layout).pixels.tolist()
    [[[2, 1, 128, 255]]]
    """
    # A cell is one pixel, which the window enlarges, unless its mirrors differ.
    side = layout.cell if layout.share else 1
    rank = np.zeros((1, 1), np.uint8)
    if layout.share:
        rank = layout.rank[:side, :side].astype(np.uint16)
    rows, cols = layout.field
    row = marker.repeat(side) * _bits(picture.marked).sum(dtype=WORD) | WORD.type(OPAQUE)
    words = np.tile(row, (rows * side, 1))
    _paint(words.reshape(rows, side, cols, side), picture.patterns, _bits(picture.planes), rank)
    return Frame(layout.origin, words[..., np.newaxis].view(np.uint8), layout.cell // side)
