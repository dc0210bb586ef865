"""Read-back positions from a file of their own."""

import math
from pathlib import Path

import numpy as np

from ...analysis.plates.plate import Plate
from ...masks import InputError, Scan
from ...masks.io.arrays import read_array
from .shapes import arranged


def read_positions(path: Path, scan: Scan, counts: range) -> np.ndarray:
    """The (row, col) of each exposure: a run (count, 2), or else (position, exposure, 2) as in `arranged`."""
    if scan.mask is None:
        raise InputError(f"--positions belongs to a scanned mask, but {scan.label} is patterns.")
    array = read_array(path).astype(float)
    shape = array.shape
    count = math.prod(shape[:-1])
    if shape[-1:] != (2,) or count not in counts:
        wanted = (*scan.shape[scan.shape[0] == 1 :], 2)
        raise InputError(
            f"{path} has shape {shape}, but positions need the readings' shape and a last axis of 2, for "
            f"the row and the column: {wanted}, or ({len(scan)}, 2) in the order taken."
        )
    if np.isinf(array).any() or np.isnan(array).all():
        raise InputError(f"{path} must hold finite positions in cells, with NaN for any that is not known.")
    index = np.arange(count).reshape(shape[:-1]).squeeze()
    return array.reshape(count, 2)[arranged(index, str(path), scan)]


def check_positions(positions: np.ndarray, scan: Scan, name: str) -> None:
    """Refuse positions (exposure, 2) that cannot be this scan's."""
    try:
        Plate(positions=positions[scan.schedule.signal_index()]).check(scan)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def check_row_travel(travel: float, scan: Scan) -> None:
    """Refuse what cannot be the cells that this scan's plate moved in each exposure."""
    if math.isnan(travel):
        raise InputError("--travel is the cells that the plate moved in each exposure, and must be a number.")
    Plate(travel=np.broadcast_to([0.0, travel], (*scan.shape, 2))).check(scan)
