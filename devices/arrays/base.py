"""A detector that exposes a frame of pixels, which its driver turns into channels."""

from typing import TypeVar

import numpy as np
from pydantic import Field

from ...masks import InstrumentError, Scan
from ...masks.settings import Positive
from ..core.bucket import Bucket, BucketSettings
from ..core.instrument import placeholder
from ..core.library import library_faults

# The fraction by which a detector's exposure may differ from the one asked for. A choice.
EXPOSURE_TOLERANCE = 0.01
# A frame that arrives within this share of its exposure began before it was asked for. A choice, which
# leaves room for an adapter's coarse timer.
TOO_SOON = 0.8
# Waiting out one exposure takes the rest of the frame in hand, and the whole of the next.
LEAST_DISCARDED = 2


class ArraySettings(BucketSettings):
    discard: int = Field(default=0, ge=0, le=1000)
    """For a detector that runs freely: the frames to throw away, at least, before each reading."""
    overload: Positive | None = None
    """A pixel with this many counts overloads its channel. The converter's top always does."""

    @property
    def unit(self) -> str:
        return "counts"

    def read_time(self, exposure: float) -> float:
        if not self.discard:
            return exposure
        return (max(self.discard, LEAST_DISCARDED) + 1) * exposure


ArraySettingsT = TypeVar("ArraySettingsT", bound=ArraySettings)


class ArrayBucket(Bucket[ArraySettingsT]):
    """Takes no frame that began before it was triggered.

    A driver supplies `_connect`, `_expose`, `_frame` and `_channels`.
    """

    Settings = ArraySettings
    _hooks = ("_connect", "_expose", "_frame", "_channels")
    _library = ""
    """The library's name, for messages."""
    _remedy = ""
    """What to try when connecting fails."""
    _planned: float | None = None
    """The exposure of the scan that was last checked."""
    _exposure: float | None = None
    """The exposure that the detector is known to hold."""

    @placeholder
    def _connect(self) -> str:
        """Connect, apply the settings and return the identity."""
        raise NotImplementedError

    @placeholder
    def _expose(self, exposure: float) -> None:
        """Set the exposure time, in seconds, or refuse it."""
        raise NotImplementedError

    @placeholder
    def _frame(self) -> np.ndarray:
        """The next frame, in raw counts."""
        raise NotImplementedError

    @placeholder
    def _channels(self, frame: np.ndarray) -> np.ndarray:
        """One value for each channel, which is infinity if any of its pixels is saturated."""
        raise NotImplementedError

    def _flush(self) -> None:
        """Empty the detector's store of frames, if it has one."""

    def _saturated(self, frame: np.ndarray, top: float) -> np.ndarray:
        return frame >= min(top, self.settings.overload or top)

    def check_scan(self, scan: Scan, fly: bool) -> None:
        super().check_scan(scan, fly)
        self._planned = scan.exposure

    def _open(self) -> str:
        self._exposure = None
        with library_faults(self._library, self._remedy):
            identity = self._connect()
            # An exposure that the detector cannot take is refused before the scan has a file.
            if self._planned:
                self._hold_exposure(self._planned)
        return identity

    def _hold_exposure(self, exposure: float) -> None:
        if exposure != self._exposure:
            self._exposure = None
            self._expose(exposure)
            self._exposure = exposure

    def _discard(self, until: float) -> None:
        """Throw frames away. One that ends after `until` began after the trigger."""
        discarded = 0
        while discarded < self.settings.discard or self.clock.now() < until:
            self._frame()
            self.wait(0)
            discarded += 1

    def _light_window(self, began: float, exposure: float) -> tuple[float, float]:
        if not self.settings.discard:
            return super()._light_window(began, exposure)
        ended = self.clock.now()
        return ended - exposure, ended

    def _measure(self, exposure: float) -> np.ndarray:
        with library_faults(self._library):
            self._hold_exposure(exposure)
            self._flush()
            began = self.clock.now()
            if self.settings.discard:
                self._discard(until=began + exposure * (1 + EXPOSURE_TOLERANCE))
            self.wait(0)
            frame = self._frame()
        took = self.clock.now() - began
        if took < TOO_SOON * exposure:
            raise InstrumentError(
                f"a frame of {exposure:g} s arrived after {took:.2g} s, so it began before its pattern was "
                "shown. The detector runs freely: set discard = 2, or make it expose on request."
            )
        return self._channels(frame)
