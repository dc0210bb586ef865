"""Any two tiles check each other: readings a correlated with tile b equal readings b correlated with tile a.

That holds whatever the object. The difference, divided by the root of the two tiles' summed power, has the
white noise of the readings, and its square is what a least-squares fit of the object would leave.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.ndimage
import scipy.sparse
from numpy import fft

from ..linear.fft import Shape, power_of
from ..plates.tiles import in_pixels
from .geometry import Geometry, spreading
from .regions import Region

SOFTENING = 0.01
"""This share of the tiles' median power is added to it, to leave out a frequency that neither passes."""
SPLINE_BLUR = np.array([1, 4, 1]) / 6
"""The kernel of one cell at its commanded place: the cubic B-spline."""
CLEAREST = 0.99
"""The quantile of the tiles' light that stands for a clear cell. A choice."""
SHARPNESS = 0.3
"""Objects have edges, and the field has its own. Taken as smooth, they make a move up to 5% too small.
This share of flat cells, set on simulated photographs, takes away part of that."""


@dataclass(frozen=True, eq=False)
class Setting:
    """What is known beforehand: `tiles` with `oversample` pixels to a cell, for a mask of shape `mask`."""

    region: Region
    tiles: np.ndarray
    oversample: int
    mask: Shape
    field: Shape

    @property
    def moves(self) -> int:
        """The length of a geometry's vector."""
        return 3 + 2 * (len(self.tiles) - 1)

    @cached_property
    def brightest(self) -> float:
        """The light of the clearest cells, leaving out a camera's hot pixels."""
        return float(np.quantile(self.tiles[self.tiles > 0], CLEAREST))

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.isnan(self.region.readings)

    @property
    def kernel(self) -> Shape:
        return tuple(side + 2 * self.region.margin for side in self.mask)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each tile with the next. Any other pair would only repeat what these say."""
        return [(tile, tile + 1) for tile in range(len(self.tiles) - 1)]

    @cached_property
    def spline_power(self) -> np.ndarray:
        """The power of the blur that B-splines give to every kernel alike."""
        rows, cols = self.region.seen_grid
        down = (2 + np.cos(2 * np.pi * fft.fftfreq(rows))) / 3
        across = (2 + np.cos(2 * np.pi * fft.rfftfreq(cols))) / 3
        return np.outer(down, across) ** 2


@dataclass(frozen=True, eq=False)
class Guess:
    """A plate, put to the identity.

    `values` holds the geometry's vector, each tile's dark level and the missing readings. `cells` is the
    error of each cell's light, (tile, *mask), and `ring` is `predicted_ring()` of an earlier guess.
    """

    setting: Setting
    values: np.ndarray
    cells: np.ndarray
    ring: np.ndarray | float = 0.0

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.of(self.values[: self.setting.moves], max(self.setting.mask))

    @cached_property
    def maps(self) -> list[scipy.sparse.csc_array]:
        """From the cells of each tile to its kernel."""
        setting = self.setting
        return [
            spreading(self.geometry, tile, setting.mask, 1, setting.kernel) for tile in range(len(self.cells))
        ]

    def _kernels(self, smooth: bool) -> np.ndarray:
        setting = self.setting
        kernels = []
        for tile, light in enumerate(with_cells(setting.tiles, setting.oversample, self.cells)):
            matrix = spreading(self.geometry, tile, light.shape, setting.oversample, setting.kernel, smooth)
            kernels.append((matrix @ light.ravel()).reshape(setting.kernel))
        return np.array(kernels)

    @cached_property
    def kernels(self) -> np.ndarray:
        """For an object between a smooth one and one of flat cells. Both have the B-splines' blur."""
        flat = self._kernels(smooth=False)
        for axis in (1, 2):
            flat = scipy.ndimage.convolve1d(flat, SPLINE_BLUR, axis, mode="constant")
        return (1 - SHARPNESS) * self._kernels(smooth=True) + SHARPNESS * flat

    @cached_property
    def _kernel_spectra(self) -> np.ndarray:
        return fft.rfft2(self.kernels, self.setting.region.grid)

    @cached_property
    def _spectra(self) -> np.ndarray:
        """Those of the readings, less the dark levels, and with the odd rows moved back."""
        setting = self.setting
        region = setting.region
        darks, missing = np.split(self.values[setting.moves :], [len(self.cells)])
        readings = region.readings.copy()
        readings[setting.gaps] = missing
        readings -= darks[:, np.newaxis, np.newaxis]
        readings = np.pad(readings, ((0, 0), (region.ring,) * 2, (region.ring,) * 2)) + self.ring
        if self.geometry.backlash:
            readings[:, self._odd_rows] = _moved_right(readings[:, self._odd_rows], self.geometry.backlash)
        return fft.rfft2(readings, region.grid)

    def seen_readings(self) -> np.ndarray:
        """Each tile's spectrum within the region."""
        return np.array([self.setting.region.seen(spectrum) for spectrum in self._spectra])

    @property
    def _odd_rows(self) -> slice:
        region = self.setting.region
        return slice((region.first_odd_row + region.ring) % 2, None, 2)

    def predicted_ring(self) -> np.ndarray | float:
        """The readings just outside a bounded scan, from a rough image. Only a moved tile has any."""
        setting = self.setting
        region = setting.region
        if not region.ring or not self.values[: setting.moves].any():
            return 0.0
        kernels = fft.rfft2(self._kernels(smooth=False), region.grid)
        power = power_of(kernels).sum(axis=0)
        power += SOFTENING * np.median(power)
        image = fft.irfft2((kernels * self._spectra).sum(axis=0) / power, region.grid)
        start = np.array(setting.mask) - 1 + region.ring + region.margin
        field = np.zeros(region.grid)
        field[start[0] :, start[1] :][: setting.field[0], : setting.field[1]] = 1
        rows, cols = np.array(region.readings.shape[1:]) + 2 * region.ring
        ring = fft.irfft2(fft.rfft2(image * field) * kernels.conj(), region.grid)[:, :rows, :cols]
        odd = ring[:, self._odd_rows]
        ring[:, self._odd_rows] = scipy.ndimage.shift(odd, (0, 0, -self.geometry.backlash), order=1)
        ring[:, region.ring : -region.ring, region.ring : -region.ring] = 0
        return ring

    @cached_property
    def _norms(self) -> np.ndarray:
        """The root of each pair's summed power."""
        setting = self.setting
        powers = power_of(fft.rfft2(self.kernels, setting.region.seen_grid)) / setting.spline_power
        summed = np.array([powers[a] + powers[b] for a, b in setting.pairs])
        summed += SOFTENING * np.median(summed[:, ::3, ::3])
        return np.sqrt(summed * setting.spline_power)

    @cached_property
    def mismatch(self) -> np.ndarray:
        """The spectrum of each pair's difference, whitened."""
        readings = self._spectra
        kernels = self._kernel_spectra.conj()
        seen = self.setting.region.seen
        found = [seen(readings[a] * kernels[b] - readings[b] * kernels[a]) for a, b in self.setting.pairs]
        return np.array(found) / self._norms

    def residual(self, weights: np.ndarray) -> np.ndarray:
        """The mismatch with a weight on each frequency, as (pair, rows, cols)."""
        return fft.irfft2(self.mismatch * weights, self.setting.region.seen_grid)

    @cached_property
    def _slopes(self) -> list[list[np.ndarray]]:
        """What multiplies each kernel of each pair.

        These are the readings less the part that no object explains. With that part, noise would pass for a
        flaw of the tiles.
        """
        slopes = []
        for pair, (a, b) in enumerate(self.setting.pairs):
            multipliers = self.setting.region.spread(self.mismatch[pair] / self._norms[pair])
            first = self._spectra[a] - multipliers * self._kernel_spectra[b]
            second = self._spectra[b] + multipliers * self._kernel_spectra[a]
            slopes.append([-second, first])
        return slopes

    def cell_gradient(self, residual: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """J' times a residual, where J is the slope of the residual by the cells."""
        region = self.setting.region
        rows, cols = self.setting.kernel
        gradient = np.zeros((len(self.cells), self.cells[0].size))
        for pair, tiles in enumerate(self.setting.pairs):
            spread = region.spread(fft.rfft2(residual[pair]) * weights[pair] / self._norms[pair])
            for tile, slope in zip(tiles, self._slopes[pair], strict=True):
                by_kernel = fft.irfft2(slope * spread.conj(), region.grid)[:rows, :cols]
                gradient[tile] += self.maps[tile].T @ by_kernel.ravel()
        return gradient.ravel()

    def cell_normal(self, weights: np.ndarray) -> np.ndarray:
        """J'J."""
        setting = self.setting
        count = len(self.cells)
        normal = np.zeros((count, self.cells[0].size, count, self.cells[0].size))
        for pair, tiles in enumerate(setting.pairs):
            maps = [self.maps[tile] for tile in tiles]
            weight = weights[pair] / self._norms[pair]
            blocks = setting.region.normal(self._slopes[pair], maps, setting.kernel, weight)
            for first, second in np.ndindex(2, 2):
                normal[tiles[first], :, tiles[second]] += blocks[first][second]
        return normal.reshape(self.cells.size, -1)


def with_cells(tiles: np.ndarray, oversample: int, cells: np.ndarray) -> np.ndarray:
    """Tiles with any rim, plus an error for each designed cell."""
    return tiles + in_pixels(cells, oversample, tiles.shape)


def _moved_right(rows: np.ndarray, distance: float) -> np.ndarray:
    """By a ramp of phase, which leaves noise as it is. Smoothing the noise would pass for a better fit."""
    mirrored = np.concatenate([rows, rows[..., ::-1]], axis=-1)
    ramp = np.exp(-2j * np.pi * fft.rfftfreq(mirrored.shape[-1]) * distance)
    return fft.irfft(fft.rfft(mirrored) * ramp)[..., : rows.shape[-1]]
