"""The simulated bench: one object, one source, and whatever the modulator is showing."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy.ndimage import gaussian_filter

from ...masks import Block, InputError, Patterns, Response, Scan, Series
from ...masks.io.arrays import check_numbers, unit_scale
from ...masks.settings import Positive, Seconds, Settings
from ..core.clock import Clock, VirtualClock
from ..core.layout import Layout
from ..core.modulator import Modulator, ModulatorSettings
from .optics import Scene
from .sensor import Sensor
from .volume import line_integrals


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


class Bench:
    """An object under a modulator, seen by a bucket. Keywords are the `[bench]` keys.

    `image` has shape (rows, cols) or (rows, cols, channels). An integer image is scaled by its type's
    maximum. An ideal reading is `sum(image * pattern)`, with the pattern running from 0 to 1.

    >>> bench = Bench(np.full((2, 3), 0.5))
    >>> bench.show(Patterns.uniform((2, 3), 255, 255))
    >>> bench.bucket.read().tolist()
    [3.0]
    """

    def __init__(self, image: ArrayLike, **flaws: Any) -> None:
        self.settings = BenchSettings.parse(flaws, "[bench]")
        self.clock = Clock() if self.settings.real_time else VirtualClock()
        self.shutter_open = True
        self.scan: Scan | None = None
        """The scan in hand, from which an emulated stage takes the tiles of its plate."""
        self.exposure = 0.001
        """The seconds that a detector integrates for, unless it has its own idea."""
        self.place(image)
        self.volume: np.ndarray | None = None
        """An absorbing sample (rows, depth, cols). The object is then the beam that falls on it."""
        self.beam = self.image
        self.full_scale = float(np.abs(self.scene.total).max()) or 1.0
        """The ideal reading of the fully lit object."""
        self.bucket, self.reference = Sensor(self, sees_object=True), Sensor(self, sees_object=False)
        self._modulator = ModulatorSettings()
        self._index, self._last = np.full(1, -1), 1
        self._before = self._now = self.scene.total * self._light(np.zeros(1))
        self._since = -np.inf

    def place(self, image: ArrayLike) -> None:
        """Put an object on the bench."""
        values = unit_scale(check_numbers(np.asarray(image), "the object"))
        if values.ndim not in (2, 3) or not np.isfinite(values).all():
            raise InputError(
                f"the object must be finite, with 2 or 3 axes; this one has shape {values.shape}."
            )
        if self.settings.photon_rate and values.min() < 0:
            raise InputError("shot noise needs an object with no negative values.")
        self.image, self.field = values, (values.shape[0], values.shape[1])
        # Blurring the object once is the same as blurring every pattern.
        blur = (self.settings.blur, self.settings.blur, 0)
        self.scene = Scene(gaussian_filter(np.atleast_3d(values), blur, mode="constant"))

    def turn(self, angle: float, unit: str = "deg") -> None:
        """Turn the volume about the vertical. With no volume, nothing changes."""
        if self.volume is not None:
            passed = np.exp(-line_integrals(self.volume, np.radians(Series("", (angle,), unit).degrees[0])))
            self.place((self.beam.T * passed.T).T)

    @property
    def layout(self) -> Layout:
        """Where the optics put the object among the modulator's pixels."""
        return self._modulator.layout(self.field)

    def align(self, modulator: Modulator, shadow: bool = False) -> None:
        """Line the optics up with a modulator, and learn from it which exposure is which.

        A real modulator cannot light the bench, so with `shadow` the bench is shown what it is shown.
        """
        self._modulator = modulator.settings
        modulator.on_block.append(self._cue)
        if shadow:
            modulator.on_show.append(self.show)

    def _cue(self, block: Block) -> None:
        self._index, self._last = block.played, max(1, len(block.scan) - 1)
        self.scan, self.exposure = block.scan, block.scan.exposure
        self.bucket.restart()
        self.reference.restart()

    def _light(self, pattern: np.ndarray) -> np.ndarray:
        flaws = self.settings
        if flaws.gamma != 1 and self._modulator.grey != "share":
            pattern = pattern**flaws.gamma
        return pattern + (1 - pattern) / flaws.contrast if flaws.contrast else pattern

    def response(self, top: int) -> Response:
        """The true light at each grey level from 0 to `top`."""
        pattern = np.arange(top + 1) / top
        return Response(tuple(pattern.tolist()), tuple(self._light(pattern).tolist()))

    def _passed(self, patterns: Patterns) -> np.ndarray:
        if patterns.field != self.field:
            raise InputError(f"the patterns cover {patterns.field} cells, but the object has {self.field}.")
        flip_y, flip_x = self.settings.flip_y, self.settings.flip_x
        flip_y = self._modulator.flip_y if flip_y is None else flip_y
        flip_x = self._modulator.flip_x if flip_x is None else flip_x
        return self.scene.sums(patterns.flipped(flip_y, flip_x), self._light)

    def from_pixels(self, frames: np.ndarray, top: int) -> Patterns:
        """For emulators: whole frames (count, rows, cols) of levels up to `top`, cell by cell."""
        layout, (rows, cols) = self.layout, self.field
        window, cell = frames[:, *layout.window], layout.cell
        bands = window.reshape(len(frames), rows, cell, cols * cell).sum(axis=2, dtype=np.int64)
        return Patterns.from_frames(bands.reshape(len(frames), rows, cols, cell).sum(axis=3), top * cell**2)

    def show(self, patterns: Patterns) -> None:
        """Hold one pattern from now on."""
        self._before, self._now, self._since = self._now, self._passed(patterns)[0], self.clock.now()

    def dark(self) -> None:
        self.show(Patterns.uniform(self.field, 0, 1))

    def play(self, patterns: Patterns, delay: float, exposure: float) -> None:
        """Show patterns in turn, triggering `delay` seconds into each, and end dark. No time passes here."""
        passed = self._passed(patterns)
        before = np.concatenate([self._now[np.newaxis], passed[:-1]])
        index = self._index if len(self._index) == len(patterns) else np.full(len(patterns), -1)
        light = self._settled(before, passed, delay, exposure)
        self.bucket.trigger(light * self._source(index), index, exposure)
        self.reference.trigger(self._source(index), index, exposure)
        self._now = passed[-1]
        self.dark()

    def _settled(self, before: np.ndarray, now: np.ndarray, delay: float, exposure: float) -> np.ndarray:
        """The mean light of an exposure. The old pattern fades as (1 - t / settling_time)²."""
        total = self.settings.settling_time
        if delay < total:
            start, end = 1 - delay / total, max(0.0, 1 - (delay + exposure) / total)
            now = now + (before - now) * (start**3 - end**3) * total / (3 * exposure)
        return now * self.shutter_open

    def _source(self, index: np.ndarray) -> np.ndarray:
        return (1 + self.settings.drift / self._last * np.maximum(index, 0))[:, np.newaxis]

    def light(self, sees_object: bool, exposure: float) -> tuple[np.ndarray, np.ndarray]:
        """For sensors: the mean light from now on, with shape (1, channels), and the exposure's index."""
        index = self._index if len(self._index) == 1 else np.full(1, -1)
        if not sees_object:
            return self._source(index), index
        # Times since the epoch are good to a microsecond only.
        delay = self.clock.now() - self._since + 1e-6
        return self._settled(self._before, self._now, delay, exposure) * self._source(index), index
