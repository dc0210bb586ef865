"""Sharing points among the positions of a grid, where jitter rounds several to one."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

PATCH = 48
"""The side of the patches that are matched one at a time, since the time goes as the square of the points."""
MOST_LINKS = 2**22
"""A patch with more pairs of a point and a seat is left as it rounds. A choice, to bound the memory."""
COST_STEPS = 1000
"""Costs are rounded to this many steps, so that the matching works with exact numbers."""
_NEIGHBOURS = np.array([(row, col) for row in (-1, 0, 1) for col in (-1, 0, 1)])


def assign(points: np.ndarray, grid: np.ndarray, seats: int, reach: float) -> np.ndarray:
    """The flat position of each (row, col): the least sum of squared distances, with `seats` to a position.

    A point that finds no seat within `reach` along both axes shares a position.
    """
    position = np.clip(np.rint(points), 0, grid - 1).astype(int)
    # The patches are laid three ways, so that every point is well inside one of them.
    for shift in (0, PATCH // 3, 2 * PATCH // 3):
        corner = (position + shift) // PATCH * PATCH - shift
        patch = corner @ [grid[1] + PATCH, 1]
        order = np.argsort(patch, kind="stable")
        for inside in np.split(order, np.flatnonzero(np.diff(patch[order])) + 1):
            low = np.maximum(corner[inside[0]], 0)
            size = np.minimum(corner[inside[0]] + PATCH, grid) - low
            matched = _matched(points[inside] - low, position[inside] - low, size, seats, reach)
            position[inside] = low + matched
    return position @ [grid[1], 1]


def _matched(points: np.ndarray, start: np.ndarray, size: np.ndarray, seats: int, reach: float) -> np.ndarray:
    """The (row, col) of each point in one patch. With no seat it stays at `start`, as costly as any move."""
    strides = np.array([size[1], 1])
    if np.bincount(start @ strides).max() <= seats:
        return start
    near = np.rint(points).astype(int)[:, np.newaxis] + _NEIGHBOURS
    offset = near - points[:, np.newaxis]
    allowed = ((np.abs(offset) <= reach) & (near >= 0) & (near < size)).all(axis=-1)
    point = np.nonzero(allowed)[0]
    if len(point) * seats > MOST_LINKS:
        return start

    # After the seats of the positions, each point has one of its own, which stands for having none.
    all_seats = int(size.prod()) * seats
    seat = (near[allowed] @ strides)[:, np.newaxis] * seats + np.arange(seats)
    every = np.arange(len(points))
    share = np.sum(offset[allowed] ** 2, axis=-1) / (2 * reach**2)
    cost = np.append(np.repeat(share, seats), np.ones(len(points)))
    ends = (np.append(np.repeat(point, seats), every), np.append(seat, all_seats + every))
    # A link that costs 0 would count as none.
    links = sparse.csr_array((np.rint(cost * COST_STEPS) + 1, ends), (len(points), all_seats + len(points)))
    _, taken = min_weight_full_bipartite_matching(links)
    found = np.stack(np.divmod(taken // seats, size[1]), axis=1)
    return np.where((taken < all_seats)[:, np.newaxis], found, start)
