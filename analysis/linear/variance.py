"""How noise passes through a least-squares solve, for models that have no formula for it."""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage

from .fft import Shape
from .solver import least_squares

if TYPE_CHECKING:
    from .model import Model

DENSE_CELLS = 1200
PROBED_CELLS = 2**16
MAX_PROBES = 32


class Response(NamedTuple):
    """The mean squares that unit noise leaves in each cell of the image, and in the residual."""

    image: np.ndarray
    residual: np.ndarray


def probe(model: "Model") -> Response:
    """Solve for seeded noise a few times."""
    rng, cells = np.random.default_rng(0), math.prod(model.field)
    count = min(MAX_PROBES, -(-PROBED_CELLS // cells))
    response = Response(np.zeros(model.field), np.zeros(model.positions))
    for _ in range(count):
        noise = rng.choice([-1.0, 1.0], model.positions)
        image = least_squares(model, noise, tolerance=1e-3)
        response.image[...] += image**2 / count
        response.residual[...] += (noise - model.forward(image)) ** 2 / count
    return response


def cell_variance(model: "Model") -> np.ndarray:
    """The diagonal of the inverse of `normal`: exact on a small field, and otherwise probed and smoothed."""
    cells = math.prod(model.field)
    if cells <= DENSE_CELLS:
        gram = np.array([model.normal(cell).ravel() for cell in np.eye(cells).reshape(-1, *model.field)])
        gram[np.diag_indices(cells)] += 1e-14 * np.trace(gram)
        inverse, _ = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(gram), lower=True)  # pyright: ignore[reportAttributeAccessIssue]
        return np.square(inverse).sum(axis=0).reshape(model.field)
    squares = model.response.image
    mean, axes = squares.mean(), set(range(squares.ndim))
    width = 3 if len(axes) > 1 else 51
    profiles = [scipy.ndimage.uniform_filter1d(squares.mean(tuple(axes - {axis})), width) for axis in axes]
    return mean * functools.reduce(np.multiply.outer, [profile / mean for profile in profiles])


def stretched(values: np.ndarray, shape: Shape) -> np.ndarray:
    """`values` on a larger grid, with the borders kept and the middle repeated."""
    for axis, (size, wanted) in enumerate(zip(values.shape, shape, strict=True)):
        half = size // 2
        middle = half - np.arange(wanted - size) % max(1, size // 8)
        values = values.take(np.r_[:half, middle, half:size], axis)
    return values
