"""Where each tile lay, and the light that it then gave to each cell of the object."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage
import scipy.sparse

from ...masks.scans.scan import Scan
from ..plates.positions import or_commanded

BACKLASH = 0
TURN = 1
PITCH = 2
OFFSETS = slice(3, None)
"""The places in a geometry's vector."""
DRAWN = 4
"""Pixels to a cell in a tile that is drawn turned or scaled. A choice: as fine as a camera's picture."""
SAMPLES = 4
"""Each of those pixels is the mean of this many points a side."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """`offsets` is each tile's (down, right) in cells, and `backlash` is that of the odd rows to the right.

    `turn` is in degrees, anticlockwise with row 0 at the top, and `pitch` is the real cell over the designed.
    """

    offsets: np.ndarray
    backlash: float = 0.0
    turn: float = 0.0
    pitch: float = 1.0

    @classmethod
    def of(cls, moves: np.ndarray, side: int) -> Self:
        """From a vector in cells. Its turn and pitch are the moves of the edge of a tile of this side."""
        offsets = np.vstack([np.zeros(2), moves[OFFSETS].reshape(-1, 2)])
        turn = math.degrees(moves[TURN] / (side / 2))
        return cls(offsets, float(moves[BACKLASH]), turn, 1 + float(moves[PITCH]) / (side / 2))

    @property
    def warp(self) -> np.ndarray:
        """The matrix that takes a designed (row, col), from the tile's centre, to the real one."""
        cos = math.cos(math.radians(self.turn))
        sin = math.sin(math.radians(self.turn))
        return self.pitch * np.array([[cos, -sin], [sin, cos]])

    @property
    def moves_tiles(self) -> bool:
        """Whether there is any offset or backlash."""
        return bool(self.backlash or self.offsets.any())

    def positions(self, scan: Scan, known: np.ndarray | None) -> np.ndarray | None:
        """The `known` or else the commanded positions, moved by the offsets and the backlash."""
        if not self.moves_tiles:
            return known
        positions = or_commanded(scan, known) + self.offsets
        positions[:, 1::2, ..., 1] += self.backlash
        return positions

    def drawn(self, tiles: np.ndarray, oversample: int) -> tuple[np.ndarray, int]:
        """The tiles turned and scaled, with a rim that holds them; and their pixels to a cell."""
        if not self.turn and self.pitch == 1:
            return tiles, oversample
        finer = math.ceil(DRAWN / oversample)
        size = np.array(tiles.shape[1:])
        rim = math.ceil(np.max(np.abs(self.warp) @ size - size) / 2 / oversample)
        shape = finer * (size + 2 * oversample * max(rim, 0))
        matrix = np.linalg.inv(self.warp) / (finer * SAMPLES)
        offset = (size * finer * SAMPLES - 1) / 2 - finer * SAMPLES * matrix @ (shape * SAMPLES - 1) / 2
        drawn = []
        for tile in tiles:
            fine = np.kron(tile, np.ones((finer * SAMPLES,) * 2))
            moved = scipy.ndimage.affine_transform(
                fine, matrix * finer * SAMPLES, offset, tuple(shape * SAMPLES), order=1, mode="grid-constant"
            )
            drawn.append(moved.reshape(shape[0], SAMPLES, shape[1], SAMPLES).mean(axis=(1, 3)))
        return np.array(drawn), oversample * finer


def _spline_area(x: np.ndarray) -> np.ndarray:
    """The integral of the quadratic B-spline up to x."""
    far = np.minimum(np.abs(x), 1.5)
    half = np.where(far < 0.5, far * (0.75 - far * far / 3), 0.5 - (1.5 - far) ** 3 / 6)
    return 0.5 + np.copysign(half, x)


def _box_area(x: np.ndarray) -> np.ndarray:
    return np.clip(x + 0.5, 0, 1)


def spreading(
    geometry: Geometry,
    tile: int,
    pixels: tuple[int, ...],
    oversample: int,
    kernel: tuple[int, ...],
    smooth: bool = True,
) -> scipy.sparse.csc_array:
    """The matrix from a tile's pixels to its kernel: K[n] = integral of tile(x) b(x - n).

    The object is a sum of the functions b, which are quadratic B-splines if `smooth` and otherwise cells.
    The kernel's centre is the designed tile's.
    """
    area = _spline_area if smooth else _box_area
    centres = (np.indices(pixels).reshape(2, -1).T - (np.array(pixels) - 1) / 2) / oversample
    centres = centres @ geometry.warp.T + geometry.offsets[tile] + (np.array(kernel) - 1) / 2
    half = geometry.pitch / oversample / 2
    cells = np.floor(centres).astype(int)[..., np.newaxis] + np.arange(-1, 3)
    distance = centres[..., np.newaxis] - cells
    shares = area(distance + half) - area(distance - half)
    inside = np.clip(cells, 0, np.array(kernel)[:, np.newaxis] - 1)
    shares *= inside == cells
    weights = shares[:, 0, :, np.newaxis] * shares[:, 1, np.newaxis, :]
    index = inside[:, 0, :, np.newaxis] * kernel[1] + inside[:, 1, np.newaxis, :]
    starts = np.arange(len(centres) + 1) * weights[0].size
    return scipy.sparse.csc_array((weights.ravel(), index.ravel(), starts), (math.prod(kernel), len(centres)))
