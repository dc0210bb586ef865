"""The image of a scan file that is still being written."""

import numpy as np

from ...analysis import reconstruct
from ...analysis.provisional import Provisional
from ...analysis.readings.signal import combine
from ...masks.errors import held_notices
from ..images.corrections import CorrectedReadings, SummedFrames
from ..images.plates import PlateChoice
from ..images.stored import StoredScan
from ..storage.layout import IMAGE, METHOD

TOO_EARLY = "No image yet: the readings so far would show only noise or ghosts."


def where(stored: StoredScan, frame: int, mask: int | None = None) -> str:
    """Words for the part of a scan that a panel shows."""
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


class _Point:
    """The corrected frames of one point of a series up to `frame`, summed over the channels."""

    def __init__(self, stored: StoredScan, frame: int) -> None:
        scan = stored.scan
        corrected = CorrectedReadings(stored)
        first = frame - frame % scan.repeats
        self.scan = scan.changed(series=None, repeats=frame - first + 1)
        self.readings = SummedFrames(corrected, slice(first, frame + 1))
        self.response = corrected.response

    def solved(self) -> np.ndarray:
        return reconstruct(self.scan, self.readings, response=self.response, check=False).image


def _final(stored: StoredScan) -> np.ndarray:
    """What `reconstruct` gives for the last point of a finished scan, summed over the channels."""
    if stored.array(METHOD)[0]:
        images = stored.array(IMAGE)
    elif PlateChoice().for_scan(stored):
        images = stored.reconstruct().image
    else:
        return _Point(stored, stored.scan.shape[0] - 1).solved()
    image = images[-1] if stored.scan.series else images[()]
    return image.reshape(*stored.scan.field, -1).sum(axis=-1)


class GrowingImage:
    """`image` is NaN where a cell has no value yet, and keeps every value while it is `provisional`.

    `note` says which part of the scan it shows, and `obstacle` why it could not be brought up to date.
    """

    def __init__(self, stored: StoredScan) -> None:
        self.image = np.full(stored.scan.field, np.nan)
        self.provisional = True
        self.note = ""
        self.obstacle = ""
        self._rough: Provisional | None = None
        self._point = 0

    def update(self, stored: StoredScan, frame: int, finished: bool) -> None:
        """Take in the readings up to those of `frame`."""
        self.obstacle = ""
        try:
            # Every solve of an unfinished scan would warn of missing readings.
            with held_notices():
                if finished:
                    self.image = _final(stored)
                    self.provisional = False
                    self.note = where(stored, frame)
                else:
                    self._grow(stored, frame)
        except (ValueError, ArithmeticError, MemoryError) as error:
            self.obstacle = f"The image cannot be made: {error}"
        if self.provisional and not self.obstacle and np.isnan(self.image).all():
            self.obstacle = TOO_EARLY

    def _grow(self, stored: StoredScan, frame: int) -> None:
        """A point of a series is drawn over the one before it."""
        repeats = stored.scan.repeats
        if frame // repeats > self._point:
            self._point = frame // repeats
            self._overlay(stored, self._point * repeats - 1)
        self._overlay(stored, frame)

    def _overlay(self, stored: StoredScan, frame: int) -> None:
        point = _Point(stored, frame)
        combined = next(combine(point.scan, point.readings, 0))
        if np.isfinite(combined.signal).all():
            image = point.solved()
        else:
            self._rough = self._rough or Provisional(stored.scan, point.response)
            image = self._rough.image(combined.exposures)
        known = np.isfinite(image)
        if not known.any():
            return
        self.note = where(stored, frame)
        if stored.scan.series and np.isfinite(self.image[~known]).any():
            self.note += ", over the point before"
        self.image = np.where(known, image, self.image)
