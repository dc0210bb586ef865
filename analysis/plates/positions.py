"""Read-back positions: whether they can be a scan's, and how readings in any order go onto its grid."""

import math

import numpy as np

from ...masks.errors import InputError
from ...masks.scans.scan import Scan

SPREAD_RATIO = 1.3
"""Positions that spread more or less widely than the commanded ones by this ratio are in another unit.
A choice: far above any error of pitch, and under a factor of 2 from a cell of two pixels."""
LEAST_SPREAD = 1.0
"""In cells. Commanded positions that spread less than this along an axis say nothing of its unit."""
STRAY_CELLS = 3.0
"""Positions may lie this far off the commanded area, or a quarter of the mask if that is more. A choice."""
MOSTLY = 0.98
"""With this share of the positions known, their middle is that of the scan."""
CROWDED = 0.02
"""If more than this share of the readings have no grid point of their own, they are scattered."""
MOST_TRAVEL = 16.0
"""In cells. A longer blur leaves little to solve for, and is more likely in another unit. A choice."""


def commanded(scan: Scan) -> np.ndarray:
    """With shape (rows, cols, 1, 2), so that it broadcasts against positions that were read back."""
    return scan.commanded_positions()[:, :, np.newaxis]


def or_commanded(scan: Scan, positions: np.ndarray | None) -> np.ndarray:
    """The positions, with the commanded ones wherever they are not known."""
    planned = np.broadcast_to(commanded(scan), (*scan.shape, 2))
    if positions is None:
        return planned
    return np.where(np.isnan(positions), planned, positions)


def largest_miss(scan: Scan, positions: np.ndarray) -> float:
    """In cells, among the positions that are known."""
    planned = commanded(scan)
    return max(float(np.fmax.reduce(np.abs(frame - planned), axis=None, initial=0)) for frame in positions)


def overshoot(scan: Scan, positions: np.ndarray) -> int:
    """The whole cells by which the positions reach beyond the commanded area."""
    grid = scan.commanded_positions()
    beyond = (np.fmax(grid[0, 0] - frame, frame - grid[-1, -1]) for frame in positions)
    return math.ceil(max(np.fmax.reduce(each, axis=None, initial=0) for each in beyond))


def check_positions(scan: Scan, positions: np.ndarray) -> None:
    """Refuse positions whose shape, unit, axes or origin cannot be this scan's."""
    if positions.shape != (*scan.shape, 2) or positions.dtype.kind not in "iuf":
        raise InputError(
            f"the positions have shape {positions.shape} and type {positions.dtype}, but this scan needs "
            f"numbers of shape {(*scan.shape, 2)}: a (row, col) for each reading."
        )
    if np.isinf(positions).any():
        raise InputError("some positions are infinite. Give NaN for a position that is not known.")
    known = np.isfinite(positions).all(axis=-1)
    if not known.any():
        return
    grid = scan.commanded_positions().reshape(-1, 2)
    found = positions[known].astype(float)
    planned = np.broadcast_to(commanded(scan), positions.shape)[known]
    ranges = f"{_ranges(found)}, where the scan commands {_ranges(grid)}"
    if not _same_spread(found, planned, grid):
        if _same_spread(found[:, ::-1], planned, grid):
            raise InputError(
                f"the positions have their axes swapped: they run over {ranges}. Give (row, col), not (x, y)."
            )
        raise InputError(
            f"the positions are in the wrong unit: they run over {ranges}. Give them in cells, by dividing "
            "the motor's readings by the size of a cell."
        )
    stray = np.maximum(STRAY_CELLS, np.array(scan.designed_tiles().shape[1:]) / 4)
    off_centre = known.mean() >= MOSTLY and (np.abs(found.mean(axis=0) - grid.mean(axis=0)) > stray).any()
    outside = (found < grid.min(axis=0) - stray) | (found > grid.max(axis=0) + stray)
    if off_centre or outside.any():
        raise InputError(
            f"the positions have the wrong origin, direction or unit, or some are wild: they run over "
            f"{ranges}. Give the place of the tile's top left cell, in cells from the field's top left cell."
        )


def check_travel(scan: Scan, travel: np.ndarray) -> None:
    """Refuse a travel whose shape or size cannot be this scan's."""
    if travel.shape != (*scan.shape, 2) or travel.dtype.kind not in "iuf":
        raise InputError(
            f"the travel has shape {travel.shape} and type {travel.dtype}, but this scan needs numbers of "
            f"shape {(*scan.shape, 2)}: a (row, col) for each reading."
        )
    longest = np.fmax.reduce(np.abs(travel), axis=None, initial=0)
    if longest > MOST_TRAVEL:
        raise InputError(
            f"the tile travels up to {longest:.3g} cells in an exposure, past the limit of {MOST_TRAVEL:g}. "
            "Give the travel in cells, or sweep more slowly."
        )


def _ranges(places: np.ndarray) -> str:
    low = places.min(axis=0)
    high = places.max(axis=0)
    return f"rows {low[0]:.4g} to {high[0]:.4g} and columns {low[1]:.4g} to {high[1]:.4g}"


def _same_spread(found: np.ndarray, planned: np.ndarray, grid: np.ndarray) -> bool:
    """An unfinished scan may spread as its own part of the grid does or, in another order, as all of it."""
    spread = found.std(axis=0)
    part = planned.std(axis=0)
    too_narrow = (part >= LEAST_SPREAD) & (spread * SPREAD_RATIO < part)
    too_wide = spread > SPREAD_RATIO * np.maximum(grid.std(axis=0), LEAST_SPREAD)
    return not (too_narrow | too_wide).any()


def looks_transposed(scan: Scan, positions: np.ndarray) -> bool:
    """Whether they are the commanded ones with row and column exchanged, as in a scan column by column."""
    known = np.isfinite(positions[0]).all(axis=-1)
    if not known.any():
        return False
    straight = np.abs(positions[0] - commanded(scan))[known].mean()
    exchanged = np.abs(positions[0, ..., ::-1] - commanded(scan))[known].mean()
    return bool(exchanged < 1 < straight)


def grid_order(places: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """For each point of the `grid` (rows, cols, 2), the flat index of one of the `places` that lies near it.

    Every place is used once, and unknown ones fill what is left. The solve is right in any order, but this
    one takes differences between neighbours, and keeps the pattern of a misfit.
    """
    shape = grid.shape[:2]
    flat = places.reshape(-1, 2)
    known = np.flatnonzero(np.isfinite(flat).all(axis=1))
    if not (np.abs(flat - grid.reshape(-1, 2))[known] > 1).any():
        return np.arange(len(flat))
    nearest = np.rint(flat[known] - grid[0, 0]).astype(int)
    claimed, first = np.unique(np.ravel_multi_index(tuple(nearest.T), shape, mode="clip"), return_index=True)
    if len(claimed) < (1 - CROWDED) * len(known) and len(known) >= MOSTLY * len(flat):
        rows = np.argsort(flat[:, 0], kind="stable").reshape(shape)
        return np.take_along_axis(rows, np.argsort(flat[rows, 1], axis=1, kind="stable"), axis=1).ravel()
    order = np.full(len(flat), -1)
    order[claimed] = known[first]
    order[order < 0] = np.setdiff1d(np.arange(len(flat)), known[first])
    return order
