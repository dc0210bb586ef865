"""Real Fourier transforms of arrays padded with zeros."""

import math

import numpy as np
import scipy.fft

Shape = tuple[int, ...]

THREADED_CELLS = 2**19
"""A smaller transform stays on one thread, since it is too short to repay starting others."""
EVERY_CORE = -1
BLOCK_CELLS = 2**17
"""Rows are padded this many cells at a time. That megabyte stays in the cache, and a whole grid would not."""


def _workers(grid: Shape) -> int:
    if math.prod(grid) >= THREADED_CELLS:
        return EVERY_CORE
    return 1


def fast_grid(shape: Shape) -> Shape:
    """The smallest grid that holds `shape` and transforms quickly."""
    grid = []
    for axis, size in enumerate(shape):
        # Only the last axis has a real transform, whose fast lengths differ.
        is_last = axis == len(shape) - 1
        grid.append(scipy.fft.next_fast_len(size, real=is_last) or size)
    return tuple(grid)


def corner(shape: Shape) -> tuple[slice, ...]:
    """The index of the first `shape` cells of a larger array."""
    return tuple(slice(size) for size in shape)


def _transform_rows(array: np.ndarray, grid: Shape) -> np.ndarray:
    """The transform along the last axis. A large array comes back padded along the first too."""
    rows = math.ceil(BLOCK_CELLS / math.prod(grid[1:]))
    if array.ndim == 1 or len(array) <= rows:
        return np.asarray(scipy.fft.rfft(array, grid[-1], workers=_workers(grid)))
    shape = (grid[0], *array.shape[1:-1], grid[-1] // 2 + 1)
    spectrum = np.empty(shape, np.result_type(array, 1j))
    spectrum[len(array) :] = 0
    for start in range(0, len(array), rows):
        block = slice(start, min(start + rows, len(array)))
        spectrum[block] = scipy.fft.rfft(array[block], grid[-1], workers=_workers(grid))
    return spectrum


def transform(array: np.ndarray, grid: Shape) -> np.ndarray:
    """The half spectrum on `grid`. Padding one axis at a time spares a small mask most of the work."""
    spectrum = _transform_rows(array, grid)
    for axis, size in enumerate(grid[:-1]):
        spectrum = scipy.fft.fft(spectrum, size, axis, overwrite_x=True, workers=_workers(grid))
    return np.asarray(spectrum)


def invert(spectrum: np.ndarray, grid: Shape) -> np.ndarray:
    """The inverse of `transform`. It overwrites `spectrum`."""
    array = spectrum
    for axis in range(len(grid) - 1):
        array = scipy.fft.ifft(array, axis=axis, overwrite_x=True, workers=_workers(grid))
    return np.asarray(scipy.fft.irfft(array, grid[-1], workers=_workers(grid)))


def power_of(spectrum: np.ndarray) -> np.ndarray:
    """|spectrum|^2, without the square root that `np.abs` would take."""
    power = np.square(np.real(spectrum))
    power += np.square(np.imag(spectrum))
    return power


def filtered(array: np.ndarray, response: np.ndarray, grid: Shape, shape: Shape) -> np.ndarray:
    """The first `shape` cells of invert(response * transform(array)): a circular filter on `grid`."""
    spectrum = transform(array, grid)
    spectrum *= response
    return invert(spectrum, grid)[corner(shape)]
