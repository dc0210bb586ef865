"""A scan file's readings, with their corrections and the repairs that were asked for."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...analysis.diagnosis.clipping import clipping_level
from ...analysis.diagnosis.drift import Drift, find_drift
from ...analysis.diagnosis.dropouts import dropouts
from ...analysis.diagnosis.lag import MAX_LAG, find_lag, shifted
from ...analysis.diagnosis.redundancy import Redundancy, brightness
from ...analysis.readings import corrections
from ...masks import InputError, Response, Scan
from ...masks.errors import log
from ..experiments.calibration import Calibration
from ..storage.layout import readable_path
from ..storage.reader import ScanFile

SAMPLED_READINGS = 2**22
SAMPLED_FRAMES = 32
"""A check reads no more than these, which keeps it to seconds however long the scan is."""
DRIFT_STEPS = 4
"""Gauss-Newton steps for a drift that is to be removed. A warning needs only one."""


@dataclass(frozen=True)
class Repairs:
    """The keywords of `StoredScan.reconstruct` that act on the readings."""

    raw: bool = False
    lag: int | str = 0
    correct_drift: bool = False
    drop_bad: bool = False
    swap_signs: bool = False


def other_sign(scan: Scan) -> np.ndarray:
    """For each place on the exposure axis, that of the same mask and bit plane with the other sign."""
    signs = scan.encoding.signs
    planes = scan.encoding.exposures // signs
    places = np.arange(scan.shape[-1]).reshape(-1, signs, planes)
    return places[:, ::-1].ravel()


def stored_calibration(stored: ScanFile) -> Calibration | None:
    """The calibration that a scan was taken with, if it had one."""
    text = stored.attachment("calibration/text")
    if not text:
        return None
    return Calibration.from_text(text, "the scan's calibration")


class CorrectedReadings:
    """A scan's readings, frame by frame, less the dark level and over the source's brightness.

    A frame passes through `aligned`, `_steadied`, `_referenced` and `repaired`, in that order.
    """

    def __init__(self, stored: ScanFile, repairs: Repairs | None = None) -> None:
        repairs = repairs or Repairs()
        self.stored = stored
        self.scan = stored.scan
        self.shape = stored.readings.shape
        self._size = stored.scan.schedule.per_frame
        encoding = self.scan.encoding
        if repairs.swap_signs and encoding.signs != 2 and encoding.name != "signed":
            raise InputError("this scan has single exposures, so it has no signs to swap.")
        self.lag = self._chosen_lag(repairs.lag)
        self.repairs = replace(repairs, lag=self.lag)
        self._drifts: dict[int, Drift | None] = {}
        self._dropped: dict[int, int] = {}

    def _chosen_lag(self, lag: int | str) -> int:
        if lag == "auto":
            found = find_lag(self.scan, self.stretch(0, self._size + MAX_LAG))
            if found is None:
                raise InputError("the data cannot tell the lag. Give it as a number, or leave it out.")
            log.warning("The lag is %d.", found)
            return found
        most = self._size - 1
        if not re.fullmatch(r"[+-]?[0-9]{1,10}", str(lag)) or abs(int(lag)) > most:
            raise InputError(f"lag takes auto or a whole number from {-most} to {most}, not {lag!r}.")
        return int(lag)

    @cached_property
    def calibration(self) -> Calibration | None:
        if self.repairs.raw:
            return None
        return stored_calibration(self.stored)

    @property
    def response(self) -> Response | None:
        return self.calibration.response if self.calibration else None

    @cached_property
    def checks(self) -> Redundancy:
        return Redundancy(self.scan)

    def _source(self, frame: int) -> np.ndarray:
        """What the reference detector read in each exposure of a frame."""
        source = self.stored.array(readable_path(self.stored.runs[0].stream.reference or ""))
        return source[frame * self._size : (frame + 1) * self._size].ravel()

    @cached_property
    def source_level(self) -> float | None:
        """What the reference detector read at the start. Readings are scaled to that source."""
        if self.repairs.raw or not self.stored.runs[0].stream.reference:
            return None
        return corrections.starting_level(self._source(0))

    def stretch(self, start: int, count: int) -> np.ndarray:
        """Raw readings in the order taken, with NaN beyond the scan's ends."""
        first = max(0, start // self._size)
        last = min(self.shape[0] - 1, (start + count - 1) // self._size)
        frames = np.concatenate([self.stored.frame(frame)[0] for frame in range(first, last + 1)])
        if len(frames) == count and start % count == 0:
            return frames
        return shifted(frames, start - first * self._size, count)

    def aligned(self, frame: int) -> np.ndarray:
        """A frame (exposure, channel) with each reading at its own exposure, and none that is clipped."""
        readings = self.stretch(frame * self._size + self.lag, self._size)
        if self.repairs.swap_signs and self.scan.encoding.signs == 2:
            index = self.scan.schedule.signal_index(0)
            readings[index] = readings[index[..., other_sign(self.scan)]]
        elif self.repairs.swap_signs:
            readings = -readings
        self._dropped[frame] = 0
        if self.repairs.drop_bad:
            for channel in readings.T:
                clipped = channel == clipping_level(channel)
                channel[clipped] = np.nan
                self._dropped[frame] += int(clipped.sum())
        return readings

    def _steadied(self, frame: int, quiet: bool) -> np.ndarray:
        """Less the dark level, and over the reference detector."""
        dark = np.zeros(1)
        if self.calibration:
            dark = np.array(self.calibration.dark[self.stored.chosen])
        readings = corrections.less_dark(self.scan, self.aligned(frame), dark)
        if self.source_level is None:
            return readings
        return corrections.divided(readings, self._source(frame) / (self.source_level or np.nan), quiet)

    def _referenced(self, frame: int, quiet: bool) -> np.ndarray:
        """Over the reference exposures too."""
        if self.repairs.raw:
            return self.aligned(frame)
        readings = self._steadied(frame, quiet)
        level = corrections.reference_exposures(self.scan, readings)
        if level is None:
            return readings
        # The object may change along a series, so each point has its own first reference exposure.
        first_frame = self._steadied(frame - frame % self.scan.repeats, quiet=True)
        first = corrections.reference_exposures(self.scan, first_frame)
        start = level[0] if first is None else first[0]
        return corrections.divided(readings, level / (start or np.nan), quiet)

    def sample(self, start: int, count: int) -> list[int]:
        """As many of these frames as are quick to check, with the first and the last."""
        affordable = SAMPLED_READINGS // (self._size * self.shape[-1])
        most = min(SAMPLED_FRAMES, max(2, affordable))
        return np.unique(np.linspace(start, start + count - 1, most).round()).astype(int).tolist()

    def _drift(self, point: int) -> Drift | None:
        if point not in self._drifts:
            repeats = self.scan.repeats
            frames = {}
            for number in self.sample(point * repeats, repeats):
                frame = brightness(self._referenced(number, quiet=True))
                frame[self.checks.index[dropouts(self.checks, frame)]] = np.nan
                frames[number] = frame
            self._drifts[point] = find_drift(self.checks, frames, DRIFT_STEPS)
        return self._drifts[point]

    def repaired(self, frame: int, quiet: bool = False) -> np.ndarray:
        """A frame (exposure, channel) with everything applied, in the order taken."""
        drift = None
        if self.repairs.correct_drift:
            drift = self._drift(frame // self.scan.repeats)
        readings = self._referenced(frame, quiet)
        if self.repairs.drop_bad:
            lost = self.checks.index[dropouts(self.checks, brightness(readings))]
            readings[lost] = np.nan
            self._dropped[frame] += lost.size * self.shape[-1]
        if drift is None or not drift.explains:
            return readings
        return corrections.divided(readings, drift(frame * self._size + np.arange(self._size)), quiet)

    def __getitem__(self, frame: int) -> np.ndarray:
        """A frame with shape (*positions, exposure, channel)."""
        no_repairs = self.repairs == Repairs(raw=self.repairs.raw)
        monitored = self.source_level is not None or len(self.scan.schedule.monitor_kinds) > 0
        if no_repairs and not monitored and not self.calibration:
            return self.stored.readings[frame]
        return self.repaired(frame)[self.scan.schedule.signal_index(0)]

    def report(self) -> None:
        """Say what the repairs that were asked for came to, once every frame has been read."""
        if self.repairs.drop_bad:
            log.warning("%s readings are left out as bad.", f"{sum(self._dropped.values()):,}")
        corrected = [drift.explains for drift in self._drifts.values() if drift is not None]
        where = ""
        if any(corrected):
            where = " in some images of the series"
        if not all(corrected):
            log.warning("No drift of the source explains these readings, so no drift is corrected%s.", where)
        if None in self._drifts.values():
            log.warning(
                "These readings do not show the source's level, so no drift is corrected%s. Pairs on "
                'pedestal = "field", repeats, reference_every and a reference detector all show it.',
                where,
            )


class SummedFrames:
    """Some `frames` of the corrected readings, by default all, as one channel."""

    def __init__(self, readings: CorrectedReadings, frames: slice = slice(None)) -> None:
        self._readings = readings
        self._frames = range(readings.shape[0])[frames]
        self.shape = (len(self._frames), *readings.shape[1:-1], 1)

    def __getitem__(self, frame: int) -> np.ndarray:
        return self._readings[self._frames[frame]].sum(axis=-1, keepdims=True)
