"""The settings of a National Instruments card, and the exposures that they allow."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ...masks import InputError, Scan
from ...masks.settings import AsTuple, Positive
from ..core.bucket import BucketSettings
from ..core.instrument import Address

Terminal = Annotated[str, Field(pattern=r"^[\w/-]+$", max_length=255)]
Counter = Annotated[str, Field(pattern=r"^ctr\d+$")]
Input = Annotated[str, Field(pattern=r"^ai\d+$")]

LONGEST_GATE = 40.0
"""Seconds. A 32-bit counter at 100 MHz lasts 42.9 s."""
# The values below are choices.
SHORTEST_GATE = 1e-5
"""Seconds: ten times the margin that the driver takes off each gate."""
MAX_VALUES = 2**22
"""Samples fetched at once, over all channels. It bounds the memory that a block takes."""
MAX_READINGS = 2**14
"""Readings in a block, as for an instrument with no limit of its own."""
MIN_SAMPLES = 2
"""Samples in the shortest reading."""
RAIL = 0.999
"""The share of the range at which a sample counts as clipped. An input beyond the range gives no error."""
ROUNDING = 1e-6
"""Samples added before rounding down, so that a product such as 28.999999999999996 counts as 29."""
QUIET = 0.25
"""Seconds without a sample after which a block's missing readings are taken as lost."""
DELIVERY_TIME = 0.01
"""Seconds allowed for the last samples to get from the card to the computer."""


class NiDaqSettings(BucketSettings):
    device: Annotated[Address, Field(pattern=r"^[\w-]+$", max_length=255)] = "Dev1"
    """The card's name in NI MAX."""
    channels: Annotated[tuple[Input, ...], AsTuple] = Field(default=("ai0",), min_length=1, max_length=256)
    """The analog inputs. Each is one channel of the bucket."""
    range: float = Field(default=10.0, gt=0, le=1000)
    """The input spans plus and minus this many volts."""
    wiring: Literal["default", "diff", "rse", "nrse", "pseudo_diff"] = "default"
    """How the analog inputs are grounded."""
    rate: float = Field(default=100e3, ge=1, le=1e9)
    """Samples a second on each analog input."""
    max_rate: Positive = 250e3
    """Samples a second that the card takes over all inputs together, from its data sheet."""
    pulses: Terminal | None = None
    """The terminal of a photon counter, such as "PFI8". Setting it replaces the analog inputs."""
    counter: Counter = "ctr0"
    """The counter that counts pulses."""
    gate_counter: Counter = "ctr1"
    """The counter that times the exposure."""
    max_count_rate: Positive = 10e6
    """Pulses a second at which the photon counter is overloaded."""
    trigger: Terminal | None = None
    """The terminal that takes the modulator's trigger, such as "PFI0". Fly scans need it."""
    edge: Literal["rising", "falling"] = "rising"
    """The edge of the trigger that starts a reading."""
    timeout: float = Field(default=2.0, gt=0, le=3600)
    """Seconds to wait for samples once the exposure is over."""

    @model_validator(mode="after")
    def _fits_the_card(self) -> Self:
        if len(set(self.channels)) < len(self.channels):
            raise ValueError("channels names an input twice.")
        if self.pulses and self.channels != ("ai0",):
            raise ValueError("a detector counts pulses or reads analog channels. Remove one of the two keys.")
        if self.pulses and self.counter == self.gate_counter:
            raise ValueError("counter and gate_counter must be two different counters.")
        if self.pulses and self.trigger and self.path(self.pulses).lower() == self.path(self.trigger).lower():
            raise ValueError("pulses and trigger must be two different terminals.")
        if not self.pulses and self.rate * len(self.channels) > self.max_rate:
            raise ValueError(
                f"{len(self.channels)} channels at rate = {self.rate:g} pass max_rate = {self.max_rate:g}. "
                f"Use rate = {self.max_rate // len(self.channels):g}, or raise max_rate for a faster card."
            )
        return self

    @property
    def can_fly(self) -> bool:
        return self.trigger is not None

    @property
    def channel_count(self) -> int:
        return len(self.channels)

    @property
    def unit(self) -> str:
        return "1/s" if self.pulses else "V"

    @property
    def full_scale(self) -> float:
        if self.pulses:
            return self.max_count_rate
        return RAIL * self.range

    def path(self, terminal: str) -> str:
        """A terminal's full name, such as "/Dev1/PFI0"."""
        if terminal.startswith("/"):
            return terminal
        return f"/{self.device}/{terminal}"

    def samples(self, exposure: float, fly: bool, rate: float | None = None) -> int:
        """The samples in one reading of each channel. Refuses an exposure that the card cannot time."""
        if self.pulses:
            if not SHORTEST_GATE <= exposure <= LONGEST_GATE:
                raise InputError(
                    f"counting needs an exposure of {SHORTEST_GATE:g} to {LONGEST_GATE:g} s, "
                    f"not {exposure:g}. For more light, use repeats."
                )
            return 1
        rate = rate or self.rate
        # A trigger during a burst is dropped, so in a fly scan a burst ends one sample early.
        spare = 1 if fly else 0
        count = math.floor(exposure * rate + ROUNDING) - spare
        if count < MIN_SAMPLES:
            raise InputError(
                f"an exposure of {exposure:g} s is too short at {rate:g} samples a second. "
                f"Use at least {(MIN_SAMPLES + spare) / rate:g} s, or raise rate."
            )
        if count * self.channel_count > MAX_VALUES:
            raise InputError(
                f"an exposure of {exposure:g} s takes more than {MAX_VALUES:,} samples. Lower rate."
            )
        return count

    def check(self, scan: Scan, fly: bool) -> None:
        self.samples(scan.exposure, fly)

    def max_block(self, scan: Scan) -> int:
        values_per_reading = self.samples(scan.exposure, fly=True) * self.channel_count
        return min(MAX_READINGS, MAX_VALUES // values_per_reading)

    def transfer_time(self, scan: Scan, count: int) -> float:
        return min(scan.exposure, QUIET) + DELIVERY_TIME
