"""The file that says what a real plate is like: its measured tiles, or a saved self-calibration."""

from pathlib import Path

import numpy as np

from ...analysis.calibration.fitted import plate_from_arrays
from ...analysis.plates.plate import Plate
from ...masks import InputError, Scan
from ...masks.arguments import checked_whole
from ...masks.errors import choose
from ...masks.io.arrays import read_array, reading
from ...masks.io.containers import open_variables
from ...masks.specs.grammar import parse_spec

Arrays = dict[str, np.ndarray]
"""`tiles` and `oversample`, or else the arrays of a fit. A scan file stores them under these names."""

FIT_MARK = "tile_offsets"
"""The array that tells a saved self-calibration from any other .npz file."""
MAX_OVERSAMPLE = 1024
"""A choice that refuses a slip of the keyboard."""


def plate_of(arrays: Arrays, scan: Scan, positions: np.ndarray | None = None) -> Plate:
    """The plate that these arrays describe, in a scan with these read-back positions."""
    if FIT_MARK in arrays:
        return plate_from_arrays(arrays, scan, positions)
    if not arrays:
        return Plate(positions=positions)
    return Plate(arrays["tiles"], int(arrays["oversample"]), positions)


def _saved_fit(path: Path) -> Arrays:
    """The arrays of a saved self-calibration, or none if the file is something else."""
    if path.suffix.lower() != ".npz":
        return {}
    with reading(path, "a .npz file"), open_variables(path) as variables:
        if FIT_MARK not in variables:
            return {}
        return {name: variable.load() for name, variable in variables.items()}


def tile_arrays(tiles: np.ndarray, oversample: int | None) -> Arrays:
    """Measured tiles, which keep their own scale even if they are a camera's whole counts."""
    if oversample is None:
        oversample = 1
    oversample = checked_whole("oversample", oversample, 1, MAX_OVERSAMPLE)
    tiles = np.asarray(tiles, float)
    if tiles.ndim == 2:
        tiles = tiles[np.newaxis]
    return {"tiles": tiles, "oversample": np.array(oversample)}


def _read(name: str, folder: Path, oversample: int | None) -> Arrays:
    spec = parse_spec(name, folder)
    if spec.family != "file":
        # This refuses the file for its type.
        return tile_arrays(read_array(folder / name), oversample)
    for option in spec.options:
        choose("option", option, ["variable"])
    path = Path(spec.argument)
    fit = _saved_fit(path)
    if not fit:
        return tile_arrays(read_array(path, spec.options.get("variable")), oversample)
    if oversample is not None:
        raise InputError("a saved self-calibration knows its own pixels to a cell. Leave oversample out.")
    return fit


def read_measured(name: Path | str, oversample: int | None, scan: Scan, folder: Path = Path()) -> Arrays:
    """The arrays in a file, checked against the scan. `name` may end in ",variable=NAME"."""
    try:
        arrays = _read(str(name), folder, oversample)
        plate_of(arrays, scan).check(scan)
    except InputError as error:
        raise InputError(f"measured {Path(name).name}: {error}") from error
    return arrays
