"""The simulated bench: one object, one source, and whatever the modulator is showing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from ...masks import Block, InputError, Patterns, Response, Scan, Series
from ...masks.io.arrays import check_numbers, unit_scale
from ..core.clock import Clock, VirtualClock
from ..core.layout import Layout
from ..core.modulator import Modulator
from ..core.modulator_settings import ModulatorSettings
from .detail import field_means, mirrored_outwards, on_fine_grid, with_margin
from .optics import Scene, flipped
from .plates.holder import PlateHolder
from .sensor import Sensor
from .settings import BenchSettings
from .volume import line_integrals
from .zoom import Zoom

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
        self.exposure = 0.001
        """The seconds that a detector integrates for, unless it has its own idea."""
        self.plate = PlateHolder(self.settings, self._light)
        """Where a fabricated plate is rehearsed, with its flaws and its motion."""
        self.place(image)
        self.detail: np.ndarray | None = None
        """The whole of `beam`, margin included, in pixels of any size. See `refine`."""
        self.volume: np.ndarray | None = None
        """An absorbing sample (rows, depth, cols). The object is then the beam that falls on it."""
        self.beam = self.image
        self.full_scale = float(np.abs(self.scene.total).max()) or 1.0
        """The ideal reading of the fully lit object."""
        self.bucket = Sensor(self, sees_object=True)
        self.reference = Sensor(self, sees_object=False)
        self._modulator = ModulatorSettings()
        self.plate.align(self._modulator, self._optics_flips)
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
        self.plate.place(values, self.scene.total)
        self._zoom: Zoom | None = None

    def refine(self, detail: ArrayLike | None) -> None:
        """Give a flawed or moving plate the whole object: the field and its `margin`, in pixels of any size.

        Its mean in each cell of the field must be the bench's image. Without it the object is even within
        each cell, and is continued into the margin by mirroring.
        """
        if detail is None:
            return
        values = unit_scale(check_numbers(np.asarray(detail), "the object's detail"))
        fits = values.ndim == self.beam.ndim and values.shape[2:] == self.beam.shape[2:]
        if not (fits and np.allclose(field_means(values, self.field, self.settings), self.beam)):
            raise InputError(
                "the object's detail must cover the field and its margin, and its mean in each cell of the "
                "field must be the bench's image."
            )
        if self.settings.photon_rate and values.min() < 0:
            raise InputError("shot noise needs an object with no negative values.")
        self.detail = values
        self.place(self.beam)
        self.plate.whole = np.atleast_3d(values)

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
        if self.settings.plate_flaws or self.detail is not None:
            # The volume ends with the field, and the beam does not.
            passed = with_margin(np.atleast_3d(transmission), self.settings, constant_values=1)
            if self.detail is None:
                beam = mirrored_outwards(self.beam, self.settings)
            else:
                beam = np.atleast_3d(self.detail)
            fine_beam = on_fine_grid(beam, self.field, self.settings)
            self.plate.whole = fine_beam * on_fine_grid(passed, self.field, self.settings)

    @property
    def scan(self) -> Scan | None:
        """The scan in hand, from which an emulated stage takes the tiles of its plate."""
        return self.plate.scan

    @scan.setter
    def scan(self, scan: Scan | None) -> None:
        self.plate.scan = scan

    @property
    def layout(self) -> Layout:
        """Where the optics put the object among the modulator's pixels."""
        return self._modulator.layout(self.field)

    def align(self, modulator: Modulator, shadow: bool = False) -> None:
        """Line the optics up with a modulator, and learn from it which exposure is which.

        A real modulator cannot light the bench, so with `shadow` the bench is shown what it is shown.
        """
        self._modulator = modulator.settings
        self.plate.align(modulator.settings, self._optics_flips)
        modulator.on_block.append(self._cue)
        if shadow:
            modulator.on_show.append(self.show)

    def zoom(self, layout: Layout) -> None:
        """Leave the optics as they are, and take patterns for this part of the field as well."""
        self._zoom = Zoom(flipped(self.scene.values, self._optics_flips), self.layout, layout)

    def takes(self, field: tuple[int, int]) -> bool:
        """Whether patterns on a field of this size can be shown."""
        return field == self.field or (self._zoom is not None and field == self._zoom.field)

    def _cue(self, block: Block) -> None:
        """Note which exposures come next."""
        self._index = block.played
        self._last = max(1, len(block.scan) - 1)
        self.plate.mount(block.scan)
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
        if not self.takes(patterns.field):
            raise InputError(f"the patterns cover {patterns.field} cells, but the object has {self.field}.")
        if self._zoom and patterns.field != self.field:
            return self._zoom.sums(patterns, self._light)
        if mounted := self.plate.mounted:
            unflipped = patterns.flipped(self._modulator.flip_y, self._modulator.flip_x)
            if np.array_equal(unflipped.tiles, mounted.plate.levels):
                return self.plate.light_behind(unflipped, self._exposures(len(patterns)))
        return self.scene.sums(patterns.flipped(*self._optics_flips), self._light)

    @property
    def _optics_flips(self) -> tuple[bool, bool]:
        flip_y = self.settings.flip_y
        if flip_y is None:
            flip_y = self._modulator.flip_y
        flip_x = self.settings.flip_x
        if flip_x is None:
            flip_x = self._modulator.flip_x
        return flip_y, flip_x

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
        self._change(self._passed(patterns)[0])

    def _change(self, passed: np.ndarray) -> None:
        self.plate.path = None
        self._before = self._now
        self._now = passed
        self._since = self.clock.now()

    def dark(self) -> None:
        """Turn every cell off."""
        self.show(Patterns.uniform(self.field, 0, 1))

    def play(self, patterns: Patterns | Sequence[Patterns], delay: float, exposure: float) -> None:
        """Show patterns in turn, triggering `delay` seconds into each, and end dark. No time passes here."""
        parts = [patterns] if isinstance(patterns, Patterns) else patterns
        passed = np.concatenate([self._passed(part) for part in parts])
        before = np.concatenate([self._now[np.newaxis], passed[:-1]])
        index = self._exposures(len(passed))
        light = self._settled(before, passed, delay, exposure)
        self._trigger(light, index, exposure)
        self._now = passed[-1]
        self.dark()

    def _trigger(self, light: np.ndarray, index: np.ndarray, exposure: float) -> None:
        """Give both sensors a burst of exposures, in which the object passes `light` (count, channels)."""
        self.bucket.trigger(light * self._source(index), index, exposure)
        self.reference.trigger(self._source(index), index, exposure)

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

    def light(
        self, sees_object: bool, exposure: float, window: tuple[float, float] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For sensors: the mean light from now on, with shape (1, channels), and the exposure's index.

        A moving plate is seen during `window`, in seconds from now. By default that is the exposure.
        """
        index = self._exposures(1)
        if not sees_object:
            return self._source(index), index
        if path := self.plate.path:
            ends = path(self.clock.now() + np.array(window or (0, exposure)))
            if mounted := self.plate.mounted:
                ends = ends + mounted.carriage.jitter(index)
            light = self.plate.light_along(*ends) * self.shutter_open
            return light * self._source(index), index
        delay = self.clock.now() - self._since + _CLOCK_RESOLUTION
        light = self._settled(self._before, self._now, delay, exposure)
        return light * self._source(index), index
