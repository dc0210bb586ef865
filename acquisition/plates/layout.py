"""Where the tiles lie on a plate. Pairs are (row, col) in cells, as the plate is drawn: rows run down."""

import numpy as np

from ...devices.motion.stage_settings import StageSettings
from ...masks import InputError, Scan


def flipped(tiles: np.ndarray, stage: StageSettings | None) -> np.ndarray:
    """Tiles (count, rows, cols) as they are made for optics that mirror them, or back again."""
    if stage and stage.flip_y:
        tiles = tiles[:, ::-1]
    if stage and stage.flip_x:
        tiles = tiles[:, :, ::-1]
    return tiles


def made_tiles(scan: Scan, stage: StageSettings | None) -> np.ndarray:
    """The light that each tile of the plate is to pass, from 0 to 1."""
    if scan.mask is None:
        raise InputError('a plate cannot show a stack of patterns. Use a mask, such as "golay:32".')
    if scan.encoding.name == "signed":
        raise InputError('encoding = "signed" has no tiles, as light cannot be negative. Use "pair".')
    return flipped(scan.designed_tiles(), stage)


def tile_corners(stage: StageSettings, count: int) -> np.ndarray:
    """The top left corners (count, 2) of the first tiles, from that of the first.

    A tile that the stage must carry further right to reach the field lies further left on the plate.
    """
    positions = np.array(stage.tiles[:count])
    cells = (positions[0] - positions) * stage.direction / stage.pitch
    return cells[:, ::-1]


def scanned_windows(scan: Scan, corners: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The part of the plate that passes over the field for each tile: (count, 4) of top, left, bottom, right.

    They are those of full edges, which no other scan exceeds.
    """
    reach = np.subtract(scan.field, 1)
    return np.hstack([corners - reach, corners + shape + reach])
