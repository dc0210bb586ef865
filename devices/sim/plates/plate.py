"""A plate as it was made, and the light that it sends through an object.

Pairs are (row, col), in cells, as the image has them. A tile's corner is that of its design.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy  # It loads scipy.signal, which is slow, only on first use.
from scipy.ndimage import map_coordinates
from scipy.special import ndtri

from ....masks import InputError, Scan
from ....masks.patterns.hashes import uniform
from ..detail import check_fine_size, overlaps, rebinned
from ..settings import BenchSettings

# The key of a stream of random numbers, apart from the sensor's and the carriage's.
_CELLS = 12
# A picture shows this share of a tile's side round the outermost tiles. A choice.
_PICTURE_BORDER = 0.5
MAX_PICTURE_PIXELS = 10**8
"""A choice: more than a large camera has."""
# Exposures whose leaked light is summed at once. It bears on memory alone.
_AT_ONCE = 4096
# Points to a fine pixel at which a moving tile's light is taken. In a photograph's readings, more changed
# under 1e-5 of their mean.
_PATH_POINTS = 4


def is_plate_scan(scan: Scan) -> bool:
    """Whether a plate could take the scan: a mask that does not wrap, with nothing lit round it."""
    return scan.mask is not None and scan.edges != "wrap" and not np.any(scan.encoding.surround)


class MadePlate:
    """The light behind the plate is the sum over its tiles of beam * (floor + tile).

    `light` turns levels from 0 to 1 into light. `places` (tiles, 2) says where the tiles lie. With None,
    they are so far apart that only one is ever over the object.
    """

    def __init__(
        self,
        scan: Scan,
        flaws: BenchSettings,
        light: Callable[[np.ndarray], np.ndarray],
        places: np.ndarray | None,
    ) -> None:
        self.flaws = flaws
        self.places = places
        self.levels = scan.patterns([0]).tiles
        """The designed tiles in grey levels, and then the scan's dark one."""
        designed = self.levels[:-1] / scan.encoding.top
        self.count = len(designed)
        self.size = np.array(designed.shape[1:])
        self.offsets = self._checked_offsets()
        self._rim = self._needed_rim()
        check_fine_size(self.count * math.prod((self.size + 2.0 * self._rim) * flaws.oversample))
        opaque = float(light(np.zeros(1))[0])
        self.floor = opaque + (1 - opaque) * flaws.leakage
        """What the opaque parts pass."""
        cells = (light(designed) - opaque) * (1 - flaws.leakage)
        chance = uniform(flaws.seed, _CELLS, np.arange(cells.size)).reshape(cells.shape)
        # No error of etching makes a cell darker than the opaque plate.
        cells = np.maximum(cells + flaws.cell_error * ndtri(chance), 0)
        self.tiles = np.stack([self._drawn(tile) for tile in cells])
        """Each tile's light above the floor, on the fine grid, with a rim."""

    def _checked_offsets(self) -> np.ndarray:
        offsets = self.flaws.tile_offsets
        if not offsets:
            return np.zeros((self.count, 2))
        if len(offsets) != self.count:
            raise InputError(
                f"[bench]: tile_offsets has {len(offsets)} pairs, but the scan has {self.count} tiles. "
                "Give one [row, col] for each tile, with [0, 0] for one that is in its place."
            )
        return np.array(offsets)

    def _needed_rim(self) -> int:
        """The whole cells by which a turned and scaled tile can reach past its design."""
        angle = math.radians(self.flaws.turn)
        turned = self.size * math.cos(angle) + self.size[::-1] * abs(math.sin(angle))
        growth = (turned * self.flaws.pitch - self.size).max()
        return max(0, math.ceil(growth / 2)) + 1

    def _drawn(self, cells: np.ndarray) -> np.ndarray:
        """One tile on the fine grid, scaled and turned about its centre, and under the beam."""
        flaws = self.flaws
        fine = np.pad(cells, self._rim).repeat(flaws.oversample, 0).repeat(flaws.oversample, 1)
        rows, cols = (self.size + 2 * self._rim) * flaws.oversample
        centre = np.array([rows - 1, cols - 1]) / 2
        cos = math.cos(math.radians(flaws.turn))
        sin = math.sin(math.radians(flaws.turn))
        # This takes a point of the made tile to the design. Linear weights are shares of a pixel.
        back = np.array([[cos, sin], [-sin, cos]]) / flaws.pitch
        points = np.indices(fine.shape).reshape(2, -1).T - centre
        sources = (points @ back.T + centre).T
        fine = map_coordinates(fine, sources, order=1, mode="grid-constant").reshape(fine.shape)
        down = (np.arange(rows) - centre[0]) / flaws.oversample
        across = (np.arange(cols) - centre[1]) / flaws.oversample
        return fine * np.outer(self.beam(down), self.beam(across))

    def beam(self, distance: np.ndarray) -> np.ndarray:
        """The beam's factor along one axis, at this many cells from a tile's centre."""
        if self.flaws.beam_width is None:
            return np.ones_like(distance)
        return np.exp(-0.5 * (distance / self.flaws.beam_width) ** 2)

    def fine_corner(self, tile: int, corner: np.ndarray) -> np.ndarray:
        """Where the top left of `tiles[tile]` lies, when its design's would lie at `corner`."""
        return corner + self.offsets[tile] - self._rim

    def centre(self, tile: int, corner: np.ndarray) -> np.ndarray:
        return corner + self.offsets[tile] + self.size / 2

    def picture(self, pixels: float) -> np.ndarray:
        """The mean light in each pixel of a camera that sees the whole plate, with `pixels` to a cell."""
        places = self.places
        if places is None:
            places = np.outer(np.arange(self.count), [0, 2 * self.size[1]])
        border = _PICTURE_BORDER * self.size.max() + self._rim + np.abs(self.offsets).max()
        first = places.min(axis=0) - border
        shape = np.ceil((places.max(axis=0) + self.size + border - first) * pixels)
        if shape.prod() > MAX_PICTURE_PIXELS:
            raise InputError(
                f"the picture would have {shape[0]:,.0f} by {shape[1]:,.0f} pixels, past the limit of "
                f"{MAX_PICTURE_PIXELS:,}. Use fewer pixels to a cell."
            )
        edges = [first[axis] + np.arange(shape[axis] + 1) / pixels for axis in range(2)]
        middles = [along[:-1] + 0.5 / pixels for along in edges]
        picture = np.zeros(shape.astype(int))
        for tile, fine in enumerate(self.tiles):
            corner = self.fine_corner(tile, places[tile])
            down, across = (
                overlaps(edges[axis], corner[axis] + np.arange(fine.shape[axis] + 1) / self.flaws.oversample)
                for axis in range(2)
            )
            picture += down @ fine @ across.T
            if self.flaws.beam_width:
                row, col = self.centre(tile, places[tile])
                picture += self.floor * np.outer(self.beam(middles[0] - row), self.beam(middles[1] - col))
        if not self.flaws.beam_width:
            picture += self.floor
        return picture


