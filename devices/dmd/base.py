"""What mirror-array drivers share: binary settings, and times in whole microseconds."""

import math

from pydantic import Field

from ...masks import InputError, Scan
from ...masks.settings import Positive
from ..core.modulator import ModulatorSettings

POLL = 0.001
"""Seconds between questions to a controller that is playing. A choice."""
HELD_US = 1000
"""The period at which a held pattern repeats. A choice, well above either controller's shortest."""


class DmdSettings(ModulatorSettings):
    bits: int = Field(default=1, ge=1, le=1)
    """Always 1. Grey comes from bit planes or from the share of lit mirrors; see `grey`."""
    timeout: Positive = 5.0
    """Seconds to wait for the controller to answer, or to finish a block that is overdue."""

    @property
    def can_fly(self) -> bool:
        return True

    @property
    def settle_us(self) -> int:
        return _microseconds(self.settle)

    def period_us(self, scan: Scan) -> int:
        return self.settle_us + _microseconds(scan.exposure)

    def period(self, scan: Scan) -> float:
        return self.period_us(scan) / 1e6

    def check_period(self, scan: Scan, shortest: int, longest: int) -> None:
        """Refuse a time per pattern outside these limits, which are in microseconds."""
        period = self.period_us(scan)
        if shortest <= period <= longest:
            return
        remedy = 'Shorten it, or use mode = "step"'
        if period < shortest:
            remedy = "Lengthen the exposure"
        raise InputError(
            f"settle + exposure is {period} µs, but a pattern lasts from {shortest} to {longest} µs. "
            f"{remedy}."
        )


def _microseconds(seconds: float) -> int:
    """Rounded up, so that a pattern never ends before its exposure does."""
    # Rounding to a nanosecond first keeps floating-point error from adding a microsecond.
    return math.ceil(round(seconds * 1e6, 3))
