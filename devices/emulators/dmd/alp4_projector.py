"""The ALP's display side: what the mirrors show of a sequence, and when. Times are in microseconds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....masks import Patterns
from ...sim.bench import Bench
from ..parts.pacing import TriggerInput
from ..parts.pixels import Pixels


class Run(NamedTuple):
    """One start of a sequence. `ends`, and when each frame is to `appear`, are on the clock."""

    sequence: int
    ends: float
    appear: np.ndarray
    frames: Patterns | None = None
    """None for a held picture, which the bench is shown at once."""
    trigger: int = 0
    picture: int = 0


class Projector:
    """Plays starts one after another. The bench is given all that has appeared when the display is halted.

    `watchers` are called with every whole frame (rows, cols) of mirrors that is started.
    """

    def __init__(self, bench: Bench, size: tuple[int, int]) -> None:
        self.input = TriggerInput(bench)
        self.watchers: list[Callable[[np.ndarray], None]] = []
        self._bench = bench
        self._height = size[0]
        self._mirrors = Pixels(bench, size)
        self._runs: list[Run] = []

    def _unfinished(self) -> list[Run]:
        now = self._bench.clock.now()
        return [run for run in self._runs if now < run.ends]

    @property
    def running(self) -> bool:
        return bool(self._runs) and self._bench.clock.now() < self._runs[-1].ends

    @property
    def waiting(self) -> int:
        """The starts in the queue. The one that is running is not among them."""
        return max(0, len(self._unfinished()) - 1)

    def locks(self, sequence: int) -> bool:
        return any(run.sequence == sequence for run in self._unfinished())

    def drop_waiting(self) -> None:
        del self._runs[len(self._runs) - self.waiting :]

    def frames(self, lines: Callable[[int, int], np.ndarray], tops: range) -> Patterns:
        """The light in each cell of windows with these top rows. `lines(a, b)` gives those rows' mirrors."""
        for watcher in self.watchers:
            for top in tops:
                watcher(lines(top, top + self._height))
        down, across = self._mirrors.window
        cell = self._mirrors.cell
        kind = np.min_scalar_type(cell**2)
        if len(tops) == 1 or tops.step % cell or tops.step >= self._height:
            windows = (lines(top + down.start, top + down.stop)[:, across] for top in tops)
            return self._mirrors.patterns([self._mirrors.cells(window).astype(kind) for window in windows])
        # All the windows cut the strip into the same cells, so it is one tile that moves up the field.
        lit = lines(tops[0] + down.start, tops[-1] + down.stop)[:, across]
        rows = _lit_cells(lit.max(axis=1), cell)
        cols = _lit_cells(lit.max(axis=0), cell)
        part = lit[rows.start * cell : rows.stop * cell, cols.start * cell : cols.stop * cell]
        tile = part.reshape(len(rows), cell, len(cols), cell).sum(axis=1, dtype=kind).sum(axis=2, dtype=kind)
        corner = (rows.start, cols.start) - np.outer(np.arange(len(tops)), (tops.step // cell, 0))
        zeros = np.zeros(len(tops), int)
        return Patterns(self._bench.field, tile[np.newaxis], zeros[:1], zeros, corner, cell**2)

    def start(self, sequence: int, frames: Patterns, trigger: int, picture: int, slave: bool) -> None:
        """Queue frames that last `picture` each, with the detector's trigger that long into them."""
        before = self._runs[-1] if self.running else None
        first = before.ends if before else self._bench.clock.now()
        spacing = picture / 1e6
        if slave and self.input.period is None:
            first = math.inf
        elif slave:
            spacing = self.input.spacing(picture)
            # The source runs freely. At worst, its last pulse has just gone by.
            first = before.appear[-1] + spacing if before else first + (self.input.period or 0)
        appear = first + np.arange(len(frames)) * spacing
        self._runs.append(Run(sequence, appear[-1] + picture / 1e6, appear, frames, trigger, picture))

    def hold(self, sequence: int, frames: Patterns, slave: bool) -> None:
        """Repeat a sequence without end. A slave shows nothing until a trigger, which at worst is never."""
        if not (slave or self.running):
            self._bench.show(frames[-1:])
        self._runs.append(Run(sequence, math.inf, np.full(1, math.inf)))

    def halt(self) -> None:
        now = self._bench.clock.now()
        shown = [run for run in self._runs if run.appear[0] <= now]
        self._runs = []
        parts = [run.frames[run.appear <= now] for run in shown if run.frames]
        if not parts:
            return
        # The bench takes one timing for a burst, so it is given the worst.
        trigger = min(run.trigger for run in shown)
        light = min(run.picture - run.trigger for run in shown)
        self._bench.play(parts, trigger / 1e6, min(self._bench.exposure, light / 1e6))


def _lit_cells(lit: np.ndarray, cell: int) -> range:
    """Along one axis, the cells from the first lit mirror to the last, or any one cell if all are dark."""
    places = np.flatnonzero(lit) // cell
    if len(places) == 0:
        return range(1)
    return range(places[0], places[-1] + 1)
