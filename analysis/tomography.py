"""From transmission images at many angles to a volume."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from ..masks.errors import InputError, log, require
from .linear.arrays import bridged, real_array

DARKEST = 1e-6
"""A transmission up to this counts as no light, since its logarithm would swamp the slice."""
WIDEST_GAP = 2.5
"""In even spacings. Twice the spacing is no fault: angles over 360 degrees give each direction twice."""


def absorbance(transmission: np.ndarray) -> np.ndarray:
    """-log of the transmission. Cells that noise has taken to zero or below are NaN."""
    return -np.log(np.where(transmission > DARKEST, transmission, np.nan))


def _filled(sinogram: np.ndarray) -> np.ndarray:
    """Gaps interpolated linearly along each projection. All NaN if a projection has no value at all."""
    has_values = np.isfinite(sinogram).any(axis=1)
    if not has_values.all():
        return np.full_like(sinogram, np.nan)
    return np.array([bridged(projection) for projection in sinogram])


def _axis_column(centre: float | None, cols: int) -> float:
    if centre is None:
        centre = (cols - 1) / 2
    if not 0 <= centre <= cols - 1:
        raise InputError(f"centre must be a column from 0 to {cols - 1}, not {centre}.")
    return centre


def _warn_of_gap(angles: np.ndarray) -> None:
    directions = np.sort(angles % 180)
    gap = np.diff(directions, append=directions[0] + 180).max()
    if gap > WIDEST_GAP * 180 / len(angles):
        log.warning(
            "The %d angles with an image leave a gap of %.3g degrees, so expect streaks.", len(angles), gap
        )


def _sampling_grid(angles: np.ndarray, axis: float, cols: int) -> tuple[np.ndarray, ...]:
    """The (projection, column) at which to sample a sinogram whose axis is at column `axis`.

    scikit-image puts both the axis and the volume's middle at cols // 2, so the projections are moved.
    """
    assumed = cols // 2
    middle = (cols - 1) / 2
    radians = np.radians(angles)[:, np.newaxis]
    offset = axis - assumed + (assumed - middle) * (np.cos(radians) - np.sin(radians))
    projections = np.arange(len(angles))[:, np.newaxis]
    return np.broadcast_arrays(projections, np.arange(cols) + offset)


def back_project(
    transmission: ArrayLike, angles: ArrayLike, centre: float | None = None, out: np.ndarray | None = None
) -> np.ndarray:
    """The volume (rows, depth, cols), in attenuation per cell, by -log and filtered back-projection.

    It solves transmission = exp(-(the sum of the volume along each ray)), one row at a time.

    `transmission` has shape (angle, rows, cols), and `angles` are in degrees, spread evenly over 180 or 360.
    The axis is vertical at column `centre`, by default the middle, and the volume is centred on it. A point
    x right of the axis and y behind it is seen at x cos(angle) - y sin(angle). `out` receives the result.

        volume = back_project(images / flat, np.arange(48) * 3.75)
    """
    iradon = require("skimage.transform", "tomography").iradon
    images = real_array(transmission, "transmission")
    angles = real_array(angles, "angles")
    if images.ndim != 3 or angles.shape != images.shape[:1] or not np.isfinite(angles).all():
        raise InputError(
            f"images of shape {images.shape} are not (angle, rows, cols) for {angles.size} angles."
        )
    rows, cols = images.shape[1:]
    axis = _axis_column(centre, cols)
    taken = np.array([np.isfinite(image).any() for image in images])
    if taken.sum() < 2:
        raise InputError("a volume needs images at two angles or more.")
    angles = angles[taken]
    _warn_of_gap(angles)

    grid = _sampling_grid(angles, axis, cols)
    volume = np.empty((rows, cols, cols)) if out is None else out
    gaps = 0
    for row in range(rows):
        sinogram = absorbance(images[:, row][taken])
        gaps += np.count_nonzero(np.isnan(sinogram))
        moved = map_coordinates(_filled(sinogram), grid, mode="nearest")
        volume[row] = iradon(moved.T, angles, circle=True)
    if gaps:
        log.warning(
            "%d cells pass no light or have no value. They are filled in from their neighbours.", gaps
        )
    return volume
