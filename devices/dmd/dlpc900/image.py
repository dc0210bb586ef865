"""Up to 24 binary patterns as one run-length coded image, worked out cell by cell.

A pixel is three bytes, with one bit for each pattern. The code is the "enhanced RLE" of TI's guide, DLPU018:

    count, pixel          the pixel, `count` times
    00, count, pixels     `count` pixels, each written out
    00 01, count          `count` pixels copied from the row above
    00 01 00              the end of the image

A count under 128 is one byte. A longer one is 128 + count % 128, and then count // 128.
"""

import struct

import numpy as np

from ....masks import Patterns
from ...core.layout import Layout
from ..rows import distinct_rows

PLANES = 24
_LONG_COUNT = 128
_END_OF_IMAGE = b"\0\1\0"
_HEADER_BYTES = 48
_ENHANCED_RLE = 2


def images(patterns: Patterns, layout: Layout, controllers: int = 1) -> list[list[bytes]]:
    """For each 24 patterns, the image that each controller is sent. Unused planes are dark.

    >>> layout = Layout((2, 2), 4, (0, 0), (8, 8))
    >>> images(Patterns.uniform((2, 2), 1, 1), layout)[0][0][48:55].hex(" ")
    '08 00 00 01 00 01 08'
    """
    rows, which = distinct_rows(patterns)
    top, left = layout.origin
    height, width = layout.resolution
    field_height, field_width = layout.size
    # One word stands for a square of this many mirrors a side.
    step = layout.cell
    if layout.share:
        step = 1

    # The words get a dark border, which fills the DMD round the field.
    column_edges = np.array([0, *range(left, left + field_width + 1, step), width])
    span = width // controllers
    widths_by_controller = [
        np.diff(column_edges.clip(start, start + span)) for start in range(0, width, span)
    ]

    found = []
    for first in range(0, len(patterns), PLANES):
        planes = which[first : first + PLANES]
        row_edges = top + np.arange(0, field_height, step)
        if not layout.share:
            # Rows that no plane tells apart, such as all those above the mask, are worked out once.
            is_new = np.diff(planes, prepend=-1).any(axis=0)
            planes = planes[:, is_new]
            row_edges = row_edges[is_new]
        heights = np.diff(np.r_[0, row_edges, top + field_height, height])
        words = np.pad(_words(rows[planes], layout), 1)[heights > 0]
        heights = heights[heights > 0]
        found.append(
            [encode(words[:, widths > 0], heights, widths[widths > 0]) for widths in widths_by_controller]
        )
    return found


def _words(levels: np.ndarray, layout: Layout) -> np.ndarray:
    """Pattern k in bit k: one word for each cell, or for each mirror where the mirrors of a cell differ."""
    if layout.share:
        return _mirror_words(levels, layout)
    words = np.zeros(levels.shape[1:], np.uint32)
    for plane, lit in enumerate(levels):
        words |= lit.astype(np.uint32) << plane
    return words


def _mirror_words(levels: np.ndarray, layout: Layout) -> np.ndarray:
    """A mirror is lit in each plane in which its cell's level is above the mirror's rank."""
    rows, cols = layout.field
    cell = layout.cell
    top_level = cell**2
    cells = np.arange(rows * cols)
    # at_level[c, v] has a bit for each plane in which cell c is at level v.
    at_level = np.zeros((len(cells), top_level + 1), np.uint32)
    for plane, level in enumerate(levels):
        at_level[cells, level.ravel()] |= 1 << plane
    # from_top[c, n] has a bit for each plane in which it is at level top_level - n or above.
    from_top = np.bitwise_or.accumulate(at_level[:, ::-1], axis=1)
    lowest_lit_level = layout.rank[:cell, :cell] + 1
    words = from_top[:, top_level - lowest_lit_level]
    return words.reshape(rows, cols, cell, cell).swapaxes(1, 2).reshape(layout.size)


