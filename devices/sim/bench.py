"""The simulated bench: one object, one source, and whatever the modulator is showing."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from ...masks import Block, InputError, Patterns, Response, Scan, Series
from ...masks.arguments import is_real
from ...masks.errors import log
from ...masks.io.arrays import check_numbers, unit_scale
from ..core.clock import Clock, VirtualClock
from ..core.layout import Layout
from ..core.modulator import Modulator, ModulatorSettings
from .detail import field_means, on_fine_grid, with_margin
from .optics import Scene
from .plates.carriage import Carriage, tile_places
from .plates.plate import MadePlate, Shadow, is_plate_scan
from .sensor import Sensor
from .settings import BenchSettings, SimModulatorSettings
from .volume import line_integrals
from .zoom import Zoom

# Seconds. Times since the epoch are good to about this only, and a pattern that has been up for exactly
# the settling time must count as settled.
_CLOCK_RESOLUTION = 1e-6


class Mounted(NamedTuple):
    """A plate with flaws, and what carries it."""

    plate: MadePlate
    carriage: Carriage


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
        self.mounted: Mounted | None = None
        """The flawed plate of the scan in hand, if it has one."""
        self._mounted_for: Scan | None = None
        self.path: Callable[[np.ndarray], np.ndarray] | None = None
        """While a plate moves: from times (count,) to the corners (count, 2) that `move_plate` would take."""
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
        self._whole: np.ndarray | None = None
        """The present object with its margin and its detail, where more is known than `image`."""
        self._shadow: Shadow | None = None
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
        self._whole = np.atleast_3d(values)

    def _extended(self, image: np.ndarray) -> np.ndarray:
        return with_margin(np.atleast_3d(image), self.settings, mode="symmetric")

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
            beam = self._extended(self.beam) if self.detail is None else np.atleast_3d(self.detail)
            self._whole = self._fine(beam) * self._fine(passed)

    def _fine(self, whole: np.ndarray) -> np.ndarray:
        return on_fine_grid(whole, self.field, self.settings)

    @property
    def layout(self) -> Layout:
        """Where the optics put the object among the modulator's pixels."""
        return self._modulator.layout(self.field)

    def align(self, modulator: Modulator, shadow: bool = False) -> None:
        """Line the optics up with a modulator, and learn from it which exposure is which.

        A real modulator cannot light the bench, so with `shadow` the bench is shown what it is shown.
        """
        self._modulator = modulator.settings
        self._mounted_for = None
        self._shadow = None
        modulator.on_block.append(self._cue)
        if shadow:
            modulator.on_show.append(self.show)

    def zoom(self, layout: Layout) -> None:
        """Leave the optics as they are, and take patterns for this part of the field as well."""
        mirrored = tuple(np.flatnonzero(self._optics_flips).tolist())
        self._zoom = Zoom(np.flip(self.scene.values, mirrored), self.layout, layout)

    def takes(self, field: tuple[int, int]) -> bool:
        """Whether patterns on a field of this size can be shown."""
        return field == self.field or (self._zoom is not None and field == self._zoom.field)

    def _cue(self, block: Block) -> None:
        """Note which exposures come next."""
        self._index = block.played
        self._last = max(1, len(block.scan) - 1)
        self.mount(block.scan)
        self.exposure = block.scan.exposure
        self.bucket.restart()
        self.reference.restart()

    def mount(self, scan: Scan) -> None:
        """Take a scan in hand, and make its plate if the bench has flaws of a plate."""
        if scan is not self.scan:
            self._shadow = None
        self.scan = scan
        flaws = self.settings
        if scan is self._mounted_for or not flaws.plate_flaws:
            return
        self.mounted = None
        self._shadow = None
        if self._has_plate(scan):
            self.mounted = Mounted(self._made(scan), Carriage(scan, flaws, self._modulator))
            # Working this out now refuses a grid that is too large before the scan starts.
            self._lit()
        else:
            log.warning(
                "[bench] %s: left out, since no plate shows %s here. That takes a stage or a sim modulator, "
                'and a mask with pedestal = "footprint" that does not wrap.',
                ", ".join(flaws.plate_flaws),
                scan.label,
            )
        self._mounted_for = scan

    def _has_plate(self, scan: Scan) -> bool:
        can_carry = self._modulator.plate or isinstance(self._modulator, SimModulatorSettings)
        return can_carry and is_plate_scan(scan) and scan.field == self.field

    def _made(self, scan: Scan) -> MadePlate:
        return MadePlate(scan, self.settings, self._light, tile_places(self._modulator, scan.shape[-1]))

    def _lit(self) -> Shadow:
        """The present object behind the mounted plate, or else behind a perfect one."""
        if self._shadow is None:
            assert self.scan
            plate = self.mounted.plate if self.mounted else self._made(self.scan)
            whole = self._extended(self.image) if self._whole is None else self._whole
            blur = self.settings.blur * self.settings.oversample
            fine = gaussian_filter(self._fine(whole), (blur, blur, 0), mode="constant")
            # A mirror in the optics that the modulator does not undo is the same as a mirrored object.
            mirrored = np.not_equal(self._optics_flips, self._modulator_flips)
            self._shadow = Shadow(plate, np.flip(fine, tuple(np.flatnonzero(mirrored).tolist())))
        return self._shadow

    def behind_plate(self, patterns: Patterns, index: np.ndarray) -> np.ndarray:
        """The light (count, channels) when the mounted plate is sent to these patterns of its scan."""
        assert self.mounted
        plate, carriage = self.mounted
        light = np.tile(self.scene.total * self._light(np.zeros(1)), (len(patterns), 1))
        lit = patterns.tile < plate.count
        corner = patterns.corner + carriage.errors(index)
        light[lit] = self._lit().sums(patterns.tile[lit], corner[lit])
        return light

    def behind_moving_plate(self, start: ArrayLike, end: ArrayLike, tile: ArrayLike = 0) -> np.ndarray:
        """The mean light (count, channels) while a tile moves evenly from each `start` to its `end`.

        Those have shape (count, 2): the true (row, col) of the tile's top left cell, in cells and as the
        image has them, like the corner of `move_plate`. `tile` is its number on the exposure axis, or one
        for each path. A stage's other tiles move with it, so an emulator may always follow tile 0.

        The plate is that of the scan in hand (see `mount`), with its flaws if it has any, and the object has
        its `detail`. The caller adds backlash and jitter to the path, and the source's drift and the
        detector's noise to the light.
        """
        if self.scan is None or not self._has_plate(self.scan):
            raise InputError(
                "there is no plate to move. That takes a stage or a sim modulator, and a scan of a "
                'mask with pedestal = "footprint" that does not wrap.'
            )
        start = np.asarray(start, float).reshape(-1, 2)
        end = np.asarray(end, float).reshape(-1, 2)
        return self._lit().along(np.broadcast_to(np.asarray(tile), len(start)), start, end)

    def move_plate(self, corner: np.ndarray) -> None:
        """For emulators: the mounted plate's first tile now has its top left cell at this (row, col)."""
        self._change(self._lit().sums(np.zeros(1, int), corner[np.newaxis])[0])

    @property
    def exposure_index(self) -> np.ndarray:
        """For emulators: the index of a step scan's present exposure, or -1, with shape (1,)."""
        return self._exposures(1)

    def photograph(self, pixels: float = 8, noise: float = 0.01, mirror: bool = False) -> np.ndarray:
        """A camera's picture (rows, cols) of the light behind the whole plate, with no object in the way.

        It has `pixels` to a cell, and clear cells in the beam's centre read 1. `noise` is the standard
        deviation of a pixel, and `mirror` swaps left and right. The plate is that of the scan in hand.
        """
        if not (is_real(pixels) and 0 < pixels < np.inf):
            raise InputError(f"pixels must be a number above 0, not {pixels!r}.")
        if not (is_real(noise) and 0 <= noise < np.inf):
            raise InputError(f"noise must be a number of 0 or more, not {noise!r}.")
        if self.scan is None or not self._has_plate(self.scan):
            raise InputError(
                "there is no plate to photograph. That takes a stage or a sim modulator, and a scan of a "
                'mask with pedestal = "footprint" that does not wrap.'
            )
        picture = self._made(self.scan).picture(pixels)
        # The tiles are made mirrored for a modulator that flips.
        picture = np.flip(picture, tuple(np.flatnonzero(self._modulator_flips).tolist()))
        if mirror:
            picture = picture[:, ::-1]
        return picture + noise * np.random.default_rng(self.settings.seed).standard_normal(picture.shape)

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
        if self.mounted:
            unflipped = patterns.flipped(*self._modulator_flips)
            if np.array_equal(unflipped.tiles, self.mounted.plate.levels):
                return self.behind_plate(unflipped, self._exposures(len(patterns)))
        return self.scene.sums(patterns.flipped(*self._optics_flips), self._light)

    @property
    def _modulator_flips(self) -> tuple[bool, bool]:
        return self._modulator.flip_y, self._modulator.flip_x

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
        self.path = None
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

    def light(
        self, sees_object: bool, exposure: float, window: tuple[float, float] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For sensors: the mean light from now on, with shape (1, channels), and the exposure's index.

        A moving plate is seen during `window`, in seconds from now. By default that is the exposure.
        """
        index = self._exposures(1)
        if not sees_object:
            return self._source(index), index
        if path := self.path:
            ends = path(self.clock.now() + np.array(window or (0, exposure)))
            if self.mounted:
                ends = ends + self.mounted.carriage.jitter(index)
            light = self.behind_moving_plate(*ends) * self.shutter_open
            return light * self._source(index), index
        delay = self.clock.now() - self._since + _CLOCK_RESOLUTION
        light = self._settled(self._before, self._now, delay, exposure)
        return light * self._source(index), index
