"""The errors from optics that lose light wherever a pattern has an edge, with or without blurring it."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy  # It loads scipy.signal, which is slow, only on first use.
import scipy.fft
import scipy.ndimage

from ...masks.scans.scan import Scan
from ..linear.arrays import TINY
from ..readings.signal import exposure_index

SPILLS = (0.05, 0.2)
"""The share of a cell's amplitude that goes to each neighbour. Mixtures fit blurs of up to 0.6 cell, rms."""
PATCH = 5
QUIETEST = 0.1
"""An image's power is averaged over this many frequencies each way, and this share of them is taken to hold
only noise. Choices."""
MOST_DRAWN = 2**22
"""The cells of all patterns together that are drawn to test for losses. A choice, to keep to a second."""

Change = Callable[[np.ndarray], np.ndarray]
"""From the light of patterns (pattern, rows, cols) to the change in it."""


def _edges(light: np.ndarray) -> np.ndarray:
    """The squared steps between each cell and its four neighbours."""
    edges = np.zeros(light.shape)
    for axis in (1, 2):
        steps = np.diff(np.moveaxis(light, axis, 0), axis=0) ** 2
        along = np.moveaxis(edges, axis, 0)
        along[1:] += steps
        along[:-1] += steps
    return edges


def _edges_anywhere(light: np.ndarray) -> np.ndarray:
    """The same loss, taken evenly from the whole pattern."""
    return np.broadcast_to(_edges(light).mean(axis=(1, 2), keepdims=True), light.shape)


def _spilt(light: np.ndarray, spill: float) -> np.ndarray:
    amplitude = np.sqrt(light)
    for axis in (1, 2):
        amplitude = scipy.ndimage.convolve1d(amplitude, [spill, 1 - 2 * spill, spill], axis, mode="nearest")
    return amplitude**2 - light


AT_EDGES: list[Change] = [_edges, _edges_anywhere]
BY_BLUR: list[Change] = [partial(_spilt, spill=spill) for spill in SPILLS]


def _read_through(scan: Scan, tiles: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The readings (rows, cols, tile) through tiles that have a rim of one cell."""
    reach = max(tiles.shape[1:])
    scene = np.pad(image, reach, "wrap" if scan.edges == "wrap" else "constant")
    rows, cols = np.moveaxis(scan.commanded_positions().astype(int) + reach - 1, -1, 0)
    return np.stack([scipy.signal.correlate(scene, tile, "valid", "fft")[rows, cols] for tile in tiles], -1)


def without_noise(image: np.ndarray) -> np.ndarray:
    """The image through Wiener's filter. Its noise came after the optics, and so lost nothing to them."""
    spectrum = np.asarray(scipy.fft.dctn(image))
    power = np.maximum(scipy.ndimage.uniform_filter(spectrum**2, PATCH), TINY)
    gain = (1 - np.quantile(power, QUIETEST) / power).clip(0)
    return np.asarray(scipy.fft.idctn(gain * spectrum))


def errors_of(changes: list[Change], scan: Scan, image: Callable[[], np.ndarray]) -> list[np.ndarray]:
    """What each change adds to the readings of `image()`, in their order. Empty if it cannot be tested."""
    if scan.encoding.name == "signed":
        return []
    if scan.mask is None:
        index = exposure_index(scan).ravel()
        if index.size * np.prod(scan.field) > MOST_DRAWN:
            return []
        light = scan.patterns(index).frames() / scan.encoding.top
        return [np.tensordot(change(light), image()) for change in changes]
    if scan.encoding.surround.any():
        return []
    tiles = np.pad(scan.designed_tiles(), ((0, 0), (1, 1), (1, 1)))
    return [_read_through(scan, change(tiles), image()) for change in changes]
