"""What self-calibration finds in simulated scans of flawed plates, and what it does to the image.

    python benchmarks/self_calibration.py [DRAWS]

The plate and the object lie on a grid eight times finer than a cell, and share no code with the fit.
"""

import sys
import time
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cbook import get_sample_data
from PIL import Image
from scipy import ndimage, signal

from huffghost.analysis import reconstruct
from huffghost.analysis.calibration.fit import self_calibrate
from huffghost.analysis.plates.solve import reconstruct_plate
from huffghost.masks import Scan

FINE = 8
RIM = 2
FLAWS: dict[str, dict[str, Any]] = {
    "none": {},
    "cells": {"cells": 0.05},
    "offset": {"offset": (0.0, 0.25)},
    "backlash": {"backlash": 0.3},
    "turn": {"turn": 0.5},
    "pitch": {"pitch": 1.01},
    "all": {"cells": 0.05, "offset": (0.0, 0.25), "backlash": 0.3, "turn": 0.5, "pitch": 1.01},
}


class Simulated(NamedTuple):
    readings: np.ndarray
    truth: np.ndarray
    positions: np.ndarray


def photograph(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """A random part of a portrait, from 0 to 1."""
    with Image.open(str(get_sample_data("grace_hopper.jpg", asfileobj=False))) as image:
        grey = image.convert("L").convert("F")
    side = rng.uniform(0.6, 0.95) * grey.width
    left, top = rng.uniform(0, grey.width - side, 2)
    box = (left, top, left + side, top + side)
    return np.asarray(grey.resize((shape[1], shape[0]), Image.Resampling.BILINEAR, box), float) / 255


def simulated(
    scan: Scan,
    seed: int = 0,
    *,
    cells: float = 0.0,
    offset: tuple[float, float] = (0.0, 0.0),
    backlash: float = 0.0,
    turn: float = 0.0,
    pitch: float = 1.0,
    jitter: float = 0.0,
    beyond: float = 0.0,
    dark: float = 0.0,
    photons: float = 1e7,
    contrast: float = 1.0,
) -> Simulated:
    """One plate's readings. The last tile has the `offset`, and `beyond` is the surround's brightness."""
    rng = np.random.default_rng(seed)
    tiles = scan.designed_tiles()
    margin = FINE * (max(tiles.shape[1:]) + 3 * RIM)
    rows, cols = scan.field
    fine = 1 - contrast + contrast * photograph(rng, (FINE * rows, FINE * cols))
    scene = np.pad(fine, margin)
    scene += beyond * (np.pad(fine, margin, mode="symmetric") - scene)

    tiles = np.maximum(tiles + cells * rng.standard_normal(tiles.shape), 0)
    tiles = np.pad(tiles, ((0, 0), (RIM, RIM), (RIM, RIM))).repeat(FINE, axis=1).repeat(FINE, axis=2)
    centre = (np.array(tiles.shape[1:]) - 1) / 2
    positions = scan.commanded_positions()[:, :, np.newaxis] + jitter * rng.standard_normal((*scan.shape, 2))
    positions[..., -1, :] += offset
    positions[:, 1::2, ..., 1] += backlash
    light = np.empty(scan.shape)
    for index, tile in enumerate(tiles):
        if pitch != 1:
            tile = ndimage.affine_transform(tile, np.c_[np.eye(2) / pitch, centre * (1 - 1 / pitch)], order=1)
        if turn:
            tile = ndimage.rotate(tile, turn, reshape=False, order=1)
        sums = signal.correlate(scene, tile, "valid", "fft") / FINE**2
        places = FINE * (np.moveaxis(positions[..., index, :], -1, 0) - RIM) + margin
        light[..., index] = ndimage.map_coordinates(sums, places, order=1)
    photon = light.mean() / photons
    readings = photon * rng.poisson(np.maximum(light, 0) / photon) + dark * light.mean()
    truth = fine.reshape(rows, FINE, cols, FINE).mean(axis=(1, 3))
    return Simulated(readings[..., np.newaxis], truth, positions)


def error(image: np.ndarray, truth: np.ndarray) -> float:
    """The rms error after the best overall gain."""
    gain = np.sum(image * truth) / np.sum(image**2)
    return float(np.sqrt(np.mean((gain * image - truth) ** 2)))


def main(draws: int) -> None:
    print("mask | flaw | error before | after | uncertainty | warned | seconds | found")
    for mask in ("design:31,bits=1", "design:15,bits=8", "golay:20"):
        scan = Scan((64, 64), mask=mask)
        for name, flaws in FLAWS.items():
            for seed in range(draws):
                readings, truth, _ = simulated(scan, seed, **flaws)
                start = time.process_time()
                fitted = self_calibrate(scan, readings)
                seconds = time.process_time() - start
                before = reconstruct(scan, readings)
                after = before
                if fitted.plate:
                    after = reconstruct_plate(scan, readings, fitted.plate)
                assert after.uncertainty is not None
                found = " ".join(
                    f"{key}={np.round(value, 4).tolist()}" for key, value in fitted.values.items()
                )
                print(
                    f"{mask} | {name} | {error(before.image, truth):.4f} | {error(after.image, truth):.4f} | "
                    f"{np.sqrt(np.mean(after.uncertainty**2)):.4f} | {bool(after.warning)} | {seconds:.1f} | "
                    f"{found}",
                    flush=True,
                )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)