class Shadow:
    """The light that passes both a plate and an object (rows, cols, channels) on the fine grid.

    Both are even within a fine pixel. Their overlap is then exactly linear between whole-pixel shifts,
    so one correlation for each tile gives the reading at any position.
    """

    def __init__(self, plate: MadePlate, fine: np.ndarray) -> None:
        self._plate = plate
        flaws = plate.flaws
        rows, cols, channels = fine.shape
        shifts = np.add((rows, cols), plate.tiles.shape[1:])
        check_fine_size(plate.count * channels * shifts.prod())
        self._cells = rebinned(fine, (rows // flaws.oversample, cols // flaws.oversample))
        self._maps = []
        for tile in plate.tiles:
            kernel = tile[::-1, ::-1] / flaws.oversample**2
            self._maps.append([scipy.signal.fftconvolve(plane, kernel) for plane in np.moveaxis(fine, -1, 0)])

    def sums(self, tile: np.ndarray, corner: np.ndarray) -> np.ndarray:
        """The light (count, channels) when each `tile` (count,) has its top left at `corner` (count, 2)."""
        plate = self._plate
        light = np.zeros((len(tile), self._cells.shape[2]))
        for each in range(plate.count):
            if plate.places is None:
                shown = tile == each
                light[shown] += self._through(each, corner[shown])
            else:
                # A tile that is not being scanned may still lie over the object's margin.
                light += self._through(each, corner + plate.places[each] - plate.places[tile])
        if not plate.flaws.beam_width:
            light += plate.floor * self._cells.sum(axis=(0, 1))
        return light

    def along(self, tile: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The mean of `sums` while each corner moves evenly from `start` to `end`, by the midpoint rule."""
        longest = np.abs(end - start).max(initial=0) * self._plate.flaws.oversample
        points = max(1, math.ceil(longest * _PATH_POINTS))
        shares = (np.arange(points)[:, np.newaxis, np.newaxis] + 0.5) / points
        light = np.zeros((len(tile), self._cells.shape[2]))
        for first in range(0, len(tile), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            path = start[part] + shares * (end[part] - start[part])
            sums = self.sums(np.tile(tile[part], points), path.reshape(-1, 2))
            light[part] = sums.reshape(points, -1, light.shape[1]).mean(axis=0)
        return light

    def _through(self, tile: int, corner: np.ndarray) -> np.ndarray:
        """The light of one tile, and of its beam through the opaque plate."""
        plate = self._plate
        flaws = plate.flaws
        # From here on, places count from the top left of the whole object.
        corner = corner + flaws.margin
        shift = plate.fine_corner(tile, corner) * flaws.oversample + plate.tiles.shape[1:] - 1
        maps = self._maps[tile]
        light = np.stack([map_coordinates(each, shift.T, order=1, mode="grid-constant") for each in maps], 1)
        if plate.floor and flaws.beam_width:
            centre = plate.centre(tile, corner)
            for start in range(0, len(corner), _AT_ONCE):
                part = slice(start, start + _AT_ONCE)
                light[part] += plate.floor * self._under_beam(centre[part])
        return light

    def _under_beam(self, centre: np.ndarray) -> np.ndarray:
        """The object's sum under the bare beam. That is smooth, so the object's cell means serve."""
        rows, cols = self._cells.shape[:2]
        down = self._plate.beam(np.arange(rows) + 0.5 - centre[:, :1])
        across = self._plate.beam(np.arange(cols) + 0.5 - centre[:, 1:])
        return np.einsum("njc,nj->nc", np.tensordot(down, self._cells, 1), across)
