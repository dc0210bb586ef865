"""What an absorbing volume looks like from one side."""

import numpy as np
from scipy.ndimage import map_coordinates


def line_integrals(volume: np.ndarray, angle: float) -> np.ndarray:
    """The sums (rows, cols) along the beam through `volume` (rows, depth, cols), turned by `angle` radians.

    The axis is vertical, through the middle. A point x right of it and y behind it is seen at
    x cos(angle) - y sin(angle).
    """
    depth, cols = volume.shape[1:]
    # A ray takes steps of one cell, and is long enough to cross the volume's diagonal.
    steps = int(np.hypot(depth, cols)) + 2
    # With the parity of `depth`, the samples at angle 0 fall on cells and need no interpolation.
    steps += (steps - depth) % 2
    along = (np.arange(steps) - (steps - 1) / 2)[:, np.newaxis]
    across = np.arange(cols) - (cols - 1) / 2
    y = along * np.cos(angle) - across * np.sin(angle) + (depth - 1) / 2
    x = along * np.sin(angle) + across * np.cos(angle) + (cols - 1) / 2
    sums = []
    for plane in volume:
        # Interpolated linearly, with nothing outside the volume.
        samples = map_coordinates(plane, [y, x], order=1, mode="grid-constant")
        sums.append(samples.sum(axis=0))
    return np.array(sums)
