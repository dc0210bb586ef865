"""From a correlation signal back to the object, in any number of dimensions."""

import numpy as np
from numpy.typing import ArrayLike

from ..masks.errors import InputError
from .linear.arrays import real_array
from .methods.method import Options
from .methods.problem import Problem
from .methods.table import Solver
from .models.scanning.edges import scanned_model


def demodulate(
    signal: ArrayLike,
    mask: ArrayLike,
    method: str = "exact",
    *,
    edges: str = "full",
    regularisation: float = 0.0,
    steps: int | None = None,
) -> np.ndarray:
    """The object that gave `signal = scipy.signal.correlate(object, mask, "full")`, in the object's units.

    `signal` has shape (*positions, *channels), with one position axis for each axis of `mask`. The result
    has shape (*field, *channels), where field = positions - mask.shape + 1. With `edges="wrap"`, position
    (i, j) has the mask's top left at cell (i, j), the mask wraps round, and field = positions. With
    `edges="open"` the signal is the "valid" correlation, and the result is the object less a border of
    mask.shape - 1 cells on every side.

    `method` is "exact" (least squares), "correlate" (one correlation, divided by C0 = sum(mask**2)),
    "deblur" (the correlation, then `steps` steps of the paper's recursion; by default until it converges) or
    "border" (the correlation less its `border_pedestal`), or any other of `reconstruct`'s.
    `regularisation` adds that multiple of
    C0 * sum(object**2) to the squared misfit. Values of `signal` that are not finite are left out, with a
    warning, and cells that the rest do not determine well are NaN.

    >>> mask = [1, 2, 2, -2, 1]
    >>> demodulate(np.correlate([3, 1, 4, 1, 5, 9], mask, "full"), mask).round(9)
    array([3., 1., 4., 1., 5., 9.])
    """
    signal = real_array(signal, "signal")
    mask = real_array(mask, "mask")
    if not mask.ndim or not mask.size or not np.isfinite(mask).all():
        raise InputError(
            "the mask must have at least one axis and one value, and every value must be finite."
        )
    if signal.ndim < mask.ndim or not signal.size:
        raise InputError(
            f"a signal of shape {signal.shape} cannot come from a mask of shape {mask.shape}. "
            "Give it one axis for each axis of the mask, then any channels, and none of them empty."
        )
    positions = signal.shape[: mask.ndim]
    channels = signal.shape[mask.ndim :]
    model = scanned_model(mask, positions, edges)
    solver = Solver(model, method, Options(regularisation, steps))
    stack = signal.reshape(*positions, -1)
    images = []
    for channel in range(stack.shape[-1]):
        solution = solver(Problem(model, stack[..., channel]))
        images.append(solution.image[model.interior])
    solver.report()
    # Stacking would copy a single large image for nothing.
    image = np.stack(images, axis=-1) if len(images) > 1 else images[0]
    return image.reshape(*images[0].shape, *channels)
