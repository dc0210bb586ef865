"""Binary pictures as the ALP library takes them: eight mirrors to a byte, top row first."""

import numpy as np

from ...masks import Patterns
from ..core.layout import Layout
from .base import distinct_rows

ROWS = {
    (768, 1024): (128, 0),
    (1050, 1400): (176, 8),
    (1080, 1920): (256, 0),
    (1200, 1920): (256, 0),
    (1600, 2560): (320, 0),
}
"""For each resolution, the bytes in a row and the unused bits that it begins with."""
_CHUNK = 2**20


def pack(patterns: Patterns, layout: Layout) -> np.ndarray:
    """Whole pictures, with shape (count, rows, bytes in a row). Each distinct row is packed only once.

    >>> pack(Patterns.uniform((1, 1), 1, 1), Layout((1, 1), 3, (0, 1), (768, 1024)))[0, :4, 0].tolist()
    [112, 112, 112, 0]
    """
    rows, which = distinct_rows(patterns)
    stride, unused = ROWS[layout.resolution]
    byte, bit = divmod(layout.origin[1] + unused, 8)
    cell, width = layout.cell, layout.size[1]
    rank = layout.rank[:cell].astype(np.uint16) if layout.share else np.zeros((1, 1), np.uint8)
    # The extra row at the end is the dark one above and below the field.
    packed = np.zeros((len(rows) + 1, len(rank), stride), np.uint8)
    chunk = max(1, _CHUNK // (len(rank) * width))
    for start in range(0, len(rows), chunk):
        levels = rows[start : start + chunk, np.newaxis].repeat(cell, axis=2)
        lit = np.zeros((len(levels), len(rank), bit + width), bool)
        np.greater(levels, rank, out=lit[..., bit:])
        bits = np.packbits(lit, axis=2)
        packed[start : start + len(bits), :, byte : byte + bits.shape[2]] = bits
    source = np.full((len(patterns), layout.resolution[0]), len(rows) * len(rank))
    within = np.arange(layout.size[0]) % len(rank)
    source[:, layout.window[0]] = (which * len(rank)).repeat(cell, axis=1) + within
    return packed.reshape(-1, stride).take(source, axis=0)
