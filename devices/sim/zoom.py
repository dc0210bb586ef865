"""The object as a modulator sees it when that lights only part of the field, in larger cells."""

from collections.abc import Callable

import numpy as np

from ...masks import InputError, Patterns
from ..core.layout import Layout
from .optics import Scene


class Zoom:
    """The cells of `part`, whose pixels lie within those of the object's `whole` field.

    `values` (rows, cols, channels) is the object as it faces the pixels, after any mirror in the optics.
    """

    def __init__(self, values: np.ndarray, whole: Layout, part: Layout) -> None:
        (top, left), slip = np.divmod(np.subtract(part.origin, whole.origin), whole.cell)
        side, spare = divmod(part.cell, whole.cell)
        rows, cols = part.field
        inside = values[top : top + rows * side, left : left + cols * side]
        if slip.any() or spare or min(top, left) < 0 or inside.shape[:2] != (rows * side, cols * side):
            raise InputError("the bench can zoom only to whole cells of its object.")
        self.field = part.field
        self._scene = Scene(inside.reshape(rows, side, cols, side, -1).sum(axis=(1, 3)))
        self._outside = values.sum(axis=(0, 1)) - self._scene.total

    def sums(self, patterns: Patterns, light: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """As `Scene.sums`. The rest of the object gets the light that dark cells leak."""
        return self._scene.sums(patterns, light) + self._outside * light(np.zeros(1))
