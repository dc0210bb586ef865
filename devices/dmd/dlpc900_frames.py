"""Binary patterns as the bit planes of colour frames, for a DLPC900's video input."""

import numpy as np

from ...masks import Patterns
from ...masks.video.footage import Picture
from ..core.layout import Layout
from ..display.link import Frame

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


def _cell_words(patterns: Patterns, bits: np.ndarray) -> np.ndarray:
    """A word for each cell. Only the cells under a tile are visited for each pattern."""
    surround = patterns.surround[patterns.tile] > 0
    words = np.full(patterns.field, OPAQUE | bits[surround].sum(), WORD)
    height, width = patterns.tiles.shape[1:]
    rows, cols = patterns.field
    for tile, (top, left), outside, bit in zip(patterns.tile, patterns.corner, surround, bits, strict=True):
        differs = patterns.tiles[tile] != int(outside)
        for down, tile_down in _runs(top, height, rows, patterns.wrap):
            for across, tile_across in _runs(left, width, cols, patterns.wrap):
                words[down, across] ^= differs[tile_down, tile_across] * bit
    return words


def _mirror_words(patterns: Patterns, bits: np.ndarray, layout: Layout) -> np.ndarray:
    """A word for each mirror, where a cell at level n lights its first n mirrors."""
    levels = patterns.frames()
    words = np.full(layout.size, OPAQUE, WORD)
    cell = layout.cell
    for row, col in np.ndindex(cell, cell):
        is_lit = levels > layout.rank[row, col]
        words[row::cell, col::cell] |= np.einsum("n,nij->ij", bits, is_lit)
    return words


def pack(picture: Picture, marker: np.ndarray, layout: Layout) -> Frame:
    """The frame of a picture whose patterns are already flipped. `marker` is the cells of a lit marker.

    >>> lit = Patterns.uniform((1, 1), 1, 1)
    >>> layout = Layout((1, 1), 4, (0, 0), (4, 4))
    >>> pack(Picture(lit, planes=(9,), marked=(0, 23)), np.ones((1, 1), bool), layout).pixels.tolist()
    [[[2, 1, 128, 255]]]
    """
    bits = _bits(picture.planes)
    marks = marker * _bits(picture.marked).sum(dtype=WORD)
    zoom = layout.cell
    if layout.share:
        words = _mirror_words(picture.patterns, bits, layout)
        marks = marks.repeat(zoom, axis=0).repeat(zoom, axis=1)
        zoom = 1
    else:
        words = _cell_words(picture.patterns, bits)
    words |= marks
    return Frame(layout.origin, words[..., np.newaxis].view(np.uint8), zoom)
