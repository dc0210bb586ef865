"""The noise gain of a plate as it was made, from the measured light behind its tiles."""

from pathlib import Path

import numpy as np

from ...analysis.plates.plate import Plate
from ...analysis.plates.tiles import rebinned, rim_cells
from ...masks import InputError, Scan, noise_gain
from ...masks.io.arrays import read_array


def measured_gain(scan: Scan, path: Path, oversample: int) -> dict[str, float | str]:
    """The noise gain, scale and encoding of the tiles in a file, for a scan of their design.

    The scale is the tiles' total light over the design's. It is divided out, so that the gain is that of a
    plate which passes as much light as designed, whatever the camera's units.
    """
    tiles = read_array(path).astype(float)
    if tiles.ndim == 2:
        tiles = tiles[np.newaxis]
    # The oversample is checked before it is used, and the tiles once their encoding is known.
    Plate(oversample=oversample).check(scan)
    scan = _likest_scan(scan, tiles, oversample)
    Plate(tiles, oversample).check(scan)
    design = scan.designed_tiles()
    rim = rim_cells(tiles, oversample, design.shape[1:])
    cells = rebinned(tiles, oversample, tuple(design.shape[1:] + 2 * rim))
    scale = float(cells.sum() / design.sum())
    if scale <= 0:
        raise InputError(f"the tiles in {path} pass no light in total. Check the dark frame.")
    made = _signed(scan, cells / scale)
    # `noise_gain` scales a mask to a peak of 1. The design's peak is the one that counts here.
    contrast = np.abs(made).max() / np.abs(_signed(scan, design)).max()
    gain = 0.0
    if contrast:
        gain = float(contrast * noise_gain(made, is_set=True))
    return {"measured_noise_gain": gain, "measured_scale": scale, "measured_encoding": scan.encoding.name}


def _likest_scan(scan: Scan, tiles: np.ndarray, oversample: int) -> Scan:
    """The scan in the encoding whose tiles are most like the measured ones. A tie goes to the first."""
    encoded = [scan.changed(encoding=name, kappa=None) for name in ("pair", "split", "single")]
    fitting = [each for each in encoded if tiles.shape[:-2] == each.shape[-1:]]

    def likeness(candidate: Scan) -> float:
        design = candidate.designed_tiles()
        return float(np.vdot(design, rebinned(tiles, oversample, design.shape[1:])) / np.linalg.norm(design))

    return max(fitting, key=likeness, default=scan)


def _signed(scan: Scan, tiles: np.ndarray) -> np.ndarray:
    """The masks (count, rows, cols) that the tiles amount to once their readings are combined."""
    by_mask = tiles.reshape(scan.basis.count, -1, *tiles.shape[1:])
    return np.einsum("e,merc->mrc", scan.encoding.weights, by_mask)
