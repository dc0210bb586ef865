"""What is still wrong with a scan file's readings, after their corrections and repairs."""

from collections.abc import Iterator

import numpy as np

from ...analysis.diagnosis import findings
from ...analysis.diagnosis.lag import MAX_LAG
from ...analysis.diagnosis.redundancy import brightness
from ...masks import ReadingStatus
from .corrections import CorrectedReadings


def _overloads(readings: CorrectedReadings) -> tuple[np.ndarray, int]:
    """The exposures that the detector flagged, and the number of frames that the scan has reached."""
    index = readings.checks.index
    overloads = []
    reached = 1
    for frame in range(readings.shape[0]):
        flags = readings.stored.status[frame].reshape(*index.shape, -1)
        overloaded = (flags == ReadingStatus.OVERLOADED).any(axis=-1)
        overloads.append(np.sort(index[overloaded]) + frame * readings.scan.schedule.per_frame)
        if flags.any():
            reached = frame + 1
    return np.concatenate(overloads), reached


def _findings(readings: CorrectedReadings) -> Iterator[str]:
    scan = readings.scan
    overloads, reached = _overloads(readings)
    yield from findings.overload_warnings(scan, overloads)

    sample = readings.sample(0, reached)
    for frame in sample:
        clipping = findings.clipping_warnings(scan, frame, readings.aligned(frame))
        yield from clipping
        if clipping:
            break

    start = brightness(readings.stretch(readings.lag, scan.schedule.per_frame + MAX_LAG))
    lag = findings.lag_warnings(readings.checks, start, readings.lag)
    yield from lag
    # Readings out of step would fail every other check too.
    if not lag:
        frames = ((frame, brightness(readings.repaired(frame, quiet=True))) for frame in sample)
        yield from findings.frame_warnings(readings.checks, frames)


def scan_warnings(readings: CorrectedReadings) -> list[str]:
    """A sentence for each fault that these readings show. A check that breaks down says so instead."""
    found: list[str] = []
    try:
        with np.errstate(all="ignore"):
            found.extend(_findings(readings))
    except (ValueError, ArithmeticError, LookupError, MemoryError) as error:
        found.append(f"The readings could not be checked for faults: {error}")
    return found
