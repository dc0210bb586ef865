"""Up to 24 binary patterns as one run-length coded image, worked out cell by cell."""

import struct

import numpy as np

from ...masks import Patterns
from ..core.layout import Layout
from .base import distinct_rows

PLANES = 24


def images(patterns: Patterns, layout: Layout, controllers: int = 1) -> list[list[bytes]]:
    """For each 24 patterns, the image that each controller is sent. Unused planes are dark.

    >>> layout = Layout((2, 2), 4, (0, 0), (8, 8))
    >>> images(Patterns.uniform((2, 2), 1, 1), layout)[0][0][48:55].hex(" ")
    '08 00 00 01 00 01 08'
    """
    rows, which = distinct_rows(patterns)
    (top, left), (height, width) = layout.origin, layout.resolution
    step, half = 1 if layout.share else layout.cell, width // controllers
    edges = np.array([0, *range(left, left + layout.size[1] + 1, step), width])
    widths = [np.diff(edges.clip(start, start + half)) for start in range(0, width, half)]
    found = []
    for first in range(0, len(patterns), PLANES):
        planes, tops = which[first : first + PLANES], np.arange(0, layout.size[0], step)
        if not layout.share:
            # Rows that no plane tells apart, such as all those above the mask, are worked out once.
            new = np.diff(planes, prepend=-1).any(axis=0)
            planes, tops = planes[:, new], tops[new]
        heights = np.diff(np.r_[0, top + tops, top + layout.size[0], height])
        words = np.pad(_words(rows[planes], layout), 1)[heights > 0]
        found.append([encode(words[:, wide > 0], heights[heights > 0], wide[wide > 0]) for wide in widths])
    return found


def _words(levels: np.ndarray, layout: Layout) -> np.ndarray:
    """Pattern k in bit k: one word for each cell, or for each mirror where the mirrors of a cell differ."""
    if not layout.share:
        words = np.zeros(levels.shape[1:], np.uint32)
        for plane, lit in enumerate(levels):
            words |= lit.astype(np.uint32) << plane
        return words
    (rows, cols), cell = layout.field, layout.cell
    at_level, cells = np.zeros((rows * cols, cell**2 + 1), np.uint32), np.arange(rows * cols)
    for plane, level in enumerate(levels):
        at_level[cells, level.ravel()] |= 1 << plane
    # A mirror is lit in each plane whose level is above its rank.
    from_top = np.bitwise_or.accumulate(at_level[:, ::-1], axis=1)
    words = from_top[:, cell**2 - 1 - layout.rank[:cell, :cell]]
    return words.reshape(rows, cols, cell, cell).swapaxes(1, 2).reshape(layout.size)


def encode(words: np.ndarray, heights: np.ndarray, widths: np.ndarray) -> bytes:
    """Header and enhanced RLE of an image in which `words[r, c]` fills `heights[r]` by `widths[c]` pixels."""
    cols, width = words.shape[1], int(widths.sum())
    begins, differs = np.ones(words.shape, bool), np.ones(words.shape, bool)
    np.not_equal(words[:, 1:], words[:, :-1], out=begins[:, 1:])
    np.not_equal(words[1:], words[:-1], out=differs[1:])
    start = np.flatnonzero(begins)
    row, column = np.divmod(start.astype(np.int32), cols)
    place = row * width + (np.cumsum(widths) - widths).astype(np.int32)[column]
    end = np.append(place[1:], np.int32(len(words) * width))
    in_row, single = column > 0, end - place == 1

    def joins(kind: np.ndarray) -> np.ndarray:
        return kind & np.roll(kind, 1) & in_row

    # Each run repeats the row above, or is one pixel of a literal stretch, or stands alone.
    copy = ~np.logical_or.reduceat(differs.ravel(), start)
    joined = joins(copy)
    copy &= ~single | joined | np.roll(joined, -1)
    joined |= joins(single & ~copy)
    first = np.flatnonzero(~joined)
    count = np.diff(place[first], append=end[-1])
    escaped = copy[first] | (single[first] & (count > 1))

    table, keep = np.zeros((len(start), 8), np.uint8), np.zeros((len(start), 8), bool)
    table.view("<u4")[first, 0] = _head(count)
    table.view(">u4")[:, 1] = words.ravel()[start]
    keep.view("<u4")[first, 0] = escaped | copy[first] << 8 | 1 << 16 | (count > 127) << 24
    keep[:, 5:] = ~copy[:, np.newaxis]
    coded = table[keep]

    ends = np.cumsum(
        np.add.reduceat(np.bitwise_count(keep.view("<u8")[:, 0]), np.flatnonzero(~in_row), dtype=int)
    )
    same = int(_head(np.array(width))).to_bytes(4, "little")[: 3 + (width > 127)]
    lines = zip(np.split(coded, ends[:-1]), heights.tolist(), strict=True)
    body = b"".join(line.tobytes() + same * (height - 1) for line, height in lines) + b"\0\1\0"
    size = struct.pack("<HHI", width, int(heights.sum()), len(body))
    return (b"Spld" + size + b"\xff" * 8 + bytes(4) + b"\1\2\1\0\0\1").ljust(48, b"\0") + body


def _head(count: np.ndarray) -> np.ndarray:
    """The longest form of a code, lowest byte first: 00, 01 and a count of two bytes."""
    return 1 << 8 | (count & 127 | (count > 127) << 7) << 16 | count >> 7 << 24
