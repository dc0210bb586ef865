"""A scan file's readings with their corrections and repairs, and what is still wrong with them."""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...analysis.diagnosis import findings
from ...analysis.diagnosis.drift import Drift, find_drift
from ...analysis.diagnosis.faults import clipping_level, dropouts
from ...analysis.diagnosis.lag import MAX_LAG, find_lag, shifted
from ...analysis.diagnosis.redundancy import Redundancy, brightness
from ...analysis.readings import corrections
from ...masks import InputError, ReadingStatus, Response
from ...masks.errors import log
from ..experiments.calibration import Calibration
from ..storage.layout import readable_path
from ..storage.reader import StoredScan

SAMPLED_READINGS = 2**22
SAMPLED_FRAMES = 32
DRIFT_STEPS = 4


class CorrectedReadings:
    """A scan's readings, frame by frame, less the dark level and over the source's brightness.

    The keywords are those of `StoredScan.reconstruct`.
    """

    def __init__(
        self,
        stored: StoredScan,
        raw: bool = False,
        lag: int | str = 0,
        correct_drift: bool = False,
        drop_bad: bool = False,
        swap_signs: bool = False,
    ) -> None:
        self._stored, self._scan, self.shape = stored, stored.scan, stored.readings.shape
        self._size = stored.scan.schedule.per_frame
        self._raw, self._correct_drift, self._drop_bad, self._swap = raw, correct_drift, drop_bad, swap_signs
        if swap_signs and self._scan.encoding.signs != 2 and self._scan.encoding.name != "signed":
            raise InputError("this scan has single exposures, so it has no signs to swap.")
        self.lag = self._chosen(lag)
        self._drifts: dict[int, Drift | None] = {}
        self._dropped: dict[int, int] = {}

    def _chosen(self, lag: int | str) -> int:
        if lag == "auto":
            found = find_lag(self._scan, self._stretch(0, self._size + MAX_LAG))
            if found is None:
                raise InputError("the data cannot tell the lag. Give it as a number, or leave it out.")
            log.warning("The lag is %d.", found)
            return found
        if not re.fullmatch(r"[+-]?[0-9]{1,10}", str(lag)) or abs(int(lag)) >= self._size:
            most = self._size - 1
            raise InputError(f"lag takes auto or a whole number from {-most} to {most}, not {lag!r}.")
        return int(lag)

    @cached_property
    def calibration(self) -> Calibration | None:
        text = None if self._raw else self._stored.attachment("calibration/text")
        return Calibration.from_text(text, "the scan's calibration") if text else None

    @property
    def response(self) -> Response | None:
        return self.calibration.response if self.calibration else None

    @cached_property
    def _checks(self) -> Redundancy:
        return Redundancy(self._scan)

    def _source(self, frame: int) -> np.ndarray:
        source = self._stored.array(readable_path(self._stored.runs[0].stream.reference or ""))
        return source[frame * self._size : (frame + 1) * self._size].ravel()

    @cached_property
    def source_level(self) -> float | None:
        """What the reference detector read at the start. Readings are scaled to that source."""
        used = not self._raw and self._stored.runs[0].stream.reference
        return corrections.starting_level(self._source(0)) if used else None

    def _stretch(self, start: int, count: int) -> np.ndarray:
        """Raw readings in the order taken, with NaN beyond the scan's ends."""
        first, last = max(0, start // self._size), min(self.shape[0] - 1, (start + count - 1) // self._size)
        frames = np.concatenate([self._stored.frame(frame)[0] for frame in range(first, last + 1)])
        return (
            frames
            if len(frames) == count and not start % count
            else shifted(frames, start - first * self._size, count)
        )

    def _aligned(self, frame: int) -> np.ndarray:
        """A frame (exposure, channel) with each reading at its own exposure, and none that is clipped."""
        readings = self._stretch(frame * self._size + self.lag, self._size)
        if self._swap and self._scan.encoding.signs == 2:
            index = self._checks.index
            readings[index] = readings[np.roll(index, index.shape[1] // 2, axis=1)]
        elif self._swap:
            readings = -readings
        self._dropped[frame] = 0
        for channel in readings.T if self._drop_bad else ():
            clipped = channel == clipping_level(channel)
            channel[clipped] = np.nan
            self._dropped[frame] += int(clipped.sum())
        return readings

    def _steadied(self, frame: int, quiet: bool) -> np.ndarray:
        dark = np.array(self.calibration.dark[self._stored.chosen] if self.calibration else [0.0])
        readings = corrections.less_dark(self._scan, self._aligned(frame), dark)
        if self.source_level is None:
            return readings
        return corrections.divided(readings, self._source(frame) / (self.source_level or np.nan), quiet)

    def _referenced(self, frame: int, quiet: bool) -> np.ndarray:
        if self._raw:
            return self._aligned(frame)
        scan, readings = self._scan, self._steadied(frame, quiet)
        if (level := corrections.reference_exposures(scan, readings)) is None:
            return readings
        # The object may change along a series, so each point has its own first reference exposure.
        first = corrections.reference_exposures(scan, self._steadied(frame - frame % scan.repeats, True))
        return corrections.divided(
            readings, level / ((level if first is None else first)[0] or np.nan), quiet
        )

    def _sample(self, start: int, count: int) -> list[int]:
        """As many of these frames as are quick to check, with the first and the last."""
        most = min(SAMPLED_FRAMES, max(2, SAMPLED_READINGS // (self._size * self.shape[-1])))
        return np.unique(np.linspace(start, start + count - 1, most).round()).astype(int).tolist()

    def _drift(self, point: int) -> Drift | None:
        if point not in self._drifts:
            repeats = self._scan.repeats
            frames = {
                k: brightness(self._referenced(k, True)) for k in self._sample(point * repeats, repeats)
            }
            for frame in frames.values():
                frame[self._checks.index[dropouts(self._checks, frame)]] = np.nan
            self._drifts[point] = find_drift(self._checks, frames, DRIFT_STEPS)
        return self._drifts[point]

    def _repaired(self, frame: int, quiet: bool = False) -> np.ndarray:
        drift = self._drift(frame // self._scan.repeats) if self._correct_drift else None
        readings = self._referenced(frame, quiet)
        if self._drop_bad:
            lost = self._checks.index[dropouts(self._checks, brightness(readings))]
            readings[lost] = np.nan
            self._dropped[frame] += lost.size * self.shape[-1]
        if drift is None:
            return readings
        return corrections.divided(readings, drift(frame * self._size + np.arange(self._size)), quiet)

    def __getitem__(self, frame: int) -> np.ndarray:
        repairs = self.lag or self._swap or self._drop_bad or self._correct_drift
        monitored = self.source_level is not None or len(self._scan.schedule.monitor_kinds)
        if not (repairs or monitored or self.calibration):
            return self._stored.readings[frame]
        return self._repaired(frame)[self._scan.schedule.signal_index(0)]

    def report(self) -> None:
        """Say what the repairs that were asked for came to, once every frame has been read."""
        if self._drop_bad:
            log.warning("%s readings are left out as bad.", f"{sum(self._dropped.values()):,}")
        if None in self._drifts.values():
            log.warning(
                "These readings do not show the source's level, so no drift is corrected%s. Pairs on "
                'pedestal = "field", repeats, reference_every and a reference detector all show it.',
                " in some images of the series" if any(self._drifts.values()) else "",
            )

    def _findings(self) -> Iterator[str]:
        scan, status = self._scan, self._stored.status
        overloads, reached = [], 1
        for frame in range(self.shape[0]):
            flags = status[frame].reshape(*self._checks.index.shape, -1)
            overloaded = (flags == ReadingStatus.OVERLOADED).any(axis=-1)
            overloads.append(np.sort(self._checks.index[overloaded]) + frame * self._size)
            reached = frame + 1 if flags.any() else reached
        yield from findings.overload_warnings(scan, np.concatenate(overloads))
        sample = self._sample(0, reached)
        clipping = (findings.clipping_warnings(scan, frame, self._aligned(frame)) for frame in sample)
        yield from next(filter(None, clipping), [])
        start = brightness(self._stretch(self.lag, self._size + MAX_LAG))
        if lag := findings.lag_warnings(self._checks, start, self.lag):
            # Readings out of step would fail every other check too.
            yield from lag
        else:
            frames = ((frame, brightness(self._repaired(frame, True))) for frame in sample)
            yield from findings.frame_warnings(self._checks, frames)

    def warnings(self) -> list[str]:
        """A sentence for each fault that these readings show. A check that breaks down says so instead."""
        found: list[str] = []
        try:
            with np.errstate(all="ignore"):
                found.extend(self._findings())
        except (ValueError, ArithmeticError, LookupError, MemoryError) as error:
            found.append(f"The readings could not be checked for faults: {error}")
        return found
