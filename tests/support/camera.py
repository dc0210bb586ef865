"""A camera's view of a plate, by casting rays through each pixel."""

import numpy as np
from scipy.ndimage import gaussian_filter

RAYS = 4


def photograph(tiles, corners, scale, turn=0.0, mirror=False, blur=0.0, margin=4.3):
    """Tiles with their top left corners at (row, col) cells, mirrored left to right, then turned
    anticlockwise by `turn` degrees. `scale` is pixels to a cell, and `blur` is in cells."""
    rows, cols = tiles.shape[1:]
    # A place is x + iy, with y up.
    starts = np.array([col - 1j * row for row, col in corners])
    ends = (starts[:, None] + [0, cols, -1j * rows, cols - 1j * rows]).ravel()
    spin = np.exp(1j * np.radians(turn))
    seen = (-ends.conj() if mirror else ends) * spin
    height = int((np.ptp(seen.imag) + 2 * margin) * scale)
    width = int((np.ptp(seen.real) + 2 * margin) * scale)
    down, right = np.ogrid[: height * RAYS, : width * RAYS]
    jitter = np.random.default_rng(0).random((2, height * RAYS, width * RAYS))
    rays = (right + jitter[0] - 1j * (down + jitter[1])) / (RAYS * scale)
    rays = (rays + seen.real.min() - margin + 1j * (seen.imag.max() + margin)) / spin
    if mirror:
        rays = -rays.conj()
    light = np.zeros(rays.shape)
    for tile, start in zip(tiles, starts, strict=True):
        row = start.imag - rays.imag
        col = rays.real - start.real
        hit = (row >= 0) & (row < rows) & (col >= 0) & (col < cols)
        light[hit] = tile[row[hit].astype(int), col[hit].astype(int)]
    return gaussian_filter(light.reshape(height, RAYS, width, RAYS).mean(axis=(1, 3)), blur * scale)
