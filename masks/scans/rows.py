"""A scan cut into the rows that a stage sweeps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .scan import Block, Scan

_MOST_PER_POSITION = 3
"""A position's exposure can have a dark and a reference exposure before it."""


@dataclass(frozen=True, eq=False)
class Row(Block):
    """Exposures of one tile along one row, in the order in which they are taken."""

    backwards: bool = False
    period: float = 0.0
    """The least seconds from one reading to the next."""
    lead: float = 0.0
    """Seconds from asking for a reading to the middle of its light."""


def rows(scan: Scan, stretch: range, snake: bool) -> Iterator[Block]:
    """The rows of a stretch of a scan in tile order. With `snake`, odd rows run backwards.

    Dark and reference exposures are taken at rest, so each is a plain block, before or after its row.

    >>> [row.index.tolist() for row in rows(Scan((1, 2), np.ones((2, 2), int), order="tile"), range(6), True)]
    [[0, 1, 2], [5, 4, 3]]
    """
    height, length = scan.basis.positions
    start = stretch.start
    while start < stretch.stop:
        index = np.arange(start, min(stretch.stop, start + _MOST_PER_POSITION * (length + 1)))
        frame, position, slot = scan.schedule.locate(index)
        if position[0] < 0:
            yield Block(scan, index[:1], length)
            start += 1
            continue
        row = position // length
        line = (frame * scan.shape[-1] + slot) * height + row
        swept = index[(position >= 0) & (line == line[0])]
        backwards = bool(snake and row[0] % 2)
        yield Row(scan, swept[::-1] if backwards else swept, length, backwards=backwards)
        for monitor in index[(position < 0) & (index < swept[-1])]:
            yield Block(scan, np.array([monitor]), length)
        start = int(swept[-1]) + 1
