"""The least-squares image for any linear model."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ...masks.errors import log

Operator = Callable[[np.ndarray], np.ndarray]

MAX_ITERATIONS = 2000
"""Several times what the hardest sound case takes: noisy single exposures on a footprint pedestal."""
TOLERANCE = 1e-13
"""The relative error at which rounding in double precision stops further progress."""
LARGE_CELLS = 2**17
"""Above this size, digits far below the noise cost seconds, and are not sought."""
NOISE_SHARE = 0.03
"""A large solve stops once its error is this share of the noise, which adds under 0.1% to the total."""


class Estimate(NamedTuple):
    """An image, and whether it is already the least-squares one or only a start for iteration.

    Its misfit is at most 1 + `excess` times the least, whatever the signal.
    """

    image: np.ndarray
    exact: bool
    excess: float = math.inf


class Solvable(Protocol):
    """The part of a `Model` that least squares needs."""

    field: tuple[int, ...]
    positions: tuple[int, ...]
    peak: float

    @property
    def slack(self) -> float: ...

    def forward(self, image: np.ndarray) -> np.ndarray: ...

    def adjoint(self, signal: np.ndarray) -> np.ndarray: ...

    def normal(self, image: np.ndarray) -> np.ndarray: ...

    def estimate(self, signal: np.ndarray, ridge: float) -> Estimate: ...

    def preconditioner(self, ridge: float) -> Operator: ...


def least_squares(
    model: Solvable, signal: np.ndarray, ridge: float = 0.0, tolerance: float | None = None
) -> np.ndarray:
    """The image x that minimises |Ax - signal|^2 + ridge |x|^2.

    Without a relative `tolerance`, iteration runs to rounding error, or on a large field to below the noise.
    """
    image, exact, excess = model.estimate(signal, ridge)
    spare = signal.size - image.size
    allowed_excess = 0.0
    if image.size > LARGE_CELLS and spare > 0 and not tolerance and not ridge:
        # The misfit at the solution, spread over the spare readings, is the noise's variance.
        allowed_excess = NOISE_SHARE**2 * image.size / spare
    if exact or excess <= allowed_excess:
        return image

    residual = signal - model.forward(image)
    scale = min(model.peak * dot(image, image), dot(signal, signal))
    goal = (tolerance or TOLERANCE) ** 2 * scale
    misfit_share = allowed_excess / model.slack if allowed_excess else 0.0

    def normal(x: np.ndarray) -> np.ndarray:
        if not ridge:
            return model.normal(x)
        return model.normal(x) + ridge * x

    gradient = model.adjoint(residual) - ridge * image
    misfit = dot(residual, residual)
    return descend(normal, model.preconditioner(ridge), image, gradient, goal, misfit, misfit_share)


def descend(
    normal: Operator,
    precondition: Operator,
    image: np.ndarray,
    gradient: np.ndarray,
    goal: float,
    misfit: float = 0.0,
    misfit_share: float = 0.0,
    most: int | None = None,
) -> np.ndarray:
    """Solve normal(x) = b by conjugate gradients, from `image`, where b - normal(image) is `gradient`.

    It stops when the misfit left to remove is under `goal`, or under that share of the `misfit`. Both arrays
    are overwritten. A caller that limits the iterations to `most` judges the result itself, and gets no
    warning.
    """
    direction = precondition(gradient)
    first = dot(gradient, direction)
    left = first
    goal = max(goal, TOLERANCE**2 * first)
    for _ in range(most or MAX_ITERATIONS):
        if abs(left) <= max(goal, misfit_share * misfit):
            return image
        change = normal(direction)
        curvature = dot(direction, change)
        if curvature <= 0:
            break
        step = left / curvature
        image += step * direction
        gradient -= step * change
        misfit -= step * left
        preconditioned = precondition(gradient)
        previous = left
        left = dot(gradient, preconditioned)
        direction *= left / previous
        direction += preconditioned
    if not most:
        log.warning(
            "the exact solve did not converge (its gradient fell to %.1e of the first), so the image is "
            "approximate. Raise the regularisation, or use a mask with a flatter spectrum.",
            abs(left / first) ** 0.5,
        )
    return image


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The sum of a * b. Unlike `np.vdot`, this neither copies a view nor wakes the BLAS threads."""
    axes = list(range(a.ndim))
    return float(np.einsum(a, axes, b, axes, []))


def multiple(shape: np.ndarray, values: np.ndarray) -> float:
    """The c that minimises |values - c shape|^2, or 0 if the shape is all zeros."""
    return dot(shape, values) / (dot(shape, shape) or 1.0)


def without(shape: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values less the `multiple` of this shape that they hold."""
    return values - shape * multiple(shape, values)