def encode(words: np.ndarray, heights: np.ndarray, widths: np.ndarray) -> bytes:
    """Header and enhanced RLE of an image in which `words[r, c]` fills `heights[r]` by `widths[c]` pixels."""
    width = int(widths.sum())
    copy_row = int(_head(np.array(width))).to_bytes(4, "little")
    if width < _LONG_COUNT:
        copy_row = copy_row[:-1]
    lines = zip(_coded_rows(words, widths), heights.tolist(), strict=True)
    body = b"".join(line.tobytes() + copy_row * (height - 1) for line, height in lines) + _END_OF_IMAGE
    return _header(width, int(heights.sum()), len(body)) + body


def _header(width: int, height: int, body_bytes: int) -> bytes:
    header = b"Spld" + struct.pack("<HHI", width, height, body_bytes)
    header += b"\xff" * 8
    header += bytes(4)  # The background is black.
    header += bytes([1, _ENHANCED_RLE, 1, 0, 0, 1])  # The other values are as TI's own library sends them.
    return header.ljust(_HEADER_BYTES, b"\0")


def _coded_rows(words: np.ndarray, widths: np.ndarray) -> list[np.ndarray]:
    """The bytes of one row of pixels for each row of `words`.

    A run is a stretch of equal words within a row. The arrays below have one entry for each run of the
    whole image, because a loop over runs in Python would be too slow.
    """
    width = int(widths.sum())
    differs_from_left = np.ones(words.shape, bool)
    np.not_equal(words[:, 1:], words[:, :-1], out=differs_from_left[:, 1:])
    differs_from_above = np.ones(words.shape, bool)
    np.not_equal(words[1:], words[:-1], out=differs_from_above[1:])

    first_word = np.flatnonzero(differs_from_left)
    row, column = np.divmod(first_word.astype(np.int32), words.shape[1])
    left_edges = (np.cumsum(widths) - widths).astype(np.int32)
    first_pixel = row * width + left_edges[column]
    end_pixel = np.append(first_pixel[1:], np.int32(len(words) * width))
    is_single = end_pixel - first_pixel == 1
    continues_row = column > 0

    def follows_its_like(kind: np.ndarray) -> np.ndarray:
        return kind & np.roll(kind, 1) & continues_row

    # Neighbouring runs that repeat the row above share a code, and so do neighbouring single pixels.
    is_copy = ~np.logical_or.reduceat(differs_from_above.ravel(), first_word)
    shares_code = follows_its_like(is_copy)
    # To copy one pixel alone would only break up a stretch that is written out.
    is_copy &= ~is_single | shares_code | np.roll(shares_code, -1)
    shares_code |= follows_its_like(is_single & ~is_copy)
    leads = np.flatnonzero(~shares_code)
    count = np.diff(first_pixel[leads], append=end_pixel[-1])
    is_literal = is_single[leads] & (count > 1)

    # Each run gets eight bytes, of which `keep` picks those that its code needs:
    # 00, 01, the count's low byte, its high byte, a gap, and the three bytes of the pixel.
    table = np.zeros((len(first_word), 8), np.uint8)
    table.view("<u4")[leads, 0] = _head(count)
    table.view(">u4")[:, 1] = words.ravel()[first_word]
    keep = np.zeros(table.shape, bool)
    keep_01 = is_copy[leads]
    keep_00 = keep_01 | is_literal
    keep_high_byte = count >= _LONG_COUNT
    # Four flags are written at once, as the bytes of one integer.
    keep.view("<u4")[leads, 0] = keep_00 | (keep_01 << 8) | (1 << 16) | (keep_high_byte << 24)
    keep[:, 5:] = ~is_copy[:, np.newaxis]

    run_bytes = np.bitwise_count(keep.view("<u8")[:, 0])
    row_bytes = np.add.reduceat(run_bytes, np.flatnonzero(~continues_row), dtype=int)
    return np.split(table[keep], np.cumsum(row_bytes)[:-1])


def _head(count: np.ndarray) -> np.ndarray:
    """The longest form of a code, as an integer whose lowest byte is first: 00, 01 and a two-byte count."""
    is_long = count >= _LONG_COUNT
    low_byte = (count & 0x7F) | (is_long << 7)
    high_byte = count >> 7
    return (1 << 8) | (low_byte << 16) | (high_byte << 24)
