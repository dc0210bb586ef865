"""A panel of pixels in the bench's optics: which of them face the object, and the light that they give."""

import numpy as np

from ....masks import Patterns
from ...sim.bench import Bench


class Pixels:
    """Finds the field from what the keys `cell` and `origin` mean, and never from the driver's layout.

    A driver that draws the field anywhere else then gives a wrong image. Flips belong to the bench's optics.
    """

    def __init__(self, bench: Bench, resolution: tuple[int, int]) -> None:
        self._bench = bench
        self._resolution = resolution

    @property
    def cell(self) -> int:
        """The side of a cell, in pixels."""
        return self._bench._modulator.cell

    @property
    def window(self) -> tuple[slice, slice]:
        """The rows and the columns of pixels that face the object."""
        return self._span(0), self._span(1)

    def _span(self, axis: int) -> slice:
        length = self._bench.field[axis] * self.cell
        origin = self._bench._modulator.origin
        if origin is None:
            # Centred: the margins are equal, and an odd pixel goes to the bottom or right one.
            margins = self._resolution[axis] - length
            first = margins // 2
        else:
            first = origin[axis]
        return slice(first, first + length)

    def cells(self, levels: np.ndarray) -> np.ndarray:
        """The sum over each cell, from the levels of the pixels in the window."""
        rows, cols = self._bench.field
        bands = levels.reshape(rows, self.cell, cols * self.cell).sum(axis=1, dtype=np.int64)
        return bands.reshape(rows, cols, self.cell).sum(axis=2)

    def patterns(self, cells: list[np.ndarray], top: int = 1) -> Patterns:
        """Sums over cells as patterns. A pixel that is fully on has the level `top`."""
        return Patterns.from_frames(np.array(cells), top * self.cell**2)

    def play(self, cells: list[np.ndarray], delay_us: int, period_us: int) -> None:
        """Show binary pictures in turn, with a trigger `delay_us` into each."""
        exposure = min(self._bench.exposure, (period_us - delay_us) / 1e6)
        self._bench.play(self.patterns(cells), delay_us / 1e6, exposure)
