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
from ..storage.layout import RUN
from ..storage.reader import StoredScan, open_scan

DRAWING_SHARE, SOLVING_SHARE = 0.04, 0.03
SHORTEST_REST, IDLE_REST = 0.1, 1.0
SILENCE = 60.0
"""Seconds without a reading, beyond one exposure, after which a scan may have been killed."""
RECENT = 400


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
        self.readings, self._first = CorrectedReadings(stored), frame - frame % scan.repeats
        self.scan = scan.changed(series=None, repeats=frame - self._first + 1)
        self.shape = (*self.scan.shape, 1)

    def __getitem__(self, frame: int) -> np.ndarray:
        return self.readings[self._first + frame].sum(axis=-1, keepdims=True)


def _where(stored: StoredScan, frame: int) -> str:
    scan, parts = stored.scan, []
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
            image = reconstruct(point.scan, point, response=point.readings.response).image
    except (ValueError, ArithmeticError, MemoryError) as error:
        return None, str(error)
    return (image, _where(stored, frame)) if np.isfinite(image).any() else (None, "too few readings so far")


def _measured(stored: StoredScan, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The signal of the frame that holds exposure `index`, and the readings that lead up to it."""
    scan = stored.scan
    frame, within = divmod(index, scan.schedule.per_frame)
    readings = stored.frame(frame)[0].sum(axis=1)
    readings[~np.isfinite(readings)] = np.nan
    placed = readings[scan.schedule.signal_index(0)]
    signal = placed @ scan.encoding.weights
    # In tile order, no position has all its exposures until the last pass.
    signal = signal if np.isfinite(signal).any() else placed[..., 0]
    return signal, readings[max(0, within + 1 - RECENT) : within + 1]


def follow(path: Path, clock: Callable[[], float] = time.thread_time) -> Iterator[Snapshot]:
    """A snapshot whenever the file has changed, until the scan is complete or the file is gone.

    `clock` counts the processor time of this loop and of whatever draws the snapshots. Reading and solving
    rest apart, so that a slow solve leaves the pattern and the signal moving between its turns.
    """
    stored, shown, count, changed = open_scan(path), None, -1, 0.0
    scan = stored.scan
    image, note, solved, next_solve, mark = None, "", -1, 0.0, math.inf
    while path.exists():
        runs = stored.array(RUN)[()]
        if count != (count := int(np.count_nonzero(runs))):
            changed, quiet = time.monotonic(), shown is None or count == len(scan)
        else:
            quiet = True
        # Only a scan that has gone quiet can have ended, and opening one with a large stack is slow.
        stored = open_scan(path) if quiet else stored
        ended = quiet and stored.runs[-1].stop is not None
        if ended and count != np.count_nonzero(stored.array(RUN)[()]):
            continue
        silent = time.monotonic() - changed > SILENCE + scan.exposure
        complete = count == len(scan)
        index = len(runs) - 1 - int(runs[::-1].argmax()) if count and not complete else max(count - 1, 0)
        frame = index // scan.schedule.per_frame
        if solved != count and (ended or silent or time.monotonic() >= next_solve):
            began = clock()
            fresh = _solved(stored, frame)
            # The last point of a series stays up until the next has something to show.
            image, note = fresh if fresh[0] is not None or image is None else (image, note)
            cost = clock() - began
            solved, next_solve, mark = count, time.monotonic() + cost / SOLVING_SHARE, mark + cost
        state = "no new readings" if silent else "running"
        state = ("finished" if complete else "stopped") if ended else state
        if shown != (shown := (count, solved, state, len(stored.runs))):
            yield Snapshot(
                f"{state.capitalize()}: {count:,} of {len(scan):,} exposures with {scan.label}",
                count / len(scan),
                scan.patterns([index]).frames()[0] / scan.encoding.top,
                *_measured(stored, index),
                image,
                (f"exposure {index:,}", _where(stored, frame), note),
                len(stored.runs) if ended or silent else 0,
            )
        if ended and complete:
            return
        spent, mark = clock() - mark, clock()
        time.sleep(max(IDLE_REST if ended or silent else SHORTEST_REST, spent / DRAWING_SHARE))
