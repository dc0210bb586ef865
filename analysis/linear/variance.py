"""How noise passes through a least-squares solve, for models that have no formula for it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage

from .fft import Shape
from .solver import Solvable, least_squares

FEWEST_SPARE = 8
"""With fewer degrees of freedom, a standard deviation is uncertain by over a quarter."""
FEWEST_TO_CHECK = 32
"""With fewer degrees of freedom, the size and the spectrum of a residual are mostly chance."""
DENSE_CELLS = 1200
"""Up to this size, inverting the normal matrix outright takes well under a second."""
PROBED_CELLS = 2**16
"""Noise is solved for until this many cells have been seen, which fixes their mean variance to about 1%."""
MAX_PROBES = 32
PROBE_TOLERANCE = 1e-3
"""Far below the scatter of the probes themselves."""
JITTER = 1e-14
"""Added to the diagonal, as a share of the trace, so that rounding cannot stop Cholesky's method."""
PROFILE_WIDTH = 3
LINE_PROFILE_WIDTH = 51
"""Cells over which a probed profile is smoothed. A line has no other axis to average along."""

_lapack: Any = scipy.linalg.lapack


class NoiseResponse(NamedTuple):
    """The mean squares that unit noise leaves in each cell of the image, and in the residual."""

    image: np.ndarray
    residual: np.ndarray


def probe(model: Solvable) -> NoiseResponse:
    """Solve for seeded noise a few times."""
    rng = np.random.default_rng(0)
    count = min(MAX_PROBES, math.ceil(PROBED_CELLS / math.prod(model.field)))
    image_squares = np.zeros(model.field)
    residual_squares = np.zeros(model.positions)
    for _ in range(count):
        noise = rng.choice([-1.0, 1.0], model.positions)
        image = least_squares(model, noise, tolerance=PROBE_TOLERANCE)
        image_squares += image**2 / count
        residual_squares += (noise - model.forward(image)) ** 2 / count
    return NoiseResponse(image_squares, residual_squares)


def cell_variance(model: Solvable, probed: Callable[[], NoiseResponse]) -> np.ndarray:
    """The diagonal of (A'A)^-1: exact on a small field, and otherwise `probed` and smoothed."""
    if math.prod(model.field) <= DENSE_CELLS:
        return _inverse_diagonal(model)
    # One probe of one cell says little, so the variance is taken as a product of one profile along each axis.
    squares = probed().image
    mean = squares.mean()
    width = PROFILE_WIDTH if squares.ndim > 1 else LINE_PROFILE_WIDTH
    profiles = []
    for axis in range(squares.ndim):
        others = tuple(other for other in range(squares.ndim) if other != axis)
        profiles.append(scipy.ndimage.uniform_filter1d(squares.mean(others), width) / mean)
    return mean * functools.reduce(np.multiply.outer, profiles)


def _inverse_diagonal(model: Solvable) -> np.ndarray:
    """With A'A = LL', the diagonal of its inverse is the sum of squares down each column of L^-1."""
    cells = math.prod(model.field)
    single_cells = np.eye(cells).reshape(-1, *model.field)
    gram = np.array([model.normal(cell).ravel() for cell in single_cells])
    gram[np.diag_indices(cells)] += JITTER * np.trace(gram)
    inverse, _ = _lapack.dtrtri(np.linalg.cholesky(gram), lower=True)
    return np.square(inverse).sum(axis=0).reshape(model.field)


def stretched(values: np.ndarray, shape: Shape) -> np.ndarray:
    """`values` on a larger grid, with the borders kept and the middle eighth repeated."""
    for axis, (size, wanted) in enumerate(zip(values.shape, shape, strict=True)):
        half = size // 2
        middle = half - np.arange(wanted - size) % max(1, size // 8)
        values = values.take(np.r_[:half, middle, half:size], axis)
    return values
