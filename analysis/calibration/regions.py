"""The places at which two tiles can check each other: all of a bounded scan, or a window inside any scan."""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy  # It loads scipy.signal, which is slow, only on first use.
import scipy.ndimage
import scipy.sparse
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view

from ..linear.fft import Shape, fast_grid

MOST_GAPS = 64
"""Up to this many missing readings are fitted. A choice: each costs one residual in every step."""
RAMP = 5
"""A window fades in over this many positions, so that strong low frequencies do not leak to the rest."""
WIDEST_WINDOW = 96
"""In positions. A choice that keeps the time and memory of a large scan's fit bounded."""


class Region(ABC):
    """`readings` is (tile, rows, cols), NaN where a reading is to be fitted.

    The identity is formed on the FFT grid `grid`, and whitened on `seen_grid`. It has `spare` degrees of
    freedom for each pair of tiles, and holds for tiles that reach no more than `margin` cells past their own.
    """

    readings: np.ndarray
    grid: Shape
    seen_grid: Shape
    spare: float
    margin: int
    most_cells: int
    """The most cells that are fitted, in all tiles together. A choice, to keep the memory under 1 GB."""
    ring = 0
    """How far past the scanned positions a moved tile may still light the field."""
    first_odd_row = 1

    @abstractmethod
    def seen(self, mismatch: np.ndarray) -> np.ndarray:
        """A spectrum on `grid`, as the spectrum on `seen_grid` of the part at which the identity holds."""

    @abstractmethod
    def spread(self, seen: np.ndarray) -> np.ndarray:
        """The transpose of `seen`."""

    @abstractmethod
    def normal(
        self, spectra: list[np.ndarray], maps: list[scipy.sparse.csc_array], kernel: Shape, weight: np.ndarray
    ) -> list[list[np.ndarray]]:
        """The blocks of J'J, where J c = weight * seen(sum of spectra[i] * conj(FFT(maps[i] c[i])))."""


class Whole(Region):
    """Every position of a scan with full edges, if no light comes from beyond the field."""

    margin = 5
    ring = 3
    most_cells = 8192

    def __init__(self, readings: np.ndarray) -> None:
        self.readings = readings
        self.grid = fast_grid(tuple(count + 2 * self.margin for count in readings.shape[1:]))
        self.seen_grid = self.grid
        self.spare = readings[0].size

    def seen(self, mismatch: np.ndarray) -> np.ndarray:
        return mismatch

    def spread(self, seen: np.ndarray) -> np.ndarray:
        return seen

    def normal(
        self, spectra: list[np.ndarray], maps: list[scipy.sparse.csc_array], kernel: Shape, weight: np.ndarray
    ) -> list[list[np.ndarray]]:
        rows, cols = (np.arange(1 - side, side) % size for side, size in zip(kernel, self.grid, strict=True))

        def block(first: int, second: int) -> np.ndarray:
            # Between two cells of the kernels, it depends only on the step from one to the other.
            lags = fft.irfft2(weight**2 * spectra[first] * spectra[second].conj(), self.grid)
            toeplitz = sliding_window_view(lags[np.ix_(rows, cols)], kernel)[:, :, ::-1, ::-1]
            return (maps[first].T @ toeplitz.reshape(math.prod(kernel), -1)) @ maps[second]

        across = block(0, 1)
        return [[block(0, 0), across], [across.T, block(1, 1)]]


class Window(Region):
    """The places at which the identity needs only readings that were taken, whatever lies round the field."""

    margin = 3
    most_cells = 4608

    def __init__(self, readings: np.ndarray, tile: Shape) -> None:
        kernel = np.array(tile) + 2 * self.margin
        top, left = _liveliest(readings, kernel + WIDEST_WINDOW - 1)
        rows, cols = kernel + WIDEST_WINDOW - 1
        readings = readings[:, top : top + rows, left : left + cols]
        self.first_odd_row = 1 - top % 2
        gaps = np.zeros(readings.shape[1:])
        if np.isnan(readings).sum() > MOST_GAPS:
            gaps = np.isnan(readings).any(axis=0) * 1.0
            readings = np.where(gaps, np.nansum(readings) / max(np.isfinite(readings).sum(), 1), readings)
        self.readings = readings
        self.grid = fast_grid(gaps.shape)
        self.spare = 0.0
        if np.any(kernel > gaps.shape):
            return
        usable = scipy.signal.fftconvolve(gaps, np.ones(kernel), "valid") < 0.5
        depth = np.asarray(scipy.ndimage.distance_transform_edt(np.pad(usable, 1)))[1:-1, 1:-1]
        self._taper = np.sin(np.pi / 2 * np.minimum(depth / RAMP, 1)) ** 2
        self.seen_grid = fast_grid(tuple(np.maximum(usable.shape, kernel).tolist()))
        self.spare = float(np.sum(self._taper**2))

    def _moved(self, spectrum: np.ndarray, source: Shape, target: Shape) -> np.ndarray:
        rows, cols = self._taper.shape
        return fft.rfft2(fft.irfft2(spectrum, source)[:rows, :cols] * self._taper, target)

    def seen(self, mismatch: np.ndarray) -> np.ndarray:
        return self._moved(mismatch, self.grid, self.seen_grid)

    def spread(self, seen: np.ndarray) -> np.ndarray:
        return self._moved(seen, self.seen_grid, self.grid)

    def normal(
        self, spectra: list[np.ndarray], maps: list[scipy.sparse.csc_array], kernel: Shape, weight: np.ndarray
    ) -> list[list[np.ndarray]]:
        columns = []
        for spectrum, spreading in zip(spectra, maps, strict=True):
            shifted = sliding_window_view(fft.irfft2(spectrum, self.grid), self._taper.shape)
            shifted = shifted[: kernel[0], : kernel[1]].reshape(math.prod(kernel), -1)
            each = (spreading.T @ shifted).reshape(-1, *self._taper.shape) * self._taper
            each = fft.irfft2(fft.rfft2(each, self.seen_grid) * weight, self.seen_grid)
            columns.append(each.reshape(len(each), -1))
        first, second = columns
        across = first @ second.T
        return [[first @ first.T, across], [across.T, second @ second.T]]


def _liveliest(readings: np.ndarray, size: np.ndarray) -> tuple[int, int]:
    """The corner of the block of this size in which neighbouring readings differ most."""
    steps = np.nan_to_num(np.abs(np.diff(readings[0], prepend=np.nan)))
    size = np.minimum(size, steps.shape)
    totals = scipy.signal.fftconvolve(steps, np.ones(size), "valid")
    top, left = np.unravel_index(totals.argmax(), totals.shape)
    return int(top), int(left)
