"""The named arrays in .npz, MATLAB and HDF5 files."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, log, unknown

CONTAINERS = (".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nxs")
_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")
_MATLAB_BYTES = {"logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2}
"""Bytes in a value, for the limit on size. Every other class is counted as 8."""
MAX_CELL_ENTRIES = 2**17
"""The most entries of a MATLAB cell array that are read. A choice, to bound the time."""
_SHOWN = 20
"""The most names that one message lists."""


class Variable(NamedTuple):
    """An array that has not been read yet."""

    shape: tuple[int, ...]
    itemsize: int
    load: Callable[[], np.ndarray]
    unit: str = ""
    cell: str = ""
    """The name of the MATLAB cell array that holds it, if one does."""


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
    """The variable or cell array called `name`, or else all but single numbers, which are usually settings.

    Cell arrays are taken unasked only where the file has no other array.
    """
    if not variables:
        raise InputError(f"{path} holds no array of real numbers.")
    if name is None:
        arrays = [key for key, found in variables.items() if math.prod(found.shape) > 1]
        plain = [key for key in arrays if not variables[key].cell]
        if plain and len(plain) < len(arrays):
            cells = sorted({variables[key].cell for key in arrays} - {""})
            log.warning(
                "%s also holds cell arrays, which are read only by name: %s", path.name, ", ".join(cells)
            )
        return plain or arrays or list(variables)
    if entries := [key for key, found in variables.items() if found.cell and found.cell == name]:
        return entries
    # MATLAB's own spelling of an entry is frames{2}.
    if name not in variables:
        name = re.sub(r"\{(\d+)\}", r"/\1", name)
    if name.lstrip("/") not in variables:
        raise unknown(f"array of numbers in {path.name}:", name, variables)
    return [name.lstrip("/")]


def stacked(variables: Mapping[str, Variable], names: list[str]) -> Variable | None:
    """The entries of one cell array along a new first axis, if they have one shape."""
    entries = [variables[name] for name in names]
    first = entries[0]
    if not first.cell or any((entry.cell, entry.shape) != (first.cell, first.shape) for entry in entries):
        return None
    # MATLAB has no array of one axis, so a row or a column stands for one.
    shape = (len(entries), *(size for size in first.shape if size > 1))
    return Variable(shape, first.itemsize, lambda: np.reshape([entry.load() for entry in entries], shape))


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
        elif kind == "cell" and math.prod(shape) > MAX_CELL_ENTRIES:
            yield name, _too_many_entries(name, shape)
        elif kind in ("struct", "cell"):
            yield from _fields(name, load(name))


def _fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """The arrays in a MATLAB structure or cell array, named as they are in a version 7.3 file."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biuf":
        yield name, Variable(value.shape, value.itemsize, lambda: value)
    elif value.dtype == object:
        entries = [dict(_fields("", entry)) for entry in value.ravel(order="F")]
        yield from _cell(name, value.shape, entries)
    elif value.size == 1:
        for field in value.dtype.names or ():
            yield from _fields(f"{name}/{field}", value[field].item())


def _too_many_entries(name: str, shape: tuple[int, ...]) -> Variable:
    def refuse() -> np.ndarray:
        raise InputError(
            f"the cell array {name} has {math.prod(shape):,} entries, "
            f"past the limit of {MAX_CELL_ENTRIES:,}. Save it as one array, with cell2mat or cat."
        )

    return Variable(shape, 1, refuse, cell=name)


def _cell(
    name: str, shape: tuple[int, ...], entries: list[dict[str, Variable]]
) -> Iterator[tuple[str, Variable]]:
    """A cell array's entries as name/1, name/2, ... in MATLAB's order, or one array if each is one number.

    `entries` holds the arrays in each entry, by the rest of their names.
    """
    numbers = [entry[""] for entry in entries if "" in entry and math.prod(entry[""].shape) == 1]
    if numbers and len(numbers) == len(entries):

        def load() -> np.ndarray:
            return np.reshape([number.load().item() for number in numbers], shape, order="F")

        yield name, Variable(shape, 8, load, cell=name)
        return
    for place, entry in enumerate(entries, 1):
        for rest, variable in entry.items():
            if math.prod(variable.shape):
                yield f"{name}/{place}{rest}", variable._replace(cell=name)


def _referenced(name: str, item: Any) -> Iterator[tuple[str, Variable]]:
    """A cell array in a version 7.3 file, where each entry refers to an array elsewhere."""
    shape = item.shape[::-1]
    if item.size > MAX_CELL_ENTRIES:
        yield name, _too_many_entries(name, shape)
        return
    targets = [item.file[reference] for reference in item[...].flat]
    # A cell array inside another is left out, since references could lead round in a circle.
    entries = [{} if _is_cell(target) else dict(_dataset("", target)) for target in targets]
    yield from _cell(name, shape, entries)


def _is_cell(item: Any) -> bool:
    return _attribute(item, "MATLAB_class") == "cell" and "MATLAB_empty" not in item.attrs


def _dataset(name: str, item: Any) -> Iterator[tuple[str, Variable]]:
    if getattr(item, "shape", None) is None or name.startswith("#"):
        return
    if _is_cell(item):
        yield from _referenced(name, item)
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
