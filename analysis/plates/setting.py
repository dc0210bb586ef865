"""A scan and its plate, set out as one linear problem for each image."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...masks.errors import InputError
from ...masks.scans.response import Response
from ...masks.scans.scan import Scan
from ..linear.arrays import real_array
from ..linear.fft import power_of, transform
from ..methods.problem import Problem
from ..readings.signal import Readings, combine
from .model import ComplementaryPlateModel, OpenPlateModel, PlateModel
from .optics import Canvas, Optics
from .plate import Plate
from .positions import commanded, grid_order, overshoot
from .tiles import cell_noise, rebinned, rim_cells

FINE = 4
"""Pixels to a cell, for a tile that lies between cells. More changes the image far less than its detail."""
FINEST = 6
"""Tiles with more pixels to a cell than this are averaged down to `FINE`, to bound the memory."""
LEAST_BLUR = 0.1
"""In cells. An axis with less travel than this is not swept: it loses under 1% of the finest detail."""
LEAST_STAGGER = 0.05
"""In cells, rms. Fitted moves that leave the tiles nearer than this to the grid need no slopes. A choice."""
FLAT = 1e-9
"""A set's power spectra add to a constant if their sum varies by less than this share: rounding."""


class Frames(NamedTuple):
    """The repeats of one image: `readings` (repeat, rows, cols, tile), and the rest with a last axis of 2."""

    readings: np.ndarray
    places: np.ndarray
    travel: np.ndarray


class PlateProblem(Problem):
    """Where cells beyond the field are solved for, no count gives the spare readings that show the noise.

    `find_noise` then gives its variance at each position.
    """

    find_noise: Callable[[], np.ndarray | None] | None = None

    @cached_property
    def noise(self) -> np.ndarray | None:
        if self.find_noise:
            return self.find_noise()
        return super().noise


