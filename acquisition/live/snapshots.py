"""Following a scan file as it grows, within a small share of one core."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...analysis import reconstruct
from ...masks.errors import held_notices
from ..images.corrections import CorrectedReadings
from ..images.stored import StoredScan, open_scan
from ..storage.layout import RUN

# Shares of one core, chosen so that watching does not slow the scan. benchmarks/live.py measures the cost.
DRAWING_SHARE = 0.04
SOLVING_SHARE = 0.03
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

    `settled` is the number of runs if no more readings are expected for now, and otherwise 0.
    """

    title: str
    progress: float
    pattern: np.ndarray
    signal: np.ndarray
    recent: np.ndarray
    image: np.ndarray | None
    notes: tuple[str, str, str]
    settled: int


class _Point:
    """The corrected frames of one point of a series up to `frame`, summed over the channels."""

    def __init__(self, stored: StoredScan, frame: int) -> None:
        scan = stored.scan
        self.readings = CorrectedReadings(stored)
        self._first = frame - frame % scan.repeats
        self.scan = scan.changed(series=None, repeats=frame - self._first + 1)
        self.shape = (*self.scan.shape, 1)

    def __getitem__(self, frame: int) -> np.ndarray:
        return self.readings[self._first + frame].sum(axis=-1, keepdims=True)


def _where(stored: StoredScan, frame: int, mask: int | None = None) -> str:
    scan = stored.scan
    parts = []
    if mask is not None and scan.basis.count > 1:
        parts.append(f"mask {mask + 1} of {scan.basis.count}")
    point, repeat = divmod(frame, scan.repeats)
    if scan.series:
        parts.append(f"{scan.series.name} = {scan.series.positions[point]:g} {scan.series.unit}".strip())
    if scan.repeats > 1:
        parts.append(f"repeat {repeat + 1} of {scan.repeats}")
    if stored.channels > 1:
        parts.append(f"sum of {stored.channels} channels")
    return ", ".join(parts)


def _solved(stored: StoredScan, frame: int) -> tuple[np.ndarray | None, str]:
    """The image so far and a note on it, or why there is none."""
    try:
        # Every solve of an unfinished scan would warn of missing readings.
        with held_notices():
            point = _Point(stored, frame)
            image = reconstruct(point.scan, point, response=point.readings.response, check=False).image
    except (ValueError, ArithmeticError, MemoryError) as error:
        return None, str(error)
    if not np.isfinite(image).any():
        return None, "too few readings so far"
    return image, _where(stored, frame)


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
    shown = None
    count = -1
    changed_at = 0.0
    image = None
    note = ""
    solved_count = -1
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
            ended = stored.runs[-1].stop is not None
        if ended and count != np.count_nonzero(stored.array(RUN)[()]):
            # The last readings came between the count and the stop document.
            continue
        silent = time.monotonic() - changed_at > SILENCE + scan.exposure
        idle = ended or silent

        index = _latest(runs)
        frame = index // scan.schedule.per_frame
        if solved_count != count and (idle or time.monotonic() >= next_solve):
            began = clock()
            new_image, new_note = _solved(stored, frame)
            # The last point of a series stays up until the next has something to show.
            if new_image is not None or image is None:
                image = new_image
                note = new_note
            cost = clock() - began
            solved_count = count
            next_solve = time.monotonic() + cost / SOLVING_SHARE
            # Solving has its own share, so it is not charged to drawing.
            drawing_since += cost

        state = _state(ended, complete, silent)
        showing = (count, solved_count, state, len(stored.runs))
        if showing != shown:
            shown = showing
            signal, mask, recent = _measured(stored, index)
            yield Snapshot(
                title=f"{state}: {count:,} of {len(scan):,} exposures with {scan.label}",
                progress=count / len(scan),
                pattern=scan.patterns([index]).frames()[0] / scan.encoding.top,
                signal=signal,
                recent=recent,
                image=image,
                notes=(f"exposure {index:,}", _where(stored, frame, mask), note),
                settled=len(stored.runs) if idle else 0,
            )
        if ended and complete:
            return

        spent = clock() - drawing_since
        drawing_since = clock()
        least_rest = IDLE_REST if idle else SHORTEST_REST
        time.sleep(max(least_rest, spent / DRAWING_SHARE))
