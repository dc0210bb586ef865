"""Binary pictures as the ALP library takes them, top row first."""

import numpy as np

from ....masks import Patterns
from ...core.layout import Layout
from ..rows import distinct_rows

ROWS = {
    (768, 1024): (128, 0),
    (1050, 1400): (176, 8),
    (1080, 1920): (256, 0),
    (1200, 1920): (256, 0),
    (1600, 2560): (320, 0),
}
"""For each resolution, the bytes in a row and the unused bits that it begins with. From ViALUX's alp.h.

These take eight mirrors to a byte. Any other DMD takes a byte for each mirror, which needs no such table.
"""
_CHUNK = 2**20
"""Mirrors compared at once. A choice, which keeps the working arrays small."""


def bytes_per_row(resolution: tuple[int, int]) -> int:
    if resolution in ROWS:
        return ROWS[resolution][0]
    return resolution[1]


def pack(patterns: Patterns, layout: Layout) -> np.ndarray:
    """Whole pictures, with shape (count, rows, bytes in a row). Each distinct row is packed only once.

    >>> pack(Patterns.uniform((1, 1), 1, 1), Layout((1, 1), 3, (0, 1), (768, 1024)))[0, :4, 0].tolist()
    [112, 112, 112, 0]
    """
    if layout.resolution not in ROWS:
        pictures = layout.frames(patterns).astype(np.uint8, copy=False)
        pictures *= 255
        return pictures
    rows, which = distinct_rows(patterns)
    row_bytes, unused_bits = ROWS[layout.resolution]
    first_byte, first_bit = divmod(layout.origin[1] + unused_bits, 8)
    cell = layout.cell
    height, width = layout.size

    # A mirror is lit if its cell's level is above its rank. Without `share` every rank is 0,
    # so one line of mirrors stands for all those in a row of cells.
    rank = np.zeros((1, 1), np.uint8)
    if layout.share:
        rank = layout.rank[:cell].astype(np.uint16)
    lines_per_row = len(rank)

    # The extra row at the end is the dark one above and below the field.
    packed = np.zeros((len(rows) + 1, lines_per_row, row_bytes), np.uint8)
    chunk = max(1, _CHUNK // (lines_per_row * width))
    for start in range(0, len(rows), chunk):
        levels = rows[start : start + chunk, np.newaxis].repeat(cell, axis=2)
        lit = np.zeros((len(levels), lines_per_row, first_bit + width), bool)
        np.greater(levels, rank, out=lit[..., first_bit:])
        bits = np.packbits(lit, axis=2)
        packed[start : start + len(bits), :, first_byte : first_byte + bits.shape[2]] = bits

    # Each line of each picture is a copy of one packed line.
    dark_line = len(rows) * lines_per_row
    source = np.full((len(patterns), layout.resolution[0]), dark_line)
    first_line = (which * lines_per_row).repeat(cell, axis=1)
    line_in_row = np.arange(height) % lines_per_row
    source[:, layout.window[0]] = first_line + line_in_row
    return packed.reshape(-1, row_bytes).take(source, axis=0)
