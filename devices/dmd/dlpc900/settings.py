"""The DLPC900's settings, its limits, and the time that its uploads take."""

import math
from functools import lru_cache
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ....masks import InputError, Patterns, Scan
from ....masks.video.footage import Framing
from ....masks.video.markers import MARKERS
from ...core.instrument import Address
from ...core.layout import Layout
from ...core.modulator_settings import Pixels
from ...display.screen import RATE_TOLERANCE, Corner, Monitor
from ..base import DmdSettings
from . import codec
from .image import PLANES, images


class Model(NamedTuple):
    name: str
    resolution: tuple[int, int]
    controllers: int
    """A large DMD has one for each half of its mirrors."""
    blocks: int
    """The bands of rows that can be loaded apart."""
    shortest_us: int
    """The shortest exposure of a binary pattern."""


# From TI's programmer's guide, DLPU018, and the DMDs' data sheets.
MODELS = {
    1: Model("DLP6500", (1080, 1920), controllers=1, blocks=15, shortest_us=105),
    2: Model("DLP9000", (1600, 2560), controllers=2, blocks=16, shortest_us=105),
    3: Model("DLP670S", (1600, 2716), controllers=2, blocks=16, shortest_us=100),
    4: Model("DLP500YX", (1200, 2048), controllers=2, blocks=12, shortest_us=62),
    5: Model("DLP5500", (768, 1024), controllers=1, blocks=16, shortest_us=94),
}
"""By the answer to `codec.DMD_TYPE`."""
ENTRIES = 400
"""The length of the pattern table."""
CLEAR_US = 105
"""The black that ends a pattern whose successor waits for a trigger. It may be taken from the exposure."""
INPUT_DELAY_US = 105
"""From an edge on trigger input 1 to its pattern. This is the controller's default."""
LONGEST_US = 2**24 - 1
"""An exposure is sent in three bytes."""
PULSE_OUTPUT = 2
"""Trigger output 2 pulses for each pattern. Output 1 would stay high, since there is no dark time."""
PULSE_US = 20
"""The width of the trigger pulse."""
LATEST_US = 20_000
"""The longest delay of either edge of that pulse."""

MODE_SECONDS = 0.5
"""Allowed for the change to video pattern mode, which takes about 0.3 s by the guide."""
SPARE_US = 300
"""Left free at the end of a frame, or the sequencer may abort. A choice: TI gives no margin."""
FASTEST_HDMI = 70
"""Frames a second. With standard blanking, more would pass the 175 MHz of one pixel to a clock."""
MARKER_PLANES = (1, 0, 8, 16)
"""The lowest bits, which are the first to suffer when a graphics card alters a value."""
PATTERN_PLANES = tuple(plane for plane in range(PLANES) if plane not in MARKER_PLANES)

# These serve only to estimate durations.
REPORT_SECONDS = 0.001
"""USB 1.1 carries one report a millisecond."""
REPORTS_PER_COMMAND = 2
"""The command and its reply."""
COMMANDS_PER_BLOCK = 8
"""Roughly the commands that a block takes besides its patterns' entries and images."""
COMMANDS_PER_REEL = 5
COMMANDS_PER_IMAGE = 2
"""One announces the image, and one asks whether it was taken."""
SAMPLES = 7
"""The images that are encoded to find their mean size. A choice."""
GOLDEN = (5**0.5 - 1) / 2
"""Steps of this share of a scan spread evenly, and do not keep time with its rows."""


