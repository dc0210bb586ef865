"""An object on a grid finer than a cell, which may run on past the field."""

import math

import numpy as np

from ...masks import InputError
from .settings import BenchSettings

MAX_FINE_VALUES = 2**27
"""The most values in one array on the fine grid: 1 GiB of floats. A choice, to refuse a slip quickly."""


def check_fine_size(values: float) -> None:
    if values > MAX_FINE_VALUES:
        raise InputError(
            f"[bench]: the grid finer than a cell needs {values:,.0f} values, past the limit of "
            f"{MAX_FINE_VALUES:,}. Lower oversample or margin, or rehearse a smaller field."
        )


def overlaps(new_edges: np.ndarray, old_edges: np.ndarray) -> np.ndarray:
    """The share (new, old) of each new pixel that each old pixel covers, along one axis."""
    starts = np.maximum.outer(new_edges[:-1], old_edges[:-1])
    ends = np.minimum.outer(new_edges[1:], old_edges[1:])
    return np.maximum(ends - starts, 0) / np.diff(new_edges)[:, np.newaxis]


def rebinned(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """`image` (rows, cols, ...) with other pixels over the same area, each the mean of what it covers."""
    for axis, new in enumerate(shape):
        old = image.shape[axis]
        if new % old == 0:
            image = image.repeat(new // old, axis)
            continue
        shares = overlaps(np.arange(new + 1) * old, np.arange(old + 1) * new)
        image = np.moveaxis(np.tensordot(shares, image, (1, axis)), 0, axis)
    return image


def extent(field: tuple[int, ...], flaws: BenchSettings) -> tuple[int, int]:
    """The cells that the whole object covers."""
    return field[0] + 2 * flaws.margin, field[1] + 2 * flaws.margin


def field_means(detail: np.ndarray, field: tuple[int, int], flaws: BenchSettings) -> np.ndarray:
    """The mean of the whole object in each cell of the field."""
    margin = flaws.margin
    cells = rebinned(detail, extent(field, flaws))
    return cells[margin : margin + field[0], margin : margin + field[1]]


def with_margin(cells: np.ndarray, flaws: BenchSettings, **how: object) -> np.ndarray:
    """`cells` (rows, cols, channels), continued past the field as `np.pad` is told."""
    check_fine_size(math.prod(extent(cells.shape[:2], flaws)) * cells.shape[2] * flaws.oversample**2)
    sides = (flaws.margin, flaws.margin)
    return np.pad(cells, [sides, sides, (0, 0)], **how)  # pyright: ignore


def mirrored_outwards(image: np.ndarray, flaws: BenchSettings) -> np.ndarray:
    """The whole object (rows, cols, channels), where only the field's is known."""
    return with_margin(np.atleast_3d(image), flaws, mode="symmetric")


def on_fine_grid(whole: np.ndarray, field: tuple[int, int], flaws: BenchSettings) -> np.ndarray:
    """The whole object (rows, cols, channels), with `oversample` pixels to a cell."""
    rows, cols = extent(field, flaws)
    shape = (rows * flaws.oversample, cols * flaws.oversample)
    check_fine_size(shape[0] * shape[1] * whole.shape[2])
    return rebinned(whole, shape)
