"""A bucket that serves a recorded scan's readings."""

from typing import Any, Protocol

import numpy as np

from ...masks import InputError, Scan
from ..core.bucket import Bucket
from ..core.modulator import Modulator
from .instruments import SimBucketSettings


class Recording(Protocol):
    """What `open_scan` returns."""

    scan: Scan

    def by_exposure(self) -> np.ndarray: ...


class ReplayBucket(Bucket[SimBucketSettings]):
    """Answers each exposure that `modulator` shows with the reading recorded for it.

    It refuses any scan but the recorded one. An exposure that was never measured reads NaN.
    """

    Settings = SimBucketSettings

    def __init__(self, recording: Recording, modulator: Modulator, **keywords: Any) -> None:
        super().__init__(clock=modulator.clock, **keywords)
        self._scan = recording.scan
        self._recorded = recording.by_exposure()
        self._modulator = modulator

    @property
    def _blocks(self) -> bool:
        return False

    @property
    def channel_count(self) -> int:
        return self._recorded.shape[1]

    def check_scan(self, scan: Scan, fly: bool) -> None:
        if scan != self._scan:
            raise InputError(
                f"this scan differs from the recorded one in: {', '.join(scan.differences(self._scan))}. "
                "A replay bucket has readings for the recorded scan alone."
            )

    def _shown(self) -> np.ndarray:
        block = self._modulator.block
        if block is None:
            raise InputError("the modulator is showing no exposure, so there is no reading to replay.")
        self.check_scan(block.scan, fly=False)
        return self._recorded[block.played]

    def _measure(self, exposure: float) -> np.ndarray:
        self.wait(exposure)
        return self._shown()

    def _arm(self, count: int, scan: Scan) -> None:
        self.check_scan(scan, fly=True)

    def _collect(self, count: int, scan: Scan) -> np.ndarray:
        return self._shown()
