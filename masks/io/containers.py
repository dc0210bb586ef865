"""The named arrays in .npz, MATLAB and HDF5 files."""

import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, unknown

CONTAINERS = (".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nxs")
_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")
_MATLAB_BYTES = {"logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2}
"""Bytes in a value, for the limit on size. Every other class is counted as 8."""
_SHOWN = 20
"""The most names that one message lists."""


class Variable(NamedTuple):
    """An array that has not been read yet."""

    shape: tuple[int, ...]
    itemsize: int
    load: Callable[[], np.ndarray]
    unit: str = ""


@contextmanager
def open_variables(path: Path) -> Iterator[dict[str, Variable]]:
    """The arrays of numbers in a file, by name. MATLAB's have the shape that MATLAB shows."""
    import h5py

    from .hdf5 import open_unlocked

    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            yield dict(_zipped(archive))
    elif path.suffix.lower() == ".mat" and not h5py.is_hdf5(path):
        yield dict(_matlab(path))
    else:
        found: dict[str, Variable] = {}
        with open_unlocked(path) as file:
            file.visititems(lambda name, item: found.update(_dataset(name, item)))
            yield found


def candidates(variables: Mapping[str, Variable], path: Path, name: str | None = None) -> list[str]:
    """The variable called `name`, or else all but the single numbers, which are usually settings."""
    if not variables:
        raise InputError(f"{path} holds no array of real numbers.")
    if name is None:
        return [key for key, found in variables.items() if math.prod(found.shape) > 1] or list(variables)
    if name.lstrip("/") not in variables:
        raise unknown(f"array of numbers in {path.name}:", name, variables)
    return [name.lstrip("/")]


def several(variables: Mapping[str, Variable], names: list[str], path: Path, how: str) -> InputError:
    """The error for a file with more than one candidate. `how` is the way to name one."""
    shown = [f"{name} ({'x'.join(map(str, variables[name].shape))})" for name in names[:_SHOWN]]
    more = f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else ""
    return InputError(f"{path} holds several arrays: {', '.join(shown)}{more}. Name one with {how}.")


def _zipped(archive: zipfile.ZipFile) -> Iterator[tuple[str, Variable]]:
    npy = np.lib.format

    def load(member: str) -> np.ndarray:
        with archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as file:
                old = npy.read_magic(file) == (1, 0)
                read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                shape, _, kind = read_header(file)
            if kind.kind in "biuf":
                yield member.removesuffix(".npy"), Variable(shape, kind.itemsize, partial(load, member))


def _matlab(path: Path) -> Iterator[tuple[str, Variable]]:
    from scipy import io, sparse

    def load(name: str) -> np.ndarray:
        value: Any = io.loadmat(path, variable_names=[name])[name]
        if sparse.issparse(value):
            return value.toarray()
        return value

    for name, shape, kind in io.whosmat(path):
        if kind.startswith(_MATLAB_NUMBERS):
            yield name, Variable(shape, _MATLAB_BYTES.get(kind, 8), partial(load, name))
        elif kind == "struct":
            yield from _fields(name, load(name))


def _fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """The arrays in a MATLAB structure, named as they are in a version 7.3 file."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biuf":
        yield name, Variable(value.shape, value.itemsize, lambda: value)
    elif value.size == 1:
        for field in value.dtype.names or ():
            yield from _fields(f"{name}/{field}", value[field].item())


def _dataset(name: str, item: Any) -> Iterator[tuple[str, Variable]]:
    if getattr(item, "shape", None) is None or name.startswith("#"):
        return
    kind = _attribute(item, "MATLAB_class")
    if kind and (not kind.startswith(_MATLAB_NUMBERS) or "MATLAB_empty" in item.attrs):
        return
    if item.dtype.kind in "biuf":
        unit = _attribute(item, "units")
        if kind:
            # MATLAB writes its arrays column by column, so HDF5 sees their axes reversed.
            yield name, Variable(item.shape[::-1], item.dtype.itemsize, lambda: item[...].T, unit)
        else:
            yield name, Variable(item.shape, item.dtype.itemsize, lambda: item[...], unit)
    for field in item.dtype.names or ():
        if not kind and item.dtype[field].kind in "biuf":
            yield f"{name}/{field}", Variable(item.shape, 8, partial(item.__getitem__, field))


def _attribute(item: Any, key: str) -> str:
    value = item.attrs.get(key, "")
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value)
