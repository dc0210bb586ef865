"""Patterns by name, and stacks of them from a file or an array."""

import math
from pathlib import Path

import numpy as np

from ..errors import InputError, choose
from ..io.arrays import read_array
from ..patterns.basis import Basis, WholeField
from ..patterns.encoding import Alphabet
from ..patterns.fourier import Fringes
from ..patterns.random import RandomBinary, Speckle
from ..patterns.raster import Raster, RedundantArray
from ..patterns.walsh import Walsh
from .grammar import parse_spec, whole_number

Field = tuple[int, int]


class Stack(WholeField):
    """Patterns given in full, in whole numbers, with shape (count, rows, cols)."""

    def __init__(self, stack: np.ndarray) -> None:
        super().__init__((stack.shape[1], stack.shape[2]), None, len(stack))
        self.array = self._stack = stack
        self.alphabet = Alphabet.of(stack)

    def frames(self, position: np.ndarray) -> np.ndarray:
        return self._stack[position]


def as_stack(array: np.ndarray, field: Field, order: str = "C") -> np.ndarray:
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
    return np.ascontiguousarray(stack if order == "C" else stack.swapaxes(1, 2))


def make_patterns(spec: str, field: Field, top: int, folder: Path | str = ".") -> Basis | np.ndarray:
    """The family that `spec` names, with grey values up to `top`; or the stack in the file that it names."""
    return parse_spec(spec, folder).build("pattern", FAMILIES, field, top)


def _count(text: str) -> int | None:
    return whole_number(text, "count") if text else None


def _bare(argument: str, basis: Basis) -> Basis:
    if argument:
        raise InputError(f'the field sets its size. Use just "{basis.name}".')
    return basis


def _walsh(argument: str, field: Field, top: int, *, count: str = "") -> Basis:
    return Walsh(argument or "natural", field, _count(count))


def _fourier(argument: str, field: Field, top: int, *, count: str = "", pairs: bool = True) -> Basis:
    return Fringes(whole_number(argument or "4", "the number of steps"), field, top, _count(count), pairs)


def _random(argument: str, field: Field, top: int, *, seed: int = 0) -> Basis:
    return RandomBinary(field, whole_number(argument, "the count, as in random:1000,"), seed)


def _speckle(argument: str, field: Field, top: int, *, seed: int = 0, grain: float = 1.0) -> Basis:
    return Speckle(field, whole_number(argument, "the count, as in speckle:1000,"), seed, grain, top)


def _file(path: str, field: Field, top: int, *, variable: str = "", order: str = "C") -> np.ndarray:
    choose("order", order.upper(), ("C", "F"))
    return as_stack(read_array(path, variable or None), field, order.upper())


FAMILIES = {
    "raster": lambda argument, field, top: _bare(argument, Raster(field)),
    "walsh": _walsh,
    "fourier": _fourier,
    "random": _random,
    "speckle": _speckle,
    "ura": lambda argument, field, top: _bare(argument, RedundantArray(field)),
    "file": _file,
}
