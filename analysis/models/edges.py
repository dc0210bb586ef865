"""The model for each way of treating the field's edges."""

import numpy as np

from ...masks.errors import InputError, choose
from ...masks.patterns.basis import EDGES
from ..linear.fft import Shape
from .open_edges import OpenEdges
from .scanned import FullEdges, Scanned, WrappedEdges

EDGE_MODELS = {"full": FullEdges, "wrap": WrappedEdges, "open": OpenEdges}


def scanned_model(kernel: np.ndarray, positions: Shape, edges: str, background: float = 0.0) -> Scanned:
    """The model of a signal with shape `positions`."""
    choose("edges", edges, EDGES)
    if any(size > count for size, count in zip(kernel.shape, positions, strict=True)):
        raise InputError(
            f"the signal, of shape {positions}, is smaller than the mask, of shape {kernel.shape}. "
            "Pass the whole signal first and the mask second."
        )
    if not kernel.any():
        raise InputError("the mask is zero everywhere, so the signal holds no image. Use another mask.")
    return EDGE_MODELS[edges](kernel, positions, background)
