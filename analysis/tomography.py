"""From transmission images at many angles to a volume."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from ..masks.errors import InputError, log, require
from .linear.arrays import bridged, real_array

DARKEST = 1e-6


def absorbance(transmission: np.ndarray) -> np.ndarray:
    """-log of the transmission. Cells that noise has taken to zero or below are NaN."""
    return -np.log(np.where(transmission > DARKEST, transmission, np.nan))


def _filled(sinogram: np.ndarray) -> np.ndarray:
    """Gaps joined by lines along each projection."""
    if not np.isfinite(sinogram).any(axis=1).all():
        return np.full_like(sinogram, np.nan)
    return np.array([bridged(projection) for projection in sinogram])


def back_project(
    transmission: ArrayLike, angles: ArrayLike, centre: float | None = None, out: np.ndarray | None = None
) -> np.ndarray:
    """The volume (rows, depth, cols), in attenuation per cell, by -log and filtered back-projection.

    `transmission` has shape (angle, rows, cols), and `angles` are in degrees, spread evenly over 180 or 360.
    The axis is vertical at column `centre`, by default the middle, and the volume is centred on it. A point
    x right of the axis and y behind it is seen at x cos(angle) - y sin(angle). `out` receives the result.

        volume = back_project(images / flat, np.arange(48) * 3.75)
    """
    iradon = require("skimage.transform", "tomography").iradon
    images, angles = real_array(transmission, "transmission"), real_array(angles, "angles")
    if images.ndim != 3 or angles.shape != images.shape[:1] or not np.isfinite(angles).all():
        raise InputError(
            f"images of shape {images.shape} are not (angle, rows, cols) for {angles.size} angles."
        )
    rows, cols = images.shape[1:]
    axis = (cols - 1) / 2 if centre is None else centre
    if not 0 <= axis <= cols - 1:
        raise InputError(f"centre must be a column from 0 to {cols - 1}, not {centre}.")
    taken = np.array([np.isfinite(image).any() for image in images])
    if taken.sum() < 2:
        raise InputError("a volume needs images at two angles or more.")
    turn = np.sort(angles[taken] % 180)
    if (gap := np.diff(turn, append=turn[0] + 180).max()) > 2.5 * 180 / len(turn):
        log.warning(
            "The %d angles with an image leave a gap of %.3g degrees, so expect streaks.", len(turn), gap
        )
    # scikit-image puts both the axis and the volume's middle at cols // 2, so the projections are moved.
    radians = np.radians(angles[taken])[:, np.newaxis]
    offset = axis - cols // 2 + (cols // 2 - (cols - 1) / 2) * (np.cos(radians) - np.sin(radians))
    grid = np.broadcast_arrays(np.arange(len(radians))[:, np.newaxis], np.arange(cols) + offset)
    volume, gaps = np.empty((rows, cols, cols)) if out is None else out, 0
    for row in range(rows):
        sinogram = absorbance(images[:, row][taken])
        gaps += np.count_nonzero(np.isnan(sinogram))
        moved = map_coordinates(_filled(sinogram), grid, mode="nearest")
        volume[row] = iradon(moved.T, angles[taken], circle=True)
    if gaps:
        log.warning(
            "%d cells pass no light or have no value. They are filled in from their neighbours.", gaps
        )
    return volume
