"""The bench's object in full, for a flawed or moving plate: finer than a cell, and past the field."""

from pathlib import Path

import numpy as np

from ...devices.sim.detail import check_fine_size, extent, rebinned
from ...devices.sim.settings import BenchSettings
from ...masks.errors import log
from .objects import read_object


def load_detail(flaws: BenchSettings, folder: Path, field: tuple[int, int]) -> np.ndarray | None:
    """The object's file, spread over the field and its margin. None if the field's cells tell it all."""
    if flaws.object is None or flaws.object.lower() == "empty":
        return None
    path = folder / Path(flaws.object).expanduser()
    image = read_object(path, field)
    rows, cols = image.shape[:2]
    if (rows, cols) == field:
        if flaws.margin:
            log.warning("%s has just the field's size, so its mirror images fill the margin.", path.name)
        return None
    cells = extent(field, flaws)
    if rows % cells[0] or rows * cells[1] != cols * cells[0]:
        log.warning("%s is resized from %dx%d to cover %dx%d cells.", path.name, rows, cols, *cells)
    fine = (cells[0] * flaws.oversample, cells[1] * flaws.oversample)
    check_fine_size(fine[0] * fine[1] * image[0, 0].size)
    return rebinned(image, fine)
