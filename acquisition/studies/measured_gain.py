"""The noise gain of a plate as it was made, from the measured light behind its tiles."""

from pathlib import Path

import numpy as np

from ...analysis.plates.plate import Plate
from ...masks import InputError, Scan, noise_gain
from ...masks.io.arrays import read_array


def measured_gain(scan: Scan, path: Path, oversample: int) -> dict[str, float]:
    """`measured_noise_gain` and `measured_scale` of the tiles in a file, for a scan of their design.

    The scale is the tiles' total light over the design's. It is divided out, so that the gain is that of a
    plate which passes as much light as designed, whatever the camera's units.
    """
    tiles = read_array(path).astype(float)
    if tiles.ndim == 2:
        tiles = tiles[np.newaxis]
    scan = _scan_with(scan, len(tiles))
    Plate(tiles, oversample).check(scan)
    design = scan.designed_tiles()
    cells = _cell_means(tiles, design.shape[1:], oversample)
    scale = float(cells.sum() / design.sum())
    if scale <= 0:
        raise InputError(f"the tiles in {path} pass no light in total. Check the dark frame.")
    made = _signed(scan, cells / scale)
    # `noise_gain` scales a mask to a peak of 1. The design's peak is the one that counts here.
    contrast = np.abs(made).max() / np.abs(_signed(scan, design)).max()
    gain = 0.0
    if contrast:
        gain = float(contrast * noise_gain(made, is_set=True))
    return {"measured_noise_gain": gain, "measured_scale": scale}


def _scan_with(scan: Scan, tiles: int) -> Scan:
    """The scan of pairs, or of single exposures if the plate has just the tiles for that."""
    single = scan.changed(encoding="single", kappa=None)
    if single.shape[-1] == tiles:
        return single
    return scan


def _signed(scan: Scan, tiles: np.ndarray) -> np.ndarray:
    """The masks (count, rows, cols) that the tiles amount to once their readings are combined."""
    by_mask = tiles.reshape(scan.basis.count, -1, *tiles.shape[1:])
    return np.einsum("e,merc->mrc", scan.encoding.weights, by_mask)


def _cell_means(tiles: np.ndarray, design: tuple[int, ...], oversample: int) -> np.ndarray:
    """The mean light in each cell of the design's grid, carried on over the rim."""
    for axis, cells in enumerate(design, 1):
        # In half pixels, both rims are whole even if together they are an odd number of pixels.
        halves = np.moveaxis(tiles, axis, -1).repeat(2, axis=-1)
        rim = tiles.shape[axis] - cells * oversample
        missing = -rim % (2 * oversample)
        halves = np.pad(halves, [(0, 0), (0, 0), (missing, missing)])
        means = halves.reshape(*halves.shape[:2], -1, 2 * oversample).mean(axis=-1)
        tiles = np.moveaxis(means, -1, axis)
    return tiles
