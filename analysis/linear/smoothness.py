"""What is assumed of an object where the readings are silent: that neighbouring cells are alike."""

import functools

import numpy as np
import scipy.fft

from .fft import Shape

LEVELLING = 0.01
"""Cells stop resembling each other beyond about 1 / sqrt(LEVELLING) cells."""
CAUTION = 4.0
"""Steps are taken to have this multiple of their mean square, since those at edges are far above it."""
FEWEST_STEPS = 16
"""With fewer to go by, a step is taken to be as large as the brightest cell."""


def roughness(image: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The gradient of half the summed squared steps between neighbouring cells that are both seen."""
    gradient = np.zeros_like(image)
    for axis in range(seen.ndim):
        values, kept, out = (np.moveaxis(array, axis, 0) for array in (image, seen, gradient))
        step = values[1:] - values[:-1]
        step[~(kept[1:] & kept[:-1])] = 0
        out[1:] += step
        out[:-1] -= step
    return gradient


def step_variance(image: np.ndarray, seen: np.ndarray) -> float:
    """A cautious variance for the step between neighbours, from the cells that are `seen`. Never zero."""
    kept = np.where(seen, image, 0)
    pairs = sum(
        np.count_nonzero(cells[1:] & cells[:-1])
        for cells in (np.moveaxis(seen, axis, 0) for axis in range(seen.ndim))
    )
    squares = float(np.sum(kept * roughness(kept, seen))) / max(1, pairs)
    least = float(np.abs(image).max()) ** 2 * (1e-24 if pairs >= FEWEST_STEPS else 1.0)
    return max(CAUTION * squares, least, 1e-200)


def stiffness(frequencies: list[np.ndarray]) -> np.ndarray:
    """The inverse of the assumed power spectrum, at these frequencies in cycles per cell along each axis."""
    return LEVELLING + functools.reduce(np.add.outer, [4 * np.sin(np.pi * f) ** 2 for f in frequencies])


def smoothed(image: np.ndarray, power: float = 1.0) -> np.ndarray:
    """`image` times this power of the assumed covariance."""
    spectrum = stiffness([np.arange(size) / (2 * size) for size in image.shape]) ** -power
    return np.asarray(scipy.fft.idctn(spectrum * np.asarray(scipy.fft.dctn(image))))


def likely_object(field: Shape, steps: float, rng: np.random.Generator) -> np.ndarray:
    """A random object of mean zero whose steps have about the variance `steps`."""
    return smoothed(rng.normal(0, (steps * len(field)) ** 0.5, field), 0.5)
