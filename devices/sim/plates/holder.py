"""The place on the bench where a plate stands or moves, in front of the object."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from ....masks import InputError, Patterns, Scan
from ....masks.arguments import is_real
from ....masks.errors import log
from ...core.modulator_settings import ModulatorSettings
from ..detail import mirrored_outwards, on_fine_grid
from ..optics import flipped
from ..settings import BenchSettings, SimModulatorSettings
from .carriage import Carriage, tile_places
from .plate import MadePlate, Shadow, is_plate_scan

_NEEDS = (
    'That takes a stage or a sim modulator, and a scan of a mask with pedestal = "footprint" that does '
    "not wrap."
)


class Mounted(NamedTuple):
    """A plate with flaws, and what carries it."""

    plate: MadePlate
    carriage: Carriage


class PlateHolder:
    """`light` turns levels from 0 to 1 into light. The bench calls `place` and `align` before any use."""

    def __init__(self, flaws: BenchSettings, light: Callable[[np.ndarray], np.ndarray]) -> None:
        self.scan: Scan | None = None
        self.mounted: Mounted | None = None
        """The flawed plate of the scan in hand, if it has one."""
        self.path: Callable[[np.ndarray], np.ndarray] | None = None
        """While a plate moves: from times (count,) to the corners (count, 2) that `light_at` would take."""
        self._flaws = flaws
        self._light = light
        self._mounted_for: Scan | None = None
        self._shadow: Shadow | None = None

    def place(self, image: np.ndarray, total: np.ndarray) -> None:
        """Take note of a new object, which passes `total` (channels,) when it is fully lit."""
        self.whole: np.ndarray | None = None
        """The object with its margin and its detail, where more is known than `image`."""
        self._image = image
        self._total = total
        self._shadow = None

    def align(self, modulator: ModulatorSettings, optics_flips: tuple[bool, bool]) -> None:
        """Take note of what carries the plate, and of the mirrors (flip_y, flip_x) in the optics."""
        self._modulator = modulator
        self._modulator_flips = (modulator.flip_y, modulator.flip_x)
        self._optics_flips = optics_flips
        self._mounted_for = None
        self._shadow = None

    def mount(self, scan: Scan) -> None:
        """Take a scan in hand, and make its plate if the bench has flaws of a plate."""
        if scan is not self.scan:
            self._shadow = None
        self.scan = scan
        flaws = self._flaws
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
                "[bench] %s: left out, since no plate shows %s here. %s",
                ", ".join(flaws.plate_flaws),
                scan.label,
                _NEEDS,
            )
        self._mounted_for = scan

    def _has_plate(self, scan: Scan) -> bool:
        can_carry = self._modulator.plate or isinstance(self._modulator, SimModulatorSettings)
        return can_carry and is_plate_scan(scan) and scan.field == self._image.shape[:2]

    def _plate_scan(self, verb: str) -> Scan:
        """The scan in hand, which must be one of a plate."""
        if self.scan is None or not self._has_plate(self.scan):
            raise InputError(f"there is no plate to {verb}. {_NEEDS}")
        return self.scan

    def _made(self, scan: Scan) -> MadePlate:
        return MadePlate(scan, self._flaws, self._light, tile_places(self._modulator, scan.shape[-1]))

    def _lit(self) -> Shadow:
        """The present object behind the mounted plate, or else behind a perfect one."""
        if self._shadow is None:
            assert self.scan
            plate = self.mounted.plate if self.mounted else self._made(self.scan)
            whole = self.whole
            if whole is None:
                whole = mirrored_outwards(self._image, self._flaws)
            fine = on_fine_grid(whole, self._image.shape[:2], self._flaws)
            blur = self._flaws.blur * self._flaws.oversample
            fine = gaussian_filter(fine, (blur, blur, 0), mode="constant")
            # A mirror in the optics that the modulator does not undo is the same as a mirrored object.
            mirrored = np.not_equal(self._optics_flips, self._modulator_flips)
            self._shadow = Shadow(plate, flipped(fine, mirrored))
        return self._shadow

    def light_behind(self, patterns: Patterns, index: np.ndarray) -> np.ndarray:
        """The light (count, channels) when the mounted plate is sent to these patterns of its scan."""
        assert self.mounted
        plate, carriage = self.mounted
        light = np.tile(self._total * self._light(np.zeros(1)), (len(patterns), 1))
        lit = patterns.tile < plate.count
        corner = patterns.corner + carriage.errors(index)
        light[lit] = self._lit().sums(patterns.tile[lit], corner[lit])
        return light

    def light_along(self, start: ArrayLike, end: ArrayLike, tile: ArrayLike = 0) -> np.ndarray:
        """The mean light (count, channels) while a tile moves evenly from each `start` to its `end`.

        Those have shape (count, 2): the true (row, col) of the tile's top left cell, in cells and as the
        image has them, like the corner of `light_at`. `tile` is its number on the exposure axis, or one
        for each path. A stage's other tiles move with it, so an emulator may always follow tile 0.

        The plate is that of the scan in hand (see `mount`), with its flaws if it has any, and the object has
        its `detail`. The caller adds backlash and jitter to the path, and the source's drift and the
        detector's noise to the light.
        """
        self._plate_scan("move")
        start = np.asarray(start, float).reshape(-1, 2)
        end = np.asarray(end, float).reshape(-1, 2)
        return self._lit().along(np.broadcast_to(np.asarray(tile), len(start)), start, end)

    def light_at(self, corner: np.ndarray) -> np.ndarray:
        """The light (channels,) when the first tile has its top left cell at this (row, col)."""
        return self._lit().sums(np.zeros(1, int), corner[np.newaxis])[0]

    def photograph(self, pixels: float = 8, noise: float = 0.01, mirror: bool = False) -> np.ndarray:
        """A camera's picture (rows, cols) of the light behind the whole plate, with no object in the way.

        It has `pixels` to a cell, and clear cells in the beam's centre read 1. `noise` is the standard
        deviation of a pixel, and `mirror` swaps left and right. The plate is that of the scan in hand.
        """
        if not (is_real(pixels) and 0 < pixels < np.inf):
            raise InputError(f"pixels must be a number above 0, not {pixels!r}.")
        if not (is_real(noise) and 0 <= noise < np.inf):
            raise InputError(f"noise must be a number of 0 or more, not {noise!r}.")
        scan = self._plate_scan("photograph")
        picture = self._made(scan).picture(pixels)
        # The tiles are made mirrored for a modulator that flips.
        picture = flipped(picture, self._modulator_flips)
        if mirror:
            picture = picture[:, ::-1]
        return picture + noise * np.random.default_rng(self._flaws.seed).standard_normal(picture.shape)