class Dlpc900Settings(DmdSettings):
    resolution: Pixels | None = (1080, 1920)
    """[rows, cols] of the DMD: [1080, 1920] is a DLP6500. It is compared with what the controller reports."""
    usb_path: Address | None = None
    """Which board, if there are several. The error that asks for it lists their paths."""
    retries: int = Field(default=2, ge=0, le=100)
    """How often a command is sent again after a garbled reply."""
    idle_at_end: bool = False
    """End in idle mode, which TI recommends for the mirrors' life. It passes half the light."""
    source: Literal["usb", "video"] = "usb"
    """How a fly scan's patterns reach the board. Video is far faster, and the keys below are for it."""
    video_input: Literal["hdmi", "displayport"] = "hdmi"
    """The board's socket that the video cable is in."""
    monitor: Monitor | None = None
    """The board's screen, by name or number; 0 is the main screen. By default, the only other one."""
    corner: Corner | None = None
    """[row, col] on the desktop for a borderless window, where the board is part of one wide screen."""
    refresh_rate: float = Field(default=60.0, ge=20, le=120)
    """Frames a second."""
    latency: int = Field(default=4, ge=1, le=100)
    """The most frames that pass between the buffer swap and the mirrors."""
    marker_step: int = Field(default=1, ge=1, le=4096)
    """A frame's markers light one column of cells in this many. Raise it to spare the detector or object."""

    @model_validator(mode="after")
    def _known_dmd(self) -> Self:
        if self.resolution not in [model.resolution for model in MODELS.values()]:
            known = ", ".join(f"{list(model.resolution)} ({model.name})" for model in MODELS.values())
            raise ValueError(f"resolution must be one of {known}.")
        return self

    @model_validator(mode="after")
    def _video_is_possible(self) -> Self:
        if self.source != "video":
            return self
        if self.resolution != MODELS[1].resolution:
            raise ValueError('source = "video" is for the DLP6500 alone. Use source = "usb".')
        if self.trigger_in:
            raise ValueError('the frames set the pace of source = "video". Leave out trigger_in, or source.')
        if self.video_input == "hdmi" and self.refresh_rate > FASTEST_HDMI:
            raise ValueError(f'a refresh_rate over {FASTEST_HDMI} needs video_input = "displayport".')
        return self

    @property
    def dmd(self) -> Model:
        return next(model for model in MODELS.values() if model.resolution == self.resolution)

    @property
    def controllers(self) -> int:
        return self.dmd.controllers

    @property
    def padding_us(self) -> int:
        """Added to each pattern's time, so that clearing it cannot cut the exposure short."""
        return CLEAR_US if self.trigger_in else 0

    @property
    def rearm_us(self) -> int:
        return INPUT_DELAY_US + self.padding_us + CLEAR_US

    @property
    def pulse(self) -> codec.Command:
        """The command that makes the trigger come `settle` into each pattern."""
        return codec.trigger_out(PULSE_OUTPUT, self.settle_us, self.settle_us + PULSE_US)

    def framing(self, scan: Scan) -> Framing | None:
        if self.source != "video":
            return None
        room = math.floor(1e6 / self.refresh_rate) - SPARE_US - CLEAR_US
        period = self.period_us(scan)
        count = room // period - MARKERS
        if count < 1:
            raise InputError(
                f"settle + exposure is {period} µs, but a frame at {self.refresh_rate:g} Hz must hold a "
                f"pattern and {MARKERS} markers, of at most {room // (MARKERS + 1)} µs each. All planes fit "
                f'at {room // PLANES} µs. Shorten the exposure and raise repeats, or use source = "usb".'
            )
        return Framing(
            planes=PATTERN_PLANES[:count] + MARKER_PLANES,
            frame_time=1 / self.refresh_rate,
            latency=self.latency,
            marker_step=self.marker_step,
            start_time=MODE_SECONDS + self.latency / self.refresh_rate,
        )

    def longest_run(self, frames: int) -> float:
        """The seconds in which a table is sure to have waited for a frame's start and run so many times."""
        return (frames + 1) / (self.refresh_rate - RATE_TOLERANCE)

    def images(self, patterns: Patterns) -> list[list[bytes]]:
        return images(patterns, self.layout(patterns.field), self.controllers)

    def check(self, scan: Scan, fly: bool) -> None:
        super().check(scan, fly)
        if not fly and self.source == "video":
            raise InputError(
                'source = "video" is for fly scans, and this is a step scan. Use mode = "fly" with a '
                'detector that takes triggers, or source = "usb".'
            )
        if not fly:
            return
        # This refuses an exposure that is too long for a frame.
        self.framing(scan)
        self.check_period(scan, self.dmd.shortest_us, LONGEST_US - self.padding_us)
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
        if framing := self.framing(scan):
            # Frames travel while they play, so only the commands and the wait at the end count.
            frames = math.ceil(count / len(framing.planes))
            waiting = self.longest_run(frames) - frames * framing.frame_time
            return waiting + COMMANDS_PER_REEL * REPORTS_PER_COMMAND * REPORT_SECONDS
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
