"""What is assumed of an object where the readings are silent: that neighbouring cells are alike.

D takes the steps between neighbouring cells. The object's covariance is taken to be in proportion to the
inverse of LEVELLING + D'D, which a cosine transform makes diagonal.
"""

import functools

import numpy as np
import scipy.fft

from .arrays import TINY
from .fft import Shape

LEVELLING = 0.01
"""Cells stop resembling each other beyond about 1 / sqrt(LEVELLING) cells."""
CAUTION = 4.0
"""Steps are taken to have this multiple of their mean square, since those at edges are far above it."""
FEWEST_STEPS = 16
"""With fewer to go by, a step is taken to be as large as the brightest cell."""
LEAST_STEP_VARIANCE = 1e-24
"""As a share of the brightest cell's square. It keeps the penalty finite for an object that is flat."""


def _pairs(seen: np.ndarray, axis: int) -> np.ndarray:
    """Whether each cell and the next along `axis` are both seen, with that axis first."""
    cells = seen.swapaxes(0, axis)
    return cells[1:] & cells[:-1]


def roughness(image: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """D'D image, the gradient of |D image|^2 / 2, with only the steps between cells that are both seen."""
    gradient = np.zeros_like(image)
    for axis in range(seen.ndim):
        values = image.swapaxes(0, axis)
        step = values[1:] - values[:-1]
        step[~_pairs(seen, axis)] = 0
        out = gradient.swapaxes(0, axis)
        out[1:] += step
        out[:-1] -= step
    return gradient


def step_variance(image: np.ndarray, seen: np.ndarray) -> float:
    """A cautious variance for the step between neighbours, from the cells that are `seen`. Never zero."""
    kept = np.where(seen, image, 0)
    squares = float(np.sum(kept * roughness(kept, seen)))  # x'D'Dx = |Dx|^2
    steps = sum(np.count_nonzero(_pairs(seen, axis)) for axis in range(seen.ndim))
    mean_square = squares / max(1, steps)
    least = float(np.abs(image).max()) ** 2
    if steps >= FEWEST_STEPS:
        least *= LEAST_STEP_VARIANCE
    return max(CAUTION * mean_square, least, TINY)


def stiffness(frequencies: list[np.ndarray], anchor: float = LEVELLING) -> np.ndarray:
    """`anchor` plus 4 sin^2(pi f) for each axis: the inverse of the assumed power spectrum.

    `frequencies` holds the f along each axis, in cycles per cell.
    """
    along_axes = [4 * np.sin(np.pi * f) ** 2 for f in frequencies]
    return anchor + functools.reduce(np.add.outer, along_axes)


def cosine_stiffness(field: Shape, anchor: float = LEVELLING) -> np.ndarray:
    """The same at the frequencies of a cosine transform: the eigenvalues of anchor + D'D."""
    return stiffness([np.arange(size) / (2 * size) for size in field], anchor)


def smoothed(image: np.ndarray, power: float = 1.0) -> np.ndarray:
    """`image` times this power of the assumed covariance."""
    response = cosine_stiffness(image.shape) ** -power
    spectrum = np.asarray(scipy.fft.dctn(image))
    return np.asarray(scipy.fft.idctn(response * spectrum))


def likely_object(field: Shape, steps: float, rng: np.random.Generator) -> np.ndarray:
    """A random object of mean zero whose steps have about the variance `steps`."""
    # The variance of the white noise is shared among the steps along all the axes.
    white = rng.normal(0, (steps * len(field)) ** 0.5, field)
    return smoothed(white, power=0.5)
