"""The least-squares image for any linear model."""

from typing import TYPE_CHECKING

import numpy as np

from ...masks.errors import log

if TYPE_CHECKING:
    from .model import Model, Operator

MAX_ITERATIONS = 2000
TOLERANCE = 1e-13
LARGE_CELLS = 2**17
NOISE_SHARE = 0.03


def least_squares(
    model: "Model", signal: np.ndarray, ridge: float = 0.0, tolerance: float | None = None
) -> np.ndarray:
    """The image x that minimises |Ax - signal|^2 + ridge |x|^2.

    Without a relative `tolerance`, iteration runs to rounding error, or on a large field to below the noise.
    """
    image, exact = model.estimate(signal, ridge)
    if exact:
        return image
    residual = signal - model.forward(image)
    goal = (tolerance or TOLERANCE) ** 2 * min(model.peak * dot(image, image), dot(signal, signal))
    if not tolerance and image.size > LARGE_CELLS and signal.size > image.size and not ridge:
        # Digits far below the noise cost seconds at this size. The misfit at the solution, spread over
        # the spare readings, is the noise's variance.
        noise_goal = NOISE_SHARE**2 * image.size / (signal.size - image.size) / model.slack
    else:
        noise_goal = 0.0
    normal = (lambda x: model.normal(x) + ridge * x) if ridge else model.normal
    gradient = model.adjoint(residual) - ridge * image
    misfit = dot(residual, residual)
    return descend(normal, model.preconditioner(ridge), image, gradient, goal, misfit, noise_goal)


def descend(
    normal: "Operator",
    precondition: "Operator",
    image: np.ndarray,
    gradient: np.ndarray,
    goal: float,
    misfit: float = 0.0,
    misfit_share: float = 0.0,
    most: int | None = None,
) -> np.ndarray:
    """Conjugate gradients, until the misfit left to remove is under `goal` or that share of the misfit.

    A caller that limits the iterations to `most` judges the result itself, and gets no warning.
    """
    direction = precondition(gradient)
    left = first = dot(gradient, direction)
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
        left, previous = dot(gradient, preconditioned), left
        direction *= left / previous
        direction += preconditioned
    if most:
        return image
    log.warning(
        "the exact solve did not converge (its gradient fell to %.1e of the first), so the image is "
        "approximate. Raise the regularisation, or use a mask with a flatter spectrum.",
        abs(left / first) ** 0.5,
    )
    return image


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Unlike `np.vdot`, this neither copies a view nor wakes the BLAS threads."""
    axes = list(range(a.ndim))
    return float(np.einsum(a, axes, b, axes, []))
