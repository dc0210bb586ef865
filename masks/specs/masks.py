"""Masks by name."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..arguments import optional_whole_number, whole_number, whole_numbers
from ..errors import InputError, unknown
from ..huffman import projections
from ..huffman.alphabets import from_alphabet
from ..huffman.canonical import fibonacci, h5, irrational, outer, pell
from ..huffman.golay import golay
from ..huffman.short import barker, quasi, quasi_8x8
from ..io.arrays import read_array
from ..numbers import check_size
from .grammar import parse_spec

MAX_DIMENSIONS = 8
"""A choice. In more, even a side of 7 cells is far past the limit on a mask's size."""


def make_mask(spec: str, dim: int = 2, folder: Path | str = ".") -> np.ndarray:
    """The signed array that `spec` names, in `dim` dimensions.

    A file, an alphabet and a size such as `7x11` keep their own shape. Any mask takes the options
    `project=p:q[:r]` and `twin=true`. A set, such as `golay:32`, has a first axis that counts its masks.

    >>> make_mask("fibonacci:7,b=4").shape
    (7, 7)
    """
    if not 1 <= dim <= MAX_DIMENSIONS:
        raise InputError(f"a mask has 1 to {MAX_DIMENSIONS} dimensions, not {dim}.")
    through = _derived_set if names_a_set(spec) else _derived
    return parse_spec(spec, folder).build("mask", FAMILIES, dim, through=through)


def names_a_set(spec: str) -> bool:
    """Whether the first axis of what `spec` names counts masks. A file does not say."""
    return parse_spec(spec).family in SETS


def _derived_set(
    make: Callable[[int], np.ndarray], dim: int, *, project: str = "", twin: bool = False
) -> np.ndarray:
    if project:
        raise InputError(
            "project is for one mask, not a set. Give the size that you want, as in golay:32x20."
        )
    masks = make(dim)
    if twin:
        return np.stack([projections.twin(mask) for mask in masks])
    return masks


def _derived(
    make: Callable[[int], np.ndarray], dim: int, *, project: str = "", twin: bool = False
) -> np.ndarray:
    if project:
        direction = whole_numbers(project, ":", "each step of project=p:q")
        if not 2 <= len(direction) <= MAX_DIMENSIONS:
            raise InputError(f"project needs 2 to {MAX_DIMENSIONS} steps, such as 1:-1 or 1:1:2.")
        array = projections.project(make(len(direction)), direction)
        if array.ndim == 1:
            array = outer(*[array] * dim)
    else:
        array = make(dim)
    if twin:
        array = projections.twin(array)
    return array


def _sizes(argument: str, dim: int) -> list[int]:
    sizes = whole_numbers(argument)
    if len(sizes) == 1:
        sizes = sizes * dim
    if len(sizes) > MAX_DIMENSIONS:
        raise InputError(f"a mask has 1 to {MAX_DIMENSIONS} dimensions, not {len(sizes)}.")
    check_size(sizes)
    return sizes


def _product(sequence: Callable[[int], np.ndarray]) -> Callable[[str, int], np.ndarray]:
    return lambda argument, dim: outer(*map(sequence, _sizes(argument, dim)))


def _fibonacci(argument: str, dim: int, *, b: int = 2) -> np.ndarray:
    return _product(lambda size: fibonacci(size, b))(argument, dim)


def _quasi(argument: str, dim: int) -> np.ndarray:
    if whole_numbers(argument) == [8, 8]:
        return quasi_8x8()
    return _product(quasi)(argument, dim)


def _golay(argument: str, dim: int) -> np.ndarray:
    return golay(*_sizes(argument, dim))


def _h5(argument: str, dim: int) -> np.ndarray:
    sequence = h5(whole_number(argument, "the second element, as in h5:2,"))
    return outer(*[sequence] * dim)


def _irrational(argument: str, dim: int) -> np.ndarray:
    sizes = _sizes(argument or "8", dim)
    if set(sizes) != {8}:
        raise InputError("the irrational sequence has length 8. Use irrational:8.")
    return outer(*[irrational()] * len(sizes))


def _alphabet(argument: str, dim: int) -> np.ndarray:
    return from_alphabet(whole_numbers(argument, ":", "each letter, as in alphabet:0:1:2:4:7:13,"))


def _design(argument: str, dim: int, *, bits: int = 8, levels: str = "", goal: str = "auto") -> np.ndarray:
    from ..optimisation.designer import design

    return design(_sizes(argument, dim), bits, optional_whole_number(levels, "levels"), goal)


def _airy(argument: str, dim: int, *, bits: int = 7, tweak: bool = True) -> np.ndarray:
    from ..optimisation.probes import airy

    sizes = _sizes(argument, dim)
    if len(set(sizes)) > 1:
        raise InputError("an Airy mask has equal sides. For an oblong one, use probe with c30 and c03.")
    return airy(sizes[0], bits, tweak, len(sizes))


def _probe(argument: str, dim: int, /, *, bits: int = 7, tweak: bool = True, **terms: float) -> np.ndarray:
    from ..optimisation.probes import probe

    for key in terms:
        if not re.fullmatch("c[0-9]+", key):
            raise unknown("option", key, ["bits", "tweak", "twin", "project", "c3", "c30", "c12"])
    powers = {tuple(map(int, key[1:])): value for key, value in terms.items()}
    sizes = _sizes(argument, dim)
    if not powers:
        raise InputError("a probe needs a phase, such as c3=1 or c30=1,c03=1,c12=0.2.")
    if all(len(term) == 1 for term in powers):
        # A 1D phase is given to each axis, which makes the outer product of the 1D probe.
        axes = np.eye(len(sizes), dtype=int)
        powers = {tuple(axis.tolist()): c for (power,), c in powers.items() for axis in power * axes}
    return probe(sizes, powers, bits, tweak)


def _file(path: str, dim: int, *, variable: str = "") -> np.ndarray:
    array = read_array(path, variable or None)
    check_size(array.shape)
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_2d(array)))[0] + 1
        where = f"value {place[-1]}"
        if array.ndim > 1:
            where = f"row {place[-2]}, column {place[-1]}"
        raise InputError(f"{where} is empty or not finite. Give every cell a number.")
    return array


FAMILIES: dict[str, Callable[..., np.ndarray]] = {
    "fibonacci": _fibonacci,
    "pell": _product(pell),
    "h5": _h5,
    "irrational": _irrational,
    "quasi": _quasi,
    "barker": _product(barker),
    "golay": _golay,
    "alphabet": _alphabet,
    "design": _design,
    "airy": _airy,
    "probe": _probe,
    "file": _file,
}
SETS = ("golay",)
"""The families that give several masks."""
