"""The rms error of each method in dim light, and how the time of "poisson" grows with the field.

python benchmarks/dim_light.py [--draws 2] [--picture FILE.png]

It needs scikit-image for its objects.
"""

import argparse
import logging
import time

import numpy as np
import skimage
from matplotlib.figure import Figure

from huffghost.analysis import reconstruct
from huffghost.masks import Scan

SIDE = 64
SOURCES = 8
METHODS = {
    "exact": ("exact", None),
    "tv": ("tv", None),
    "tv --min 0": ("tv", 0.0),
    "poisson": ("poisson", None),
}
SCANS = {
    "fibonacci:7": {"mask": "fibonacci:7"},
    "design:16,bits=1": {"mask": "design:16,bits=1"},
    "walsh:zigzag": {"patterns": "walsh:zigzag"},
}
PHOTONS = {"coins": (10, 10_000), "phantom": (1000,), "points": (2, 30, 1000)}
"""The mean count of a reading, for each object."""


def make_object(name: str, side: int, random: np.random.Generator) -> np.ndarray:
    if name == "points":
        sample = np.zeros(side * side)
        sample[random.choice(sample.size, SOURCES, replace=False)] = random.uniform(0.5, 1, SOURCES)
        return sample.reshape(side, side)
    source = {"coins": skimage.data.coins, "phantom": skimage.data.shepp_logan_phantom}[name]
    return skimage.transform.resize(source(), (side, side))


def light(scan: Scan, sample: np.ndarray) -> np.ndarray:
    """The sum of the object under each frame that is shown."""
    sums = []
    for start in range(0, len(scan), 256):
        frames = scan.patterns(range(start, min(start + 256, len(scan)))).frames()
        sums.append(np.einsum("erc,rc->e", frames, sample) / scan.encoding.top)
    return np.concatenate(sums).reshape(*scan.shape, 1)


def counted(ideal: np.ndarray, photons: float, random: np.random.Generator) -> np.ndarray:
    counts = photons / ideal.mean()
    return random.poisson(ideal * counts) / counts


def errors(draws: int, picture: str | None) -> None:
    print("| object | photons | scan |", " | ".join(f"`{name}`" for name in METHODS), "|")
    print("| --- " * (3 + len(METHODS)) + "|")
    random = np.random.default_rng(100)
    rows = []
    for name, levels in PHOTONS.items():
        sample = make_object(name, SIDE, random)
        scans = {label: Scan((SIDE, SIDE), **keys) for label, keys in SCANS.items()}
        ideals = {label: light(scan, sample) for label, scan in scans.items()}
        for photons in levels:
            for label, scan in scans.items():
                images = np.array(
                    [images_of(scan, counted(ideals[label], photons, random)) for _ in range(draws)]
                )
                rms = np.sqrt(np.mean((images - sample) ** 2, axis=(0, 2, 3)))
                cells = " | ".join(f"{value:.2g}" for value in rms)
                print(f"| {name} | {photons:,} | `{label}` | {cells} |", flush=True)
                rows.append([sample, *images[0]])
    if picture:
        figure = Figure(figsize=(len(rows), len(rows[0])))
        axes = figure.add_axes((0, 0, 1, 1))
        axes.imshow(np.hstack([np.vstack(row) for row in rows]), cmap="gray", vmin=0, vmax=1)
        figure.savefig(picture)


def images_of(scan: Scan, readings: np.ndarray) -> list[np.ndarray]:
    return [reconstruct(scan, readings, name, minimum=minimum).image for name, minimum in METHODS.values()]


def times() -> None:
    random = np.random.default_rng(101)
    seconds = {}
    for side in (SIDE, 2 * SIDE):
        scan = Scan((side, side), **SCANS["design:16,bits=1"])
        readings = counted(light(scan, make_object("coins", side, random)), 1000, random)
        start = time.process_time()
        reconstruct(scan, readings, "poisson")
        seconds[side] = time.process_time() - start
        print(f"{side}x{side}: {seconds[side]:.1f} s, {seconds[side] / seconds[SIDE]:.1f} times the first")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2, help="draws of the noise for each row")
    parser.add_argument("--picture", help="a file for the images: one column for each row of the table")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    errors(arguments.draws, arguments.picture)
    times()


if __name__ == "__main__":
    main()
