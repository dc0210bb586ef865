"""The keys, limits and timing that every modulator has."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...masks import InputError, Scan
from ...masks.settings import AsTuple, Seconds
from ...masks.video.footage import Framing
from .instrument import InstrumentSettings
from .layout import Layout

Pixel = Annotated[int, Field(ge=0, le=2**16)]
Pixels = Annotated[tuple[Pixel, Pixel], AsTuple]

# The side of the largest cell whose count of lit mirrors fits in a 16-bit grey level.
MAX_SHARE_CELL = 255


class ModulatorSettings(InstrumentSettings):
    """The keys of `[modulator]` that every driver takes, and the modulator's limits and timing."""

    bits: int = Field(default=8, ge=1, le=16)
    """Bits of grey in a pixel. A DMD has 1."""
    grey: Literal["planes", "share"] = "planes"
    """How a DMD shows grey: one exposure for each bit of the level, or a share of each cell's mirrors."""
    cell: int = Field(default=1, ge=1, le=4096)
    """The side of a cell, in the modulator's pixels."""
    origin: Pixels | None = None
    """[row, col] of the field's top left pixel. By default the field is centred."""
    resolution: Pixels | None = None
    """[rows, cols] of pixels that the modulator has."""
    flip_x: bool = False
    """Mirror the patterns left to right, to undo a mirror in the optics."""
    flip_y: bool = False
    """Mirror the patterns top to bottom."""
    settle: Seconds = 0.0
    """Seconds between showing a pattern and reading it."""

    @model_validator(mode="after")
    def _share_is_binary(self) -> Self:
        if self.grey == "share" and (self.bits != 1 or not 2 <= self.cell <= MAX_SHARE_CELL):
            raise ValueError(f'grey = "share" needs bits = 1 and a cell of 2 to {MAX_SHARE_CELL} pixels.')
        return self

    @property
    def levels(self) -> int:
        """The grey levels that a cell can show."""
        if self.grey == "share":
            return self.cell**2 + 1
        return 2**self.bits

    @property
    def plate(self) -> bool:
        """Whether the mask is a fabricated plate, which shows its own tiles and cannot go dark."""
        return False

    @property
    def order(self) -> str:
        """The order of exposures that suits the modulator."""
        return "tile" if self.plate else "position"

    @property
    def replays(self) -> bool:
        """Whether a block stays in the instrument, so that one with the same patterns needs no upload."""
        return False

    def replaying(self) -> "ModulatorSettings | None":
        """Settings that `replays`, for showing one frame again and again, if the instrument can."""
        return None

    def layout(self, field: tuple[int, int]) -> Layout:
        """Where a field of (rows, cols) cells lies among the pixels."""
        size = np.multiply(field, self.cell)
        resolution = self.resolution
        if resolution is None:
            # With no size given, the modulator is taken to end where the field does.
            resolution = tuple((size + (self.origin or 0)).tolist())
        origin = self.origin
        if origin is None:
            margin = np.maximum(resolution - size, 0)
            origin = tuple((margin // 2).tolist())
        return Layout(field, self.cell, origin, resolution, share=self.grey == "share")

    def check(self, scan: Scan, fly: bool) -> None:
        self.layout(scan.field)
        if scan.encoding.name == "signed":
            raise InputError('encoding = "signed" is for imported readings; light cannot be negative.')
        if scan.levels != self.levels:
            raise InputError(
                f"the scan is made for {scan.levels} grey levels, but the modulator has {self.levels}. "
                f"Make the scan with levels={self.levels}."
            )

    def change_time(self, scan: Scan, index: np.ndarray) -> float:
        """The total seconds to step to each of these exposures from the one before, less settling."""
        return 0.0

    def period(self, scan: Scan) -> float:
        """The seconds from one pattern to the next in a fly scan."""
        return self.settle + scan.exposure

    def framing(self, scan: Scan) -> Framing | None:
        """How a fly scan's patterns are packed into frames, if they travel as video."""
        return None
