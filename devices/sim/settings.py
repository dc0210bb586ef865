"""The keys of `[bench]`: the object, and the flaws of the source, the optics and the detector."""

from pydantic import Field

from ...masks.settings import Positive, Seconds, Settings


class BenchSettings(Settings):
    object: str | None = None
    """An image or .npy file, or "empty". By default a resolution target, or empty if there is a `volume`."""
    volume: str | None = None
    """A .npy or TIFF stack (rows, depth, cols) of attenuation per cell, or "phantom". A series turns it."""
    read_noise: float = Field(default=0.0, ge=0)
    """Standard deviation of one reading."""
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
    flip_x: bool | None = None
    """Whether the optics mirror left and right. By default they match the modulator's `flip_x`."""
    flip_y: bool | None = None
    """Whether the optics mirror top and bottom. By default they match the modulator's `flip_y`."""
    real_time: bool = False
    """Really wait, where the default is a virtual clock."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """Decides all noise."""
