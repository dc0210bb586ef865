"""Which way round the plate lies, which tile is which, and how far each is from where it was drawn."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...masks.errors import log
from .registration import Registered
from .search import ORIENTATIONS, oriented

_MOST_OFFSET = 1.5
"""In cells. A tile further than this from its drawn place would leave its rim, and was put elsewhere."""
_SIGNIFICANCE = 3
"""An offset is kept if it is this many times its uncertainty. A choice: a false one would blur the image."""
_UNLIKE = 1e18
"""The cost of taking one tile for another that looks different."""


@dataclass(frozen=True, eq=False)
class Arrangement:
    """One way to read the picture. `centres` and `matrix` are as in `Match`."""

    order: np.ndarray
    """For each tile, which of those found it is."""
    centres: np.ndarray
    matrix: np.ndarray
    offsets: np.ndarray | None
    """(tiles, 2): cells from the drawn places, with the first tile at 0. None if they are not as drawn."""

    @property
    def orientation(self) -> int:
        """The index of the nearest of `ORIENTATIONS`."""
        return int(np.argmax([(one * self.matrix).sum() for one in ORIENTATIONS]))


def _readings(tiles: np.ndarray, found: list[Registered], corners: np.ndarray | None) -> list[Arrangement]:
    """Every orientation in which the set of tiles looks the same. Twins are paired by place."""
    centres = np.array([one.centre for one in found])
    mean_matrix = np.mean([one.matrix for one in found], axis=0)
    readings = []
    for orientation in ORIENTATIONS:
        matrix = mean_matrix @ orientation
        is_alike = [[np.array_equal(oriented(tile, orientation), seen) for seen in tiles] for tile in tiles]
        places = np.linalg.solve(matrix, (centres - centres.mean(axis=0)).T).T
        cost = np.where(is_alike, 0, _UNLIKE)
        if corners is not None:
            drawn = corners - corners.mean(axis=0)
            cost += ((drawn[:, np.newaxis] - places) ** 2).sum(axis=-1)
        rows, order = linear_sum_assignment(cost)
        if cost[rows, order].max() >= _UNLIKE:
            continue
        offsets = None
        if corners is not None:
            apart = places[order] - corners
            if abs(apart - apart[0]).max() <= _MOST_OFFSET:
                offsets = apart - apart[0]
        readings.append(Arrangement(order, centres[order], matrix, offsets))
    return readings


def arrange(tiles: np.ndarray, found: list[Registered], corners: np.ndarray | None) -> Arrangement:
    """The reading that agrees with the drawn `corners`, or else changes the picture least."""
    readings = _readings(tiles, found, corners)
    as_drawn = [one for one in readings if one.offsets is not None]
    if corners is not None and not as_drawn:
        log.warning(
            "The tiles do not lie as the experiment's tiles, pitch and direction say, so each is centred "
            "by itself. If this is one picture of the whole plate, check those keys."
        )
    if not as_drawn and len(np.unique(tiles, axis=0)) < len(tiles):
        log.warning("Some tiles have the same design and no known place, so they may be swapped.")
    choices = as_drawn or readings
    if len(choices) > 1:
        log.warning(
            "The tiles look the same in %d orientations, and the one nearest to the picture's is taken. "
            "If that is wrong, so are their flaws: turn or mirror the picture to match the drawing.",
            len(choices),
        )
    return min(choices, key=lambda one: one.orientation)


def real_offsets(arrangement: Arrangement, found: list[Registered], shape: tuple[int, ...]) -> np.ndarray:
    """The offsets (tiles, 2) in cells that the picture can show, and 0 for the others.

    Scale and turn come from within the tiles, so their error grows with the distance between tiles.
    """
    if arrangement.offsets is None:
        return np.zeros((len(found), 2))
    error = np.sqrt(np.mean([one.error**2 for one in found]))
    cells = np.linalg.solve(arrangement.matrix, (arrangement.centres - arrangement.centres[0]).T).T
    # A line through points that are spread evenly over a length L has a slope error of error × √12 / L.
    leverage = 12 * ((cells / shape) ** 2).sum(axis=1, keepdims=True) / len(found)
    is_real = abs(arrangement.offsets) > _SIGNIFICANCE * error * np.sqrt(2 + leverage)
    return np.where(is_real, arrangement.offsets, 0.0)
