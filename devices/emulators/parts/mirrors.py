"""A mirror array in the bench's optics."""

from collections.abc import Iterable

import numpy as np

from ....masks import Patterns
from ...sim.bench import Bench


class Mirrors:
    """Turns the mirrors that face the object into light on its cells, one picture at a time."""

    def __init__(self, bench: Bench, resolution: tuple[int, int]) -> None:
        self._bench, self._frame = bench, np.zeros((1, *resolution), np.uint8)

    def cells(self, lit: np.ndarray) -> np.ndarray:
        """The number of lit mirrors in each cell, from the mirrors within the bench's window."""
        self._frame[0, *self._bench.layout.window] = lit
        return self._bench.from_pixels(self._frame, 1).tiles[0]

    def patterns(self, cells: Iterable[np.ndarray]) -> Patterns:
        return Patterns.from_frames(np.array(list(cells)), self._bench.layout.cell**2)

    def play(self, cells: Iterable[np.ndarray], delay_us: int, period_us: int) -> None:
        exposure = min(self._bench.exposure, (period_us - delay_us) / 1e6)
        self._bench.play(self.patterns(cells), delay_us / 1e6, exposure)
