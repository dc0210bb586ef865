"""The keys of `[bench]`: the object, and the flaws of the source, the optics, a plate and the detector."""

from typing import Annotated, Literal

from pydantic import Field

from ...masks.settings import AsTuple, Positive, Seconds, Settings
from ..core.modulator_settings import ModulatorSettings

# The limits on a plate's flaws are choices. They catch a percentage, or a length in the stage's units.
Offset = Annotated[float, Field(ge=-100, le=100)]
Offsets = Annotated[tuple[Annotated[tuple[Offset, Offset], AsTuple], ...], AsTuple]

_PLATE_KEYS = (
    "margin",
    "cell_error",
    "leakage",
    "tile_offsets",
    "turn",
    "pitch",
    "beam_width",
    "backlash",
    "jitter",
    "encoder_noise",
)


class SimModulatorSettings(ModulatorSettings):
    @property
    def can_fly(self) -> bool:
        return True


class BenchSettings(Settings):
    object: str | None = None
    """An image or .npy file, or "empty". By default a resolution target, or empty if there is a `volume`."""
    volume: str | None = None
    """A .npy or TIFF stack (rows, depth, cols) of attenuation per cell, or "phantom". A series turns it."""
    read_noise: float = Field(default=0.0, ge=0)
    """Standard deviation of one reading. One fully lit, fully clear cell reads 1."""
    photon_rate: Positive | None = None
    """Photons a second for a reading of 1. Setting it switches on shot noise."""
    dark: float = 0.0
    """What the detector reads with no light."""
    saturation: Positive | None = None
    """The reading at which the detector overloads."""
    adc_bits: int | None = Field(default=None, ge=1, le=32)
    """Bits of the converter. Its range ends at `saturation`, or a quarter above the fully lit object."""
    contrast: float | None = Field(default=None, gt=1)
    """Light from a cell that is on, over that from one that is off."""
    gamma: float = Field(default=1.0, gt=0, le=10)
    """Light out = pattern ** gamma."""
    blur: float = Field(default=0.0, ge=0, le=100)
    """Standard deviation of the optics' Gaussian blur, in cells."""
    drift: float = Field(default=0.0, gt=-1)
    """Fractional change of the source, linear over the scan."""
    settling_time: Seconds = 0.0
    """Seconds that the light takes to follow a new pattern."""
    lag: int = Field(default=0, ge=0, le=64)
    """How many readings late the detector answers."""
    missed_triggers: float = Field(default=0.0, ge=0, le=1)
    """The chance that a trigger is lost."""
    extra_triggers: float = Field(default=0.0, ge=0, le=1)
    """The chance that a trigger counts twice."""
    dropped_frames: float = Field(default=0.0, ge=0, le=1)
    """The chance that a frame of video is never shown. This and the next four act with `--emulate`."""
    repeated_frames: float = Field(default=0.0, ge=0, le=1)
    """The chance that a frame of video is late, so that the one before is shown twice."""
    torn_frames: float = Field(default=0.0, ge=0, le=1)
    """The chance that the top rows of a frame of video are still those of the one before."""
    video_latency: int = Field(default=2, ge=1, le=100)
    """Frames between the computer's buffer swap and the mirrors."""
    video_fault: Literal["dithering", "limited_range", "rescaled_range", "swapped_channels"] | None = None
    """What the graphics card does to pixel values. A rescaled range is limited and then expanded again."""
    flip_x: bool | None = None
    """Whether the optics mirror left and right. By default they match the modulator's `flip_x`."""
    flip_y: bool | None = None
    """Whether the optics mirror top and bottom. By default they match the modulator's `flip_y`."""
    margin: int = Field(default=0, ge=0, le=4096)
    """Cells by which the object runs on past each side of the field, where a plate lights it too."""
    cell_error: float = Field(default=0.0, ge=0, le=0.5)
    """Standard deviation of each cell's transmission on a plate, as a share of a clear cell's."""
    leakage: float = Field(default=0.0, ge=0, lt=1)
    """The share of the light that opaque cells, and the plate round the tiles, pass."""
    tile_offsets: Offsets | None = None
    """For each tile, the [row, col] cells by which it lies below and to the right of its place."""
    turn: float = Field(default=0.0, ge=-45, le=45)
    """Degrees by which each tile is turned about its centre, anticlockwise in the image."""
    pitch: float = Field(default=1.0, ge=0.8, le=1.25)
    """The side of a tile's cells over the side that was meant, about the tile's centre."""
    beam_width: float | None = Field(default=None, ge=1)
    """Standard deviation, in cells, of a Gaussian beam that is centred on each tile and moves with it."""
    backlash: float = Field(default=0.0, ge=-100, le=100)
    """Cells of slack in a stage's screws. With a `sim` modulator, odd rows lie this far to the right."""
    jitter: float = Field(default=0.0, ge=0, le=10)
    """Standard deviation of a plate's position along each axis, in cells."""
    encoder_noise: float | None = Field(default=None, ge=0, le=10)
    """Standard deviation of a read-back, in cells. Setting it gives a `sim` modulator encoders."""
    oversample: int = Field(default=4, ge=1, le=32)
    """Pixels to a cell in the grid on which a flawed plate and its object are simulated."""
    real_time: bool = False
    """Take as long as a real scan. By default the simulation does not wait."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """Decides all noise, and the errors of a plate's cells."""

    @property
    def plate_flaws(self) -> list[str]:
        """The keys that are set, and that act on a plate alone."""
        fields = type(self).model_fields
        return [key for key in _PLATE_KEYS if getattr(self, key) != fields[key].default]
