"""The keys of a ViALUX DMD, with its limits and its timing."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ....masks import InputError, Scan
from ....masks.settings import Positive
from ...core.instrument import DEFAULT_MAX_BLOCK
from ...core.modulator_settings import Pixels
from ..base import HELD_US, DmdSettings
from . import strips
from .codec import ROWS, bytes_per_row
from .queue import FEWEST_SEQUENCES

LONGEST_US = 10_000_000
"""The longest picture time, as ALP4lib documents it."""
MARGIN_US = 3
"""A picture must outlast its delays by more than 2 µs, according to one lab's driver."""
# The values below are choices.
BLOCK_BYTES = 2**27
"""Bounds the computer's memory that a packed block takes."""
REPLAYED_BYTES = 2**30
"""The same for a block that is packed only once."""
SET_UP_SECONDS = 0.005
"""Allowed for the calls round an upload, in estimates of duration."""


class Alp4Settings(DmdSettings):
    resolution: Pixels | None = (768, 1024)
    """[rows, cols] of the DMD. It is compared with what the controller reports."""
    version: Literal["4.1", "4.2", "4.3", "4.4", "5.0", "5.1"] = "4.3"
    """Which installed ALP library to load."""
    library: str | None = None
    """The full path of the library, if it is not where ViALUX installs it."""
    serial: int = Field(default=0, ge=0, lt=2**31)
    """The controller's serial number. 0 takes the first that is free."""
    memory: int = Field(default=4096, ge=1)
    """The binary pictures that a block may take up in the controller."""
    min_period: Positive = 44e-6
    """The shortest time per picture, in seconds. The controller's own limit is checked as well."""
    usb_rate: Positive = 40e6
    """Bytes of packed pictures uploaded per second. It serves only to estimate durations."""
    scroll: bool = False
    """Upload one strip for each column and tile, and let the controller move the mask. Fly scans only."""

    @model_validator(mode="after")
    def _picture_fits(self) -> Self:
        if not self.resolution or not 0 < self.picture_bytes <= BLOCK_BYTES:
            raise ValueError("resolution must be the DMD's [rows, cols], such as [768, 1024].")
        return self

    @property
    def order(self) -> str:
        if not self.scroll:
            return super().order
        # A strip moves up the DMD.
        return "column-down" if self.flip_y else "column-up"

    @property
    def packed(self) -> bool:
        """Whether a byte holds eight mirrors, or one."""
        return self.resolution in ROWS

    @property
    def picture_bytes(self) -> int:
        assert self.resolution
        return self.resolution[0] * bytes_per_row(self.resolution)

    @property
    def rearm_us(self) -> int:
        return MARGIN_US

    def replaying(self) -> "Alp4Settings":
        return _Replaying.parse(dict(self) | {"scroll": False}, "[modulator]")

    def check(self, scan: Scan, fly: bool) -> None:
        super().check(scan, fly)
        if fly:
            shortest = max(round(self.min_period * 1e6), self.settle_us + MARGIN_US)
            self.check_period(scan, shortest, LONGEST_US)
        if self.scroll:
            self._check_scroll(scan, fly)

    def _check_scroll(self, scan: Scan, fly: bool) -> None:
        if not fly:
            raise InputError(
                'scrolling is for fly scans only, and this is a step scan. Use mode = "fly" with a detector '
                "that takes triggers, or leave out scroll = true."
            )
        if self.version == "4.1":
            raise InputError("scrolling came with ALP-4.2, but version is 4.1. Leave out scroll = true.")
        layout = self.layout(scan.field)
        strips.check_scrolls(scan, layout)
        # One more picture is for a held pattern.
        needed = FEWEST_SEQUENCES * strips.sequence_pictures(scan, layout) + 1
        if self.memory < needed:
            raise InputError(f"scrolling needs room for {needed} pictures. Set memory = {needed} or more.")

    def max_block(self, scan: Scan) -> int:
        pictures = BLOCK_BYTES // self.picture_bytes
        if not self.scroll:
            return min(self.memory, pictures)
        # Strips pass through the memory, but a block that USB holds up should take no longer than any other.
        each = strips.pictures_per_exposure(scan, self.layout(scan.field))
        return min(DEFAULT_MAX_BLOCK, int(pictures / each))

    @property
    def _picture_seconds(self) -> float:
        sent = self.picture_bytes if self.packed else self.picture_bytes / 8
        return sent / self.usb_rate

    def transfer_time(self, scan: Scan, count: int) -> float:
        """With `scroll`, only the time for which uploads hold the frames up."""
        if not self.scroll:
            return SET_UP_SECONDS + count * self._picture_seconds
        layout = self.layout(scan.field)
        frames = min(count, scan.shape[1])
        one_strip = int(strips.pictures_for(frames, layout)) * self._picture_seconds
        uploads = count * strips.pictures_per_exposure(scan, layout) * self._picture_seconds
        if count % scan.shape[1]:
            # The strip at which a block ends is uploaded again for the next.
            uploads += one_strip
        if self.trigger_in:
            return SET_UP_SECONDS + uploads
        # Nothing plays during the first upload, and nothing is uploaded while the last strip plays.
        return SET_UP_SECONDS + max(one_strip, uploads - (count - frames) * self.period(scan))

    def change_time(self, scan: Scan, index: np.ndarray) -> float:
        return len(index) * (SET_UP_SECONDS + self._picture_seconds + HELD_US / 1e6)


class _Replaying(Alp4Settings):
    @property
    def replays(self) -> bool:
        return True

    def max_block(self, scan: Scan) -> int:
        return min(self.memory, REPLAYED_BYTES // self.picture_bytes)
