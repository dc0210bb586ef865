"""Readings of a flawed plate, by direct sums on a grid finer than a cell. The solver has no part in them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

FINE = 8
RIM = 2


class Simulated(NamedTuple):
    """`tiles` are as a camera sees them, with 4 pixels to a cell, and `positions` as encoders read them."""

    readings: np.ndarray
    tiles: np.ndarray
    positions: np.ndarray
    truth: np.ndarray


def binned(array, factor):
    *rest, rows, cols = array.shape
    return array.reshape(*rest, rows // factor, factor, cols // factor, factor).mean(axis=(-3, -1))


def blobs(rng, shape):
    """An object from 0.1 to 0.9 with sharp edges that do not follow the cells."""
    smooth = ndimage.gaussian_filter(rng.standard_normal(shape), 2.5 * FINE)
    return 0.5 + 0.2 * np.sign(smooth) + 0.2 * np.tanh(np.roll(smooth, 40, 0) / smooth.std())


def simulate(
    scan,
    seed,
    *,
    cells=0.05,
    beam=0.8,
    jitter=0.1,
    backlash=0.0,
    beyond=False,
    places=None,
    draw=blobs,
    photons=1e7,
):
    """`beam` is the envelope's width in tiles. `places` stand in for the commanded positions."""
    rng = np.random.default_rng(seed)
    design = scan.designed_tiles()
    light = design * (1 + cells * rng.standard_normal(design.shape))
    light = np.pad(light, ((0, 0), (RIM, RIM), (RIM, RIM))).repeat(FINE, 1).repeat(FINE, 2)
    down, across = (np.linspace(-0.45, 0.55, size) for size in light.shape[1:])
    light = light * np.exp(-np.add.outer(down**2, across**2) / (2 * beam**2))

    margin = max(light.shape[1:])
    rows, cols = (FINE * size for size in scan.field)
    scene = draw(rng, (rows + 2 * margin, cols + 2 * margin))
    inside = scene[margin:-margin, margin:-margin]
    if scan.edges == "wrap":
        scene = np.pad(inside, margin, mode="wrap")
    elif not beyond and scan.edges == "full":
        scene = np.pad(inside, margin)

    if places is None:
        places = scan.commanded_positions()[:, :, np.newaxis]
    places = places + jitter * rng.standard_normal((*scan.shape, 2))
    places[:, 1::2, ..., 1] += backlash
    readings = np.empty(scan.shape)
    for index, tile in enumerate(light):
        sums = signal.correlate(scene, tile, "valid") / FINE**2
        corners = np.moveaxis(FINE * (places[..., index, :] - RIM) + margin, -1, 0)
        readings[..., index] = ndimage.map_coordinates(sums, corners, order=1, mode="nearest")
    photon = readings.mean() / photons
    readings = photon * rng.poisson(readings.clip(0) / photon)
    camera = binned(light, FINE // 4)
    camera = camera * (1 + 0.01 * rng.standard_normal(camera.shape))
    encoders = places + 0.005 * rng.standard_normal(places.shape)
    return Simulated(readings[..., np.newaxis], camera, encoders, binned(inside, FINE))
