"""Grey levels in a material that has none: halftones within a cell, or layers of absorber."""

from dataclasses import dataclass

import numpy as np

from ...masks import InputError

MAX_DIVISIONS = 64
"""The most sub-cells along a cell. A choice: 4,097 levels are finer than an etch holds."""
MAX_SUBCELLS = 2**27
"""The most sub-cells in a tile. It keeps a large mask from filling the memory."""
_DECIMALS = 9
"""Errors that agree to this many decimals are equal, so that rounding does not favour a finer rendering."""


@dataclass(frozen=True, eq=False)
class Rendering:
    """Tiles as they can be made."""

    light: np.ndarray
    """(tiles, rows, cols): the share of light that each cell passes."""
    divisions: int = 1
    """Sub-cells along a cell."""
    depths: tuple[float, ...] = ()
    """The thickness of each layer of absorber, in attenuation lengths."""
    covered: tuple[np.ndarray, ...] = ()
    """For each layer, the cells (tiles, rows, cols) that have it."""

    def clear(self, tile: int) -> np.ndarray:
        """Which sub-cells of a tile are open."""
        light = self.light[tile]
        if self.depths:
            return light > 0
        count = np.rint(light * self.divisions**2)
        is_open = _dot(self.divisions)[:, np.newaxis, :] < count[:, np.newaxis, :, np.newaxis]
        return is_open.reshape(len(light) * self.divisions, -1)


def _dot(divisions: int) -> np.ndarray:
    """The order in which sub-cells open: a square that grows on opposite sides in turn, to stay centred."""
    y, x = np.indices((divisions, divisions)).reshape(2, -1) - (divisions - 1) / 2
    ring = np.maximum(abs(y), abs(x))
    bearing = np.arctan2(y, x).round(_DECIMALS) % np.round(np.pi, _DECIMALS)
    order = np.lexsort((bearing.round(_DECIMALS - 1), np.hypot(y, x), ring))
    return np.argsort(order).reshape(divisions, divisions)


def _nearest(tiles: np.ndarray, renderings: list[Rendering], remedy: str) -> Rendering:
    """The first rendering with the least error, of those that keep every grey level apart."""
    levels = len(np.unique(tiles))
    faithful = [one for one in renderings if len(np.unique(one.light)) == levels]
    if not faithful:
        raise InputError(
            f"the tiles have {levels} grey levels, and some would come out alike: {remedy}, "
            'or use a mask of two levels such as "golay:32".'
        )
    return min(faithful, key=lambda one: np.linalg.norm(one.light - tiles).round(_DECIMALS))


def halftone(tiles: np.ndarray, most: int) -> Rendering:
    """Open round(light × n²) of each cell's n × n sub-cells, with the best n up to `most`."""
    fitting = int(np.sqrt(MAX_SUBCELLS / tiles[0].size))
    most = max(1, min(most, MAX_DIVISIONS, fitting))
    renderings = [Rendering(np.rint(tiles * n**2) / n**2, n) for n in range(1, most + 1)]
    remedy = (
        f"a halftone has room for {most} x {most} sub-cells. Use a smaller --min-feature, "
        "a larger pitch or --grey thickness"
    )
    return _nearest(tiles, renderings, remedy)


def _stacked(tiles: np.ndarray, depths: np.ndarray, covered: list[np.ndarray]) -> Rendering:
    light = np.exp(-np.tensordot(depths, covered, axes=1)) * (tiles > 0)
    return Rendering(light, 1, tuple(depths.tolist()), tuple(covered))


def thickness(tiles: np.ndarray, most: int) -> Rendering:
    """Solve light = exp(-sum of the depths of a cell's layers), with up to `most` layers.

    If there are enough for a step to each level, that is exact. Otherwise each is twice the one before.
    """
    depth = -np.log(np.where(tiles > 0, tiles, 1))
    steps = np.unique(depth[depth > 0])
    if len(steps) <= most:
        return _stacked(tiles, np.diff(steps, prepend=0), [depth >= step for step in steps])
    renderings = []
    for layers in range(1, most + 1):
        thinnest = steps[-1] / (2**layers - 1)
        multiple = np.rint(depth / thinnest).astype(int)
        weights = 2 ** np.arange(layers)
        covered = [(multiple & weight) > 0 for weight in weights]
        renderings.append(_stacked(tiles, thinnest * weights, covered))
    return _nearest(tiles, renderings, f"--layers {most} is too few. Allow more layers")
