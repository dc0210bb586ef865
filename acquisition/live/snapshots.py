"""Following a scan file as it grows, within a small share of one core."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..images.stored import StoredScan, open_scan
from ..storage.layout import RUN
from .growing import GrowingImage, where

# Shares of one core. Together they are under the 5% that a scan may lose; benchmarks/live.py measures it.
DRAWING_SHARE = 0.03
SOLVING_SHARE = 0.015
# The least seconds between looks at the file: while readings arrive, and while none are expected.
SHORTEST_REST = 0.1
IDLE_REST = 1.0
SILENCE = 60.0
"""Seconds without a reading, beyond one exposure, after which a scan may have been killed."""
RECENT = 400
"""Readings in the strip under the panels."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What there is to show. `signal` has the shape of the positions, and `recent` holds the last readings.

    `image` is NaN where a cell has no value yet, and `obstacle` says why it is not better, if there is need.
    `settled` is the number of runs if no more readings are expected for now, and otherwise 0.
    """

    title: str
    progress: float
    pattern: np.ndarray
    signal: np.ndarray
    recent: np.ndarray
    image: np.ndarray
    provisional: bool
    obstacle: str
    notes: tuple[str, str, str]
    settled: int


def _measured(stored: StoredScan, index: int) -> tuple[np.ndarray, int, np.ndarray]:
    """The signal of the frame that holds exposure `index`, its mask, and the readings that lead up to it."""
    scan = stored.scan
    frame, within = divmod(index, scan.schedule.per_frame)
    readings = stored.frame(frame)[0].sum(axis=1)
    readings[~np.isfinite(readings)] = np.nan
    placed = readings[scan.schedule.signal_index(0)]
    by_mask = placed.reshape(*scan.basis.positions, scan.basis.count, -1)
    # Of a set, the last mask that has been reached is shown. On a stage, that is the one being scanned.
    reached = [mask for mask in range(scan.basis.count) if np.isfinite(by_mask[..., mask, :]).any()]
    mask = max(reached, default=0)
    placed = by_mask[..., mask, :]
    signal = placed @ scan.encoding.weights
    # In tile order, no position has all its exposures until the last pass.
    if not np.isfinite(signal).any():
        signal = placed[..., 0]
    return signal, mask, readings[max(0, within + 1 - RECENT) : within + 1]


def _latest(runs: np.ndarray) -> int:
    """The index of the exposure to show. `runs` holds the run that measured each, or 0."""
    last = len(runs) - 1
    if runs.all():
        return last
    if not runs.any():
        return 0
    # The last exposure of the newest run, which after a resume may lie before those of earlier runs.
    return last - int(runs[::-1].argmax())


def _state(ended: bool, complete: bool, silent: bool) -> str:
    if ended:
        return "Finished" if complete else "Stopped"
    return "No new readings" if silent else "Running"


def follow(path: Path, clock: Callable[[], float] = time.thread_time) -> Iterator[Snapshot]:
    """A snapshot whenever the file has changed, until the scan is complete or the file is gone.

    `clock` counts the processor time of this loop and of whatever draws the snapshots. Reading and solving
    rest apart, so that a slow solve leaves the pattern and the signal moving between its turns.
    """
    stored = open_scan(path)
    scan = stored.scan
    uid = stored.runs[0].start["uid"]
    shown = None
    count = -1
    changed_at = 0.0
    growing = GrowingImage(stored)
    solved = None
    next_solve = 0.0
    # The first picture pays for imports and fonts, so it earns no rest.
    drawing_since = math.inf
    while path.exists():
        runs = stored.array(RUN)[()]
        earlier_count = count
        count = int(np.count_nonzero(runs))
        if count != earlier_count:
            changed_at = time.monotonic()
        complete = count == len(scan)

        # Only a scan that has gone quiet can have ended, and opening one with a large stack is slow.
        ended = False
        if count == earlier_count or complete or shown is None:
            stored = open_scan(path)
            if stored.runs[0].start["uid"] != uid:
                # Another scan has taken this one's name.
                return
            ended = stored.runs[-1].stop is not None
        if ended and count != np.count_nonzero(stored.array(RUN)[()]):
            # The last readings came between the count and the stop document.
            continue
        silent = time.monotonic() - changed_at > SILENCE + scan.exposure
        idle = ended or silent

        index = _latest(runs)
        frame = index // scan.schedule.per_frame
        finished = ended and complete
        if solved != (count, finished) and (idle or time.monotonic() >= next_solve):
            began = clock()
            growing.update(stored, frame, finished)
            cost = clock() - began
            solved = (count, finished)
            next_solve = time.monotonic() + cost / SOLVING_SHARE
            # Solving has its own share, so it is not charged to drawing.
            drawing_since += cost

        state = _state(ended, complete, silent)
        showing = (count, solved, state, len(stored.runs))
        if showing != shown:
            shown = showing
            signal, mask, recent = _measured(stored, index)
            yield Snapshot(
                title=f"{state}: {count:,} of {len(scan):,} exposures with {scan.label}",
                progress=count / len(scan),
                pattern=scan.patterns([index]).frames()[0] / scan.encoding.top,
                signal=signal,
                recent=recent,
                image=growing.image,
                provisional=growing.provisional,
                obstacle=growing.obstacle,
                notes=(f"exposure {index:,}", where(stored, frame, mask), growing.note),
                settled=len(stored.runs) if idle else 0,
            )
        if finished:
            return

        spent = clock() - drawing_since
        drawing_since = clock()
        least_rest = IDLE_REST if idle else SHORTEST_REST
        time.sleep(max(least_rest, spent / DRAWING_SHARE))
