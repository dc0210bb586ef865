"""The model of a scanned mask, for each way of treating the field's edges."""

import numpy as np

from ....masks.errors import InputError, choose
from ....masks.patterns.basis import EDGES, ScannedMask
from ...linear.fft import Shape
from ...linear.model import Model
from ..light import Light
from .full_edges import FullEdges
from .mask_set import MaskSet
from .open_edges import OpenEdges
from .scanned import Scanned
from .wrapped_edges import WrappedEdges

EDGE_MODELS = {"full": FullEdges, "wrap": WrappedEdges, "open": OpenEdges}


def mask_model(basis: ScannedMask, light: Light) -> Model:
    """The model of a scan's own mask or set of masks, as it was shown."""

    members = [
        EDGE_MODELS[basis.edges](light.kernel(mask), basis.positions, light.surround) for mask in basis.masks
    ]
    return members[0] if len(members) == 1 else MaskSet(members)


def scanned_model(kernel: np.ndarray, positions: Shape, edges: str) -> Scanned:
    """The model of a signal with shape `positions`, for a kernel that a user gives."""
    choose("edges", edges, EDGES)
    if any(size > count for size, count in zip(kernel.shape, positions, strict=True)):
        raise InputError(
            f"the signal, of shape {positions}, is smaller than the mask, of shape {kernel.shape}. "
            "Pass the whole signal first and the mask second."
        )
    if not kernel.any():
        raise InputError("the mask is zero everywhere, so the signal holds no image. Use another mask.")
    return EDGE_MODELS[edges](kernel, positions, 0.0)
