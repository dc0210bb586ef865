"""Patterns that are given in full, from a file, a folder or an array."""

import math
import os
from pathlib import Path

import numpy as np

from ..errors import InputError, choose
from ..io.arrays import read_array
from ..io.folders import read_folder
from .basis import WholeField
from .encoding import Alphabet


class Stack(WholeField):
    """Patterns given in full, in whole numbers, with shape (count, rows, cols)."""

    def __init__(self, stack: np.ndarray) -> None:
        super().__init__((stack.shape[1], stack.shape[2]), None, len(stack))
        self.array = self._stack = stack
        self.alphabet = Alphabet.of(stack)

    def frames(self, position: np.ndarray) -> np.ndarray:
        return self._stack[position]


def as_stack(array: np.ndarray, field: tuple[int, int], order: str = "C") -> np.ndarray:
    """The array as (count, rows, cols). The count is on the first axis, or on the last if only that fits.

    With `order="F"`, the cells of each pattern come column by column.
    """
    stored = field if order == "C" else field[::-1]
    fitting = (stored, (math.prod(field),))
    if array.ndim > 1 and array.shape[1:] not in fitting and array.shape[:-1] in fitting:
        array = np.moveaxis(array, -1, 0)
    if array.shape[1:] not in fitting or not array.size:
        raise InputError(
            f"the patterns have shape {array.shape}, but a field of {field[0]}x{field[1]} cells needs "
            f"(count, {stored[0]}, {stored[1]}) or (count, {math.prod(field)}). Check the field."
        )
    stack = array.reshape(-1, *stored)
    if order == "F":
        stack = stack.swapaxes(1, 2)
    return np.ascontiguousarray(stack)


def from_spec(
    path: str, field: tuple[int, int], top: int, *, variable: str = "", order: str = "C"
) -> np.ndarray:
    """The stack in a file, or in a folder of images. It is left as an array, for the scan to round."""
    order = order.upper()
    choose("order", order, ("C", "F"))
    if os.path.isdir(path):
        if variable or order != "C":
            raise InputError("variable and order are for a file. With a folder of images, leave them out.")
        return read_folder(Path(path), field)
    return as_stack(read_array(path, variable or None), field, order)
