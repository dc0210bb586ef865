"""The DLPC900's settings, its limits, and the time that its uploads take."""

import math
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ...masks import InputError, Patterns, Scan
from ..core.instrument import Address
from ..core.layout import Layout
from ..core.modulator import Pixels
from . import dlpc900_codec as codec
from .base import DmdSettings
from .dlpc900_image import PLANES, images


class Model(NamedTuple):
    name: str
    resolution: tuple[int, int]


# From TI's programmer's guide, DLPU018.
DLP6500 = Model("DLP6500", (1080, 1920))
DLP9000 = Model("DLP9000", (1600, 2560))
MODELS = {1: DLP6500, 2: DLP9000}
"""By the answer to `codec.DMD_TYPE`."""
ENTRIES = 400
"""The length of the pattern table."""
SHORTEST_US = 105
"""The shortest exposure of a binary pattern."""
LONGEST_US = 2**24 - 1
"""An exposure is sent in three bytes."""
PULSE_US = 20
"""The width of the trigger pulse."""
LATEST_US = 20_000
"""The longest delay of either edge of that pulse."""

# These serve only to estimate durations.
REPORT_SECONDS = 0.001
"""USB 1.1 carries one report a millisecond."""
REPORTS_PER_COMMAND = 2
"""The command and its reply."""
COMMANDS_PER_BLOCK = 8
"""Roughly the commands that a block takes besides its patterns' entries and images."""
COMMANDS_PER_IMAGE = 2
"""One announces the image, and one asks whether it was taken."""
SAMPLES = 7
"""The images that are encoded to find their mean size. A choice."""
GOLDEN = (5**0.5 - 1) / 2
"""Steps of this share of a scan spread evenly, and do not keep time with its rows."""


class Dlpc900Settings(DmdSettings):
    resolution: Pixels | None = (1080, 1920)
    """[1080, 1920] for a DLP6500, or [1600, 2560] for a DLP9000."""
    usb_path: Address | None = None
    """Which board, if there are several. The error that asks for it lists their paths."""
    retries: int = Field(default=2, ge=0, le=100)
    """How often a command is sent again after a garbled reply."""

    @model_validator(mode="after")
    def _known_dmd(self) -> Self:
        if self.resolution not in [model.resolution for model in MODELS.values()]:
            raise ValueError("resolution must be [1080, 1920] (DLP6500) or [1600, 2560] (DLP9000).")
        return self

    @property
    def controllers(self) -> int:
        """A DLP9000 has one controller for each half of its mirrors."""
        if self.resolution == DLP9000.resolution:
            return 2
        return 1

    def images(self, patterns: Patterns) -> list[list[bytes]]:
        return images(patterns, self.layout(patterns.field), self.controllers)

    def check(self, scan: Scan, fly: bool) -> None:
        super().check(scan, fly)
        if not fly:
            return
        self.check_period(scan, SHORTEST_US, LONGEST_US)
        latest_rise = LATEST_US - PULSE_US
        if self.settle_us > latest_rise:
            raise InputError(
                f"the trigger can be delayed by at most {latest_rise / 1e6} s, but settle is "
                f'{self.settle}. Shorten it, or use mode = "step".'
            )

    def max_block(self, scan: Scan) -> int:
        # The last entry is the dark one that ends the block.
        return ENTRIES - 1

    def transfer_time(self, scan: Scan, count: int) -> float:
        layout = self.layout(scan.field)
        full_images, planes_left = divmod(count, PLANES)
        # Even with no planes left there is a last image, for the dark entry.
        reports = _image_reports(scan, layout, self.controllers, max(planes_left, 1))
        if full_images:
            reports += full_images * _image_reports(scan, layout, self.controllers, PLANES)
        reports += REPORTS_PER_COMMAND * (count + COMMANDS_PER_BLOCK)
        return reports * REPORT_SECONDS

    def change_time(self, scan: Scan, index: np.ndarray) -> float:
        return len(index) * self.transfer_time(scan, 1)


@lru_cache(maxsize=8)
def _image_reports(scan: Scan, layout: Layout, controllers: int, planes: int) -> float:
    """The mean number of USB reports for an image, from samples spread through the scan."""
    shares = (np.arange(1, SAMPLES + 1) * GOLDEN) % 1
    reports = 0
    for start in (shares * len(scan)).astype(int):
        patterns = scan.patterns((start + np.arange(planes)) % len(scan))
        for image in images(patterns, layout, controllers)[0]:
            size = len(image) * (codec.PIECE + codec.PIECE_OVERHEAD) / codec.PIECE
            reports += math.ceil(size / codec.REPORT) + COMMANDS_PER_IMAGE * REPORTS_PER_COMMAND
    return reports / SAMPLES
