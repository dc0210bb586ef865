"""Patterns by name."""

from pathlib import Path

import numpy as np

from ..errors import InputError, choose
from ..io.arrays import read_array
from ..patterns.basis import Basis
from ..patterns.fourier import Fringes
from ..patterns.random import RandomBinary, Speckle
from ..patterns.raster import Raster
from ..patterns.stack import as_stack
from ..patterns.ura import RedundantArray
from ..patterns.walsh import Walsh
from .grammar import parse_spec, whole_number

Field = tuple[int, int]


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
