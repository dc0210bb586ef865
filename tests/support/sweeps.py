"""Readings of a plate that keeps moving, by direct sums on a fine grid. The solver has no part in them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from .fine_plates import FINE, binned

PATH = np.linspace(-0.5, 0.5, 33)[1::2]


class Swept(NamedTuple):
    """`positions` and `travel` are the true ones."""

    readings: np.ndarray
    positions: np.ndarray
    travel: np.ndarray
    truth: np.ndarray


def each_row(scan, values):
    """One value for each (frame, row, tile), as a move to the right of every reading in that row."""
    moves = np.zeros((*scan.shape, 2))
    moves[..., 1] = np.broadcast_to(values, np.delete(scan.shape, 2))[:, :, np.newaxis]
    return moves


def sweep(scan, scene, seed=0, *, speed=1.0, phase=None, snake=True, photons=1e7):
    """A sweep of `scene`, which has `FINE` pixels to a cell, at `speed` cells to an exposure.

    Each row's readings lie `phase` cells to the right of their marks. By default that is up to half a cell
    either way, and they are unevenly spaced.
    """
    rng = np.random.default_rng(seed)
    rows = np.delete(scan.shape, 2)
    positions = scan.commanded_positions()[:, :, np.newaxis] + each_row(scan, phase or 0)
    if phase is None:
        positions += each_row(scan, rng.uniform(-0.4, 0.4, rows))
        positions[..., 1] += rng.uniform(-0.1, 0.1, scan.shape)
    backwards = snake * np.arange(rows[1])[:, np.newaxis] % 2
    travel = each_row(scan, speed * (1 - 2 * backwards))

    tiles = scan.designed_tiles().repeat(FINE, 1).repeat(FINE, 2)
    readings = np.zeros(scan.shape)
    for index, tile in enumerate(tiles):
        sums = signal.correlate(scene, tile, "full") / FINE**2
        for share in PATH:
            pixels = FINE * (positions + share * travel)[..., index, :] + tile.shape - 1
            light = ndimage.map_coordinates(sums, np.moveaxis(pixels, -1, 0), order=1, mode="grid-constant")
            readings[..., index] += light / len(PATH)
    photon = readings.mean() / photons
    readings = photon * rng.poisson(readings.clip(0) / photon)
    return Swept(readings[..., np.newaxis], positions, travel, binned(scene, FINE))
