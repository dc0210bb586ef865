"""What mirror-array drivers share: binary settings, times in whole microseconds, and a trigger input."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from ...masks import InputError, Scan
from ...masks.settings import Positive
from ..core.modulator_settings import ModulatorSettings

POLL = 0.001
"""Seconds between questions to a controller that is playing. A choice."""
HELD_US = 1000
"""The period at which a held pattern repeats. A choice, well above either controller's shortest."""


class DmdSettings(ModulatorSettings):
    bits: int = Field(default=1, ge=1, le=1)
    """Always 1. Grey comes from bit planes or from the share of lit mirrors; see `grey`."""
    timeout: Positive = 5.0
    """Seconds to wait for the controller to answer, or to finish a block that is overdue."""
    trigger_in: Literal["rising", "falling"] | None = None
    """The edge on the trigger input that shows each pattern of a fly scan. By default there is none."""
    trigger_period: float | None = Field(default=None, gt=0, le=3600)
    """Seconds from one such trigger to the next. `trigger_in` needs it."""
    trigger_tolerance: float = Field(default=0.05, gt=0, lt=1)
    """The share by which a block's mean period may differ from `trigger_period`, or it is taken again."""

    @model_validator(mode="after")
    def _trigger_has_period(self) -> Self:
        if (self.trigger_in is None) != (self.trigger_period is None):
            raise ValueError(
                'trigger_in ("rising" or "falling") and trigger_period (seconds) go together. '
                "Give both, or neither."
            )
        return self

    @property
    def rearm_us(self) -> int:
        """What the controller needs between two triggers, besides the pattern's own time."""
        return 0

    @property
    def can_fly(self) -> bool:
        return True

    @property
    def settle_us(self) -> int:
        return _microseconds(self.settle)

    def period_us(self, scan: Scan) -> int:
        """How long a pattern must stay up."""
        return self.settle_us + _microseconds(scan.exposure)

    def period(self, scan: Scan) -> float:
        return self.trigger_period or self.period_us(scan) / 1e6

    def check(self, scan: Scan, fly: bool) -> None:
        super().check(scan, fly)
        if self.trigger_period is None:
            return
        if not fly:
            raise InputError(
                'trigger_in paces fly scans only, and this is a step scan. Use mode = "fly" with a detector '
                "that takes triggers, or leave out trigger_in and trigger_period."
            )
        needed = self.period_us(scan) + self.rearm_us
        between = round(self.trigger_period * 1e6, 3)
        if between < needed:
            raise InputError(
                f"triggers {between:g} µs apart come too fast: settle + exposure is "
                f"{self.period_us(scan)} µs, and the controller needs {self.rearm_us} µs more. "
                "Shorten them, or slow the triggers."
            )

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
