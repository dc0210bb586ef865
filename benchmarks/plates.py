"""Solves with measured tiles and read-back positions: their errors, and how time and memory grow.

    python benchmarks/plates.py

The errors are those on the scans in ../shared/plates, if that folder is there. Each size is solved in a new
process, with the check of fit and the uncertainty. Times are CPU seconds, and memory is the process's peak.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from parts.samples import rms
from scipy import ndimage, signal

from huffghost.analysis.plates.plate import Plate
from huffghost.analysis.plates.solve import reconstruct_plate
from huffghost.masks import Scan

PLATES = Path(__file__).resolve().parents[2] / "shared" / "plates"
REPAIRS = [
    # The readings, whose tiles, whose positions, and the target. A wrong repair has none, and must warn.
    ("beam", "beam", None, 0.004),
    ("jitter", None, "jitter", 0.012),
    ("everything", "everything", "everything", 0.020),
    ("beam", "everything", None, None),
    ("clean", None, "jitter", None),
    ("jitter", None, "everything", None),
    ("everything", "everything", None, None),
    ("everything", None, "everything", None),
]
OVERSAMPLE = 4
RIM = 2
SIDES = (162, 512)
"""The second has ten times the area."""
MOST_GROWTH = 15
MOST_BYTES = 10**9


def table() -> bool:
    """Print each repair, and say whether all are as they should be."""
    scan = Scan((64, 64), mask=np.load(PLATES / "mask.npy"))
    truth = np.load(PLATES / "object.npy")
    print("readings    tiles       positions   error   target  uncertainty  misfit")
    met = True
    for name, tiles, positions, target in REPAIRS:
        plate = Plate(
            np.load(PLATES / f"{tiles}-tiles.npy") if tiles else None,
            OVERSAMPLE,
            np.load(PLATES / f"{positions}-positions.npy")[np.newaxis] if positions else None,
        )
        result = reconstruct_plate(scan, np.load(PLATES / f"{name}.npy").reshape(*scan.shape, 1), plate)
        assert result.uncertainty is not None
        error = rms(result.image - truth)
        print(
            f"{name:12}{tiles or '':12}{positions or '':12}{error:<8.4f}{target or '':<8}"
            f"{rms(result.uncertainty):<13.4f}{result.misfit:<6.2f}{'warns' if result.warning else ''}"
        )
        if target:
            met &= error <= target and not result.warning
        else:
            met &= bool(result.warning)
    return met


def solve(side: int) -> tuple[float, float, float]:
    """The seconds, the bytes and the error of a scan with wrong cells, a beam and jitter."""
    rng = np.random.default_rng(0)
    scan = Scan((side, side), mask=rng.choice([-1, 1], (31, 31)))
    scene = ndimage.gaussian_filter(rng.standard_normal((OVERSAMPLE * side,) * 2), 2 * OVERSAMPLE)
    scene = 0.5 + 0.4 * np.tanh(scene / scene.std())
    tiles = scan.designed_tiles() * rng.normal(1, 0.05, (2, 31, 31))
    tiles = np.pad(tiles, ((0, 0), (RIM, RIM), (RIM, RIM))).repeat(OVERSAMPLE, 1).repeat(OVERSAMPLE, 2)
    beam = np.exp(-(np.linspace(-0.6, 0.6, tiles.shape[-1]) ** 2))
    tiles *= np.outer(beam, beam)
    positions = scan.commanded_positions()[:, :, np.newaxis] + rng.normal(0, 0.1, (*scan.shape, 2))
    readings = rng.normal(0, 0.05, (*scan.shape, 1))
    for index, tile in enumerate(tiles):
        sums = signal.correlate(scene, tile, "full") / OVERSAMPLE**2
        pixels = OVERSAMPLE * (positions[..., index, :] - RIM) + len(tile) - 1
        readings[..., index, 0] += ndimage.map_coordinates(sums, np.moveaxis(pixels, -1, 0), order=1)
    truth = scene.reshape(side, OVERSAMPLE, side, OVERSAMPLE).mean(axis=(1, 3))
    del scene, sums
    plate = Plate(tiles * rng.normal(1, 0.01, tiles.shape), OVERSAMPLE, positions)

    start = time.process_time()
    result = reconstruct_plate(scan, readings, plate)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Only macOS counts this in bytes.
    if sys.platform != "darwin":
        peak *= 1024
    return seconds, peak, rms(result.image - truth)


def growth() -> bool:
    """Print each size, and say whether the larger keeps within the limits."""
    found = []
    for side in SIDES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, peak, error = pool.submit(solve, side).result()
        print(f"{side}x{side}: {seconds:.1f} s, {peak / 1e6:.0f} MB, error {error:.4f}", flush=True)
        found.append((seconds, peak))
    ratio = found[1][0] / found[0][0]
    print(f"Ten times the area takes {ratio:.1f} times as long, against a limit of {MOST_GROWTH}.")
    return ratio <= MOST_GROWTH and found[1][1] <= MOST_BYTES


if __name__ == "__main__":
    accurate = table() if PLATES.is_dir() else True
    sys.exit(0 if growth() and accurate else 1)
