"""The readings to fit: one channel of the first image, as if taken at the commanded positions."""

import numpy as np
import scipy.interpolate
import scipy.sparse
import scipy.sparse.linalg

from ...masks.scans.scan import Scan
from ..linear.arrays import real_array, rms
from ..readings.signal import Readings

DAMPING = 0.02
"""It keeps a point of the grid with no reading near it from taking up noise. A choice."""
MOST_STEPS = 60
FARTHEST = 2
"""In cells. A reading from further outside the commanded positions is left out."""


def gridded(scan: Scan, readings: Readings, positions: np.ndarray | None) -> np.ndarray:
    """The mean of the repeats as (tile, rows, cols), in the channel that varies most, with an rms of 1."""
    total = np.zeros((scan.shape[-1], *scan.shape[1:-1]))
    count = np.zeros(total.shape)
    channel = None
    for repeat in range(scan.repeats):
        frame = real_array(readings[repeat], "readings")
        frame = np.ma.masked_invalid(frame)
        if channel is None:
            channel = int(np.ma.filled(frame.reshape(-1, frame.shape[-1]).std(axis=0), 0).argmax())
        tiles = np.moveaxis(frame[..., channel].filled(np.nan), -1, 0)
        if positions is not None:
            misses = np.nan_to_num(np.moveaxis(positions[repeat], -2, 0) - scan.commanded_positions())
            tiles = np.array([_on_the_grid(*each) for each in zip(tiles, misses, strict=True)])
        total += np.nan_to_num(tiles)
        count += np.isfinite(tiles)
    mean = total / np.maximum(count, 1)
    return np.where(count, mean / (rms(mean) or 1.0), np.nan)


def _on_the_grid(values: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """The cubic spline that passes through readings which missed their positions, at those positions."""
    good = np.isfinite(values)
    if not misses.any() or not good.any():
        return values
    grid = np.moveaxis(np.indices(values.shape), 0, -1) * 1.0
    places = grid + misses
    used = good & np.all((places >= -FARTHEST) & (places <= np.array(values.shape) - 1 + FARTHEST), axis=-1)
    knots = tuple(np.arange(-FARTHEST - 3.0, count + FARTHEST + 4.0) for count in values.shape)
    start = np.pad(np.where(good, values, values[good].mean()), (FARTHEST + 1, FARTHEST + 2), "edge").ravel()

    def sampling(points: np.ndarray) -> scipy.sparse.csr_array:
        matrix = scipy.interpolate.NdBSpline.design_matrix(np.ascontiguousarray(points), knots, 3)
        return scipy.sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (len(points), start.size))

    taken = sampling(places[used])
    change = scipy.sparse.linalg.lsqr(taken, values[used] - taken @ start, DAMPING, iter_lim=MOST_STEPS)[0]
    found = sampling(grid.reshape(-1, 2)) @ (start + change)
    return np.where(good, found.reshape(values.shape), np.nan)
