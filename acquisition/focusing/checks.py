"""Whether a preview's readings can be trusted, asked often enough to tell and too seldom to slow it."""

import time

import numpy as np

from ...analysis.diagnosis.lag import evident_lags
from ...analysis.diagnosis.redundancy import Redundancy, brightness
from ...analysis.reconstruction import check_fit
from ...masks import Scan
from ...masks.errors import held_notices
from ..session.rig import Rig

CHECKING_SHARE = 0.1
"""The most of the time that goes on checks. A choice. Sound frames are quick to check, but naming the cause
of a misfit can take as long as several frames."""
_OUT_OF_STEP = (
    "The readings are out of step with their patterns, so the image is wrong. Run huffghost calibrate, or "
    "set lag in [detector]."
)
_MAY_CLIP = "The detector's range is not known, so it may instead be clipping the brightest patterns."


class Checks:
    """The checks on the frames of one scan. `warning` is what the last found."""

    def __init__(self, rig: Rig, scan: Scan) -> None:
        self._rig = rig
        self._scan = scan
        self._due: float | None = None
        self.is_out_of_step = False
        self.warning: str | None = None

    def look_at(self, readings: np.ndarray) -> None:
        """Check a frame of corrected readings (exposure, channel), if it is time to."""
        now = self._rig.modulator.clock.now()
        is_first = self._due is None
        # The solve has already warned of any gaps.
        if self.is_out_of_step or now < (self._due or now) or not np.isfinite(readings).all():
            return
        began = time.thread_time()
        with held_notices():
            # A lag does not come and go, so the first frame decides.
            if is_first and evident_lags(Redundancy(self._scan), brightness(readings)):
                self.is_out_of_step = True
                self.warning = _OUT_OF_STEP
            else:
                self.warning = self._misfit(readings)
        self._due = now + (time.thread_time() - began) / CHECKING_SHARE

    def _misfit(self, readings: np.ndarray) -> str | None:
        summed = readings.sum(axis=1, keepdims=True)[self._scan.schedule.signal_index()]
        warning = check_fit(self._scan, summed, None, [0]).warning
        if warning and self._rig.bucket.full_scale is None:
            return f"{warning} {_MAY_CLIP}"
        return warning