class Setting:
    """What all the images of a scan share.

    `tick` is called for every pass over the readings. If `bounded`, no cell beyond the field is solved for.
    """

    def __init__(
        self,
        scan: Scan,
        plate: Plate,
        response: Response | None,
        tick: Callable[[], None] = lambda: None,
        bounded: bool = False,
    ) -> None:
        plate.check(scan)
        if scan.mask is None:
            raise InputError(f"a plate is a scanned mask, but this scan shows {scan.label}.")
        self.scan = scan
        self.plate = plate
        self._tick = tick
        response = response or Response()
        designed = scan.designed_tiles()
        self.design = designed.shape[1:]
        self._surround = np.zeros(len(designed))
        if plate.tiles is None:
            around = response(scan.encoding.surround / scan.encoding.top)
            self._surround = np.resize(around, len(designed))
            tiles = response(designed) - self._surround[:, np.newaxis, np.newaxis]
            oversample = 1
        else:
            tiles = np.asarray(plate.tiles, float)
            oversample = int(plate.oversample)
        self._rim = rim_cells(tiles, oversample, self.design)
        whole = tuple((self.design + 2 * self._rim).tolist())
        self.cells = rebinned(tiles, oversample, whole)
        if oversample > FINEST:
            tiles = rebinned(tiles, oversample, whole, FINE)
            oversample = FINE
        rim = (np.array(tiles.shape[1:]) / oversample - self.design) / 2
        repeat = 1
        if plate.is_off_grid or np.any(rim * oversample % 1):
            repeat = math.ceil(FINE / oversample)
        self._complementary = _is_complementary(designed, scan.encoding.weights)
        margin, self._interior = self._surroundings()
        if bounded:
            margin = (0, 0)
            self._interior = None
        self.canvas = Canvas(scan.field, margin, oversample * repeat, scan.edges == "wrap")
        self.optics = Optics(self.canvas, tiles.repeat(repeat, 1).repeat(repeat, 2), rim, self._surround)

    def _surroundings(self) -> tuple[tuple[int, ...], tuple[slice, ...] | None]:
        """The cells beyond the field that are solved for and, if there are any, the cells that come back."""
        scan = self.scan
        reach = np.array(self.design) - 1
        margin = self._rim
        if self.plate.positions is not None:
            margin = margin + overshoot(scan, np.asarray(self.plate.positions))
        if self.plate.travel is not None:
            margin = margin + np.ceil(_longest(self.plate.travel) / 2).astype(int)
        # A pedestal over the whole field ends with the field, and so does the light of the tile on it.
        lit_beyond = not scan.encoding.surround.any()
        if scan.edges == "open":
            margin = margin * lit_beyond
            first = margin + reach
        elif scan.edges == "full" and self._complementary and lit_beyond:
            margin = margin + reach
            first = margin
        else:
            return (0, 0), None
        last = scan.field + 2 * margin - first
        return tuple(margin.tolist()), tuple(map(slice, first.tolist(), last.tolist()))

    @cached_property
    def tile_noise(self) -> np.ndarray | None:
        """The standard deviation of each cell of the measured tiles."""
        if self.plate.tiles is None:
            return None
        return cell_noise(np.asarray(self.plate.tiles, float), self.plate.oversample, self.design)

    def frames(self, readings: Readings, point: int, channel: int) -> Frames:
        """The readings of one image, each moved to a point of the grid near where it was taken."""
        scan = self.scan
        numbers = range(point * scan.repeats, (point + 1) * scan.repeats)
        values = np.array([real_array(readings[number], "readings")[..., channel] for number in numbers])
        planned = np.broadcast_to(commanded(scan), (*values.shape, 2))
        travel = np.broadcast_to(0.0, planned.shape)
        if self.plate.travel is not None:
            travel = np.nan_to_num(np.array([self.plate.travel[number] for number in numbers], float))
        if self.plate.positions is None:
            return Frames(values, planned, travel)
        places = np.array([self.plate.positions[number] for number in numbers], float)
        for repeat, tile in np.ndindex(len(values), values.shape[-1]):
            read_back = places[repeat, :, :, tile]
            order = grid_order(read_back, planned[0, :, :, 0])
            index = np.unravel_index(order.reshape(read_back.shape[:2]), read_back.shape[:2])
            read_back[:] = np.where(np.isfinite(read_back), read_back, planned[0, :, :, 0])[index]
            values[repeat, :, :, tile] = values[repeat, :, :, tile][index]
            if self.plate.travel is not None:
                travel[repeat, :, :, tile] = travel[repeat, :, :, tile][index]
        return Frames(values, places, travel)

    def samplers(self, frames: Frames, optics: Optics) -> list:
        """For each tile, the mean over the repeats in which it has a reading."""
        repeats = len(frames.readings)
        good = np.isfinite(self._whole(frames.readings))
        good |= ~good.any(axis=0)
        shares = (good / good.sum(axis=0)).reshape(repeats, -1, good.shape[-1])
        places = frames.places.reshape(*shares.shape, 2)
        travel = frames.travel.reshape(places.shape)
        tiles = range(good.shape[-1])
        return [optics.sampler(places[:, :, tile], shares[:, :, tile], travel[:, :, tile]) for tile in tiles]

    def _whole(self, readings: np.ndarray) -> np.ndarray:
        """Where some repeat holds all of a mask's exposures, the repeats that do not are left out."""
        by_mask = readings.reshape(len(readings), -1, self.scan.encoding.exposures)
        whole = np.isfinite(by_mask).all(axis=-1, keepdims=True)
        return np.where(whole | ~whole.any(axis=0), by_mask, np.nan).reshape(readings.shape)

    def _sloped_axes(self, frames: Frames) -> list[int]:
        """The axes along which a cell's slope would be taken for its mean, unless it is solved for too.

        Those are the axes of a sweep, and of fitted offsets and backlash. A tile half a cell off the grid is
        blind to the finest pattern of means, so least squares would magnify the slopes many times.
        """
        sloped = _longest(frames.travel) >= LEAST_BLUR
        if self.plate.fitted:
            shared = np.mean(frames.places - commanded(self.scan), axis=2).reshape(-1, 2)
            sloped |= np.mean((shared - np.rint(shared)) ** 2, axis=0) >= LEAST_STAGGER**2
        return np.flatnonzero(sloped).tolist()

    def problem(self, frames: Frames) -> PlateProblem:
        """The signal is the mean over the repeats, and its model the mean of theirs."""
        scan = self.scan
        combined = next(combine(scan, self._whole(frames.readings)[..., np.newaxis], 0))
        if self.plate.is_off_grid:
            # Repeats at other positions differ by more than their noise.
            combined = combined._replace(repeats=None, sum_squares=None, deviation=None)
        middle = frames.places.mean(axis=(0, 3)).reshape(-1, 2)
        kind = PlateModel
        if self._interior:
            kind = ComplementaryPlateModel if self._complementary else OpenPlateModel
        model_of = partial(
            kind,
            self.optics,
            self.samplers(frames, self.optics),
            positions=combined.signal.shape,
            cells=self.cells,
            corners=np.rint(middle - self._rim + self.canvas.margin).astype(int),
            interior=self._interior,
            slopes=self.canvas.slopes(self._sloped_axes(frames)),
            tick=self._tick,
        )
        model = model_of(scan.encoding.weights)
        if not model.peak:
            raise InputError("the tiles give no signal, since those of a pair are alike. Check the tiles.")
        return PlateProblem(model, combined.signal, combined, encoding=scan.encoding, model_of=model_of)


def _longest(travel: np.ndarray) -> np.ndarray:
    """The longest travel down and across."""
    return np.fmax.reduce(np.abs(travel).reshape(-1, 2), initial=0)


def _is_complementary(designed: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the masks of a set have autocorrelations that add to a delta, as a Golay pair's do."""
    kernels = np.tensordot(weights, designed.reshape(-1, len(weights), *designed.shape[1:]), (0, 1))
    grid = tuple(2 * size for size in designed.shape[1:])
    power = np.sum([power_of(transform(kernel, grid)) for kernel in kernels], axis=0)
    return len(kernels) > 1 and bool(np.ptp(power) <= FLAT * power.max())
