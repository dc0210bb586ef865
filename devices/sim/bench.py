"""The simulated bench: one object, one source, and whatever the modulator is showing."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from ...masks import Block, InputError, Patterns, Response, Scan, Series
from ...masks.io.arrays import check_numbers, unit_scale
from ..core.clock import Clock, VirtualClock
from ..core.layout import Layout
from ..core.modulator import Modulator, ModulatorSettings
from .optics import Scene
from .sensor import Sensor
from .settings import BenchSettings
from .volume import line_integrals

# Seconds. Times since the epoch are good to about this only, and a pattern that has been up for exactly
# the settling time must count as settled.
_CLOCK_RESOLUTION = 1e-6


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
        self.bucket = Sensor(self, sees_object=True)
        self.reference = Sensor(self, sees_object=False)
        self._modulator = ModulatorSettings()
        self._index = np.full(1, -1)
        """The exposures in hand, on which noise and drift depend. -1 is a pattern outside any scan."""
        self._last = 1
        """The index of the scan's last exposure, at which the drift is complete."""
        self._now = self.scene.total * self._light(np.zeros(1))
        """The light that the object passes in each channel, once the present pattern has settled."""
        self._before = self._now
        """The same for the pattern before."""
        self._since = -np.inf
        """When the present pattern was shown."""

    def place(self, image: ArrayLike) -> None:
        """Put an object on the bench."""
        values = unit_scale(check_numbers(np.asarray(image), "the object"))
        if values.ndim not in (2, 3) or not np.isfinite(values).all():
            raise InputError(
                f"the object must be finite, with 2 or 3 axes; this one has shape {values.shape}."
            )
        if self.settings.photon_rate and values.min() < 0:
            raise InputError("shot noise needs an object with no negative values.")
        self.image = values
        self.field = (values.shape[0], values.shape[1])
        # Blurring the object once is the same as blurring every pattern.
        blur = (self.settings.blur, self.settings.blur, 0)
        self.scene = Scene(gaussian_filter(np.atleast_3d(values), blur, mode="constant"))

    def turn(self, angle: float, unit: str = "deg") -> None:
        """Turn the volume about the vertical. With no volume, nothing changes."""
        if self.volume is None:
            return
        degrees = Series("", (angle,), unit).degrees[0]
        # Beer and Lambert's law: transmission = exp(-attenuation summed along the beam).
        transmission = np.exp(-line_integrals(self.volume, np.radians(degrees)))
        if self.beam.ndim == 3:
            transmission = transmission[..., np.newaxis]
        self.place(self.beam * transmission)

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
        """Note which exposures come next."""
        self._index = block.played
        self._last = max(1, len(block.scan) - 1)
        self.scan = block.scan
        self.exposure = block.scan.exposure
        self.bucket.restart()
        self.reference.restart()

    def _light(self, pattern: np.ndarray) -> np.ndarray:
        """The light for levels from 0 to 1: p ** gamma, and 1 / contrast of what that holds back."""
        flaws = self.settings
        # A share of mirrors is linear, since each mirror is either on or off.
        if flaws.gamma != 1 and self._modulator.grey != "share":
            pattern = pattern**flaws.gamma
        if flaws.contrast:
            pattern = pattern + (1 - pattern) / flaws.contrast
        return pattern

    def response(self, top: int) -> Response:
        """The true light at each grey level from 0 to `top`."""
        pattern = np.arange(top + 1) / top
        return Response(tuple(pattern.tolist()), tuple(self._light(pattern).tolist()))

    def _passed(self, patterns: Patterns) -> np.ndarray:
        """The settled light behind the object for each pattern, with shape (count, channels)."""
        if patterns.field != self.field:
            raise InputError(f"the patterns cover {patterns.field} cells, but the object has {self.field}.")
        flip_y = self.settings.flip_y
        if flip_y is None:
            flip_y = self._modulator.flip_y
        flip_x = self.settings.flip_x
        if flip_x is None:
            flip_x = self._modulator.flip_x
        return self.scene.sums(patterns.flipped(flip_y, flip_x), self._light)

    def from_pixels(self, frames: np.ndarray, top: int) -> Patterns:
        """For emulators: whole frames (count, rows, cols) of levels up to `top`, cell by cell."""
        layout = self.layout
        rows, cols = self.field
        cell = layout.cell
        window = frames[:, *layout.window]
        # Summing whole rows of pixels first reads the memory in order.
        bands = window.reshape(len(frames), rows, cell, cols * cell).sum(axis=2, dtype=np.int64)
        cells = bands.reshape(len(frames), rows, cols, cell).sum(axis=3)
        return Patterns.from_frames(cells, top * cell**2)

    def show(self, patterns: Patterns) -> None:
        """Hold one pattern from now on."""
        passed = self._passed(patterns)[0]
        self._before = self._now
        self._now = passed
        self._since = self.clock.now()

    def dark(self) -> None:
        """Turn every cell off."""
        self.show(Patterns.uniform(self.field, 0, 1))

    def play(self, patterns: Patterns, delay: float, exposure: float) -> None:
        """Show patterns in turn, triggering `delay` seconds into each, and end dark. No time passes here."""
        passed = self._passed(patterns)
        before = np.concatenate([self._now[np.newaxis], passed[:-1]])
        index = self._exposures(len(patterns))
        light = self._settled(before, passed, delay, exposure)
        self.bucket.trigger(light * self._source(index), index, exposure)
        self.reference.trigger(self._source(index), index, exposure)
        self._now = passed[-1]
        self.dark()

    def _exposures(self, count: int) -> np.ndarray:
        """The indices of the next `count` patterns, or -1 where they are not the block in hand."""
        if len(self._index) == count:
            return self._index
        return np.full(count, -1)

    def _settled(self, before: np.ndarray, now: np.ndarray, delay: float, exposure: float) -> np.ndarray:
        """The mean light of an exposure that starts `delay` seconds after a change of pattern.

        The old pattern's share is u², where u = 1 - t / settling_time falls to 0. Its mean over the
        exposure is (u_start³ - u_end³) settling_time / (3 exposure).
        """
        total = self.settings.settling_time
        if delay < total:
            start = 1 - delay / total
            end = max(0.0, 1 - (delay + exposure) / total)
            now = now + (before - now) * (start**3 - end**3) * total / (3 * exposure)
        return now * self.shutter_open

    def _source(self, index: np.ndarray) -> np.ndarray:
        """The source's strength at each exposure, with shape (count, 1). It is 1 at the first."""
        strength = 1 + self.settings.drift / self._last * np.maximum(index, 0)
        return strength[:, np.newaxis]

    def light(self, sees_object: bool, exposure: float) -> tuple[np.ndarray, np.ndarray]:
        """For sensors: the mean light from now on, with shape (1, channels), and the exposure's index."""
        index = self._exposures(1)
        if not sees_object:
            return self._source(index), index
        delay = self.clock.now() - self._since + _CLOCK_RESOLUTION
        light = self._settled(self._before, self._now, delay, exposure)
        return light * self._source(index), index
