"""For flawed_scans.py: a scan, an object and a detector, drawn at random. The ranges are choices."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.random import Generator
from PIL import Image

from huffghost.masks import Scan

from .samples import portrait

FINE = 4
"""Pixels to a cell."""
PHOTOGRAPHS = (
    *("astronaut.png", "brick.png", "cell.png", "chelsea.png", "clock_motion.png", "coffee.png"),
    *("coins.png", "grass.png", "gravel.png", "ihc.png", "moon.png", "motorcycle_left.png", "page.png"),
    *("retina.jpg", "rocket.jpg", "text.png", "grace_hopper.jpg"),
)
MASKS = (
    *("fibonacci:7", "fibonacci:11", "fibonacci:7", "fibonacci:11", "barker:11", "barker:13", "random"),
    *(f"design:{size},bits={bits}" for size in (15, 21, 31) for bits in (1, 8)),
)
FAMILIES = ("walsh", "walsh", "fourier:3", "fourier:4", "random pairs", "random singles", "ura")


def pick(rng: Generator, options: Sequence[Any], shares: Sequence[float] | None = None) -> Any:
    return options[rng.choice(len(options), p=shares)]


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@cache
def named_mask(name: str) -> np.ndarray:
    return np.asarray(Scan((1, 1), name).mask)


def draw_scan(rng: Generator) -> Scan:
    keys: dict[str, Any] = {
        "repeats": pick(rng, (1, 2, 3), (0.7, 0.2, 0.1)),
        "order": pick(rng, ("position", "tile"), (0.75, 0.25)),
        "levels": pick(rng, (256, 2, None), (0.7, 0.15, 0.15)),
    }
    if rng.random() < 0.3:
        return draw_family(rng, keys)
    name = pick(rng, MASKS)
    if name == "random":
        side = rng.integers(7, 18)
        mask = rng.choice([-1, 1], (side, side))
    else:
        mask = named_mask(name)
    edges = pick(rng, ("full", "wrap", "open"), (0.8, 0.1, 0.1))
    # Wrapped or open edges need a mask with a flat spectrum, and open ones a field well over twice its size.
    if name == "random" or (edges == "open" and not name.startswith("fibonacci")):
        edges = "full"
    least = {"full": 16, "wrap": max(16, len(mask)), "open": 3 * len(mask)}[edges]
    field = rng.integers(least, 65, 2).tolist()
    if rng.random() < 0.5:
        field[1] = field[0]
    keys["encoding"] = pick(rng, ("pair", "split", "single"), (0.7, 0.15, 0.15))
    if keys["encoding"] != "split":
        keys["pedestal"] = pick(rng, ("footprint", "field"), (0.8, 0.2))
    return Scan(field, mask, edges=edges, label=name, **keys)


def draw_family(rng: Generator, keys: dict[str, Any]) -> Scan:
    """Families are summed as a matrix, so their fields are kept to about a thousand cells."""
    family = pick(rng, FAMILIES)
    field = rng.integers(16, 25, 2).tolist()
    if family == "walsh":
        field = pick(rng, ((16, 16), (16, 32), (32, 16), (32, 32), (16, 64), (24, 28)))
        family += ":" + pick(rng, ("natural", "sequency", "zigzag", "cake"))
    elif family == "ura":
        field = pick(rng, ((17, 19), (29, 31), (23, 23), (20, 20)))
        keys["encoding"] = pick(rng, ("pair", "single"))
    elif family.startswith("fourier"):
        keys["levels"] = 256
    else:
        keys["encoding"] = "pair" if family == "random pairs" else "single"
        count = int(field[0] * field[1] * rng.uniform(1.3, 2.5))
        family = f"random:{count},seed={rng.integers(1000)}"
    return Scan(field, patterns=family, **keys)


@cache
def photograph(name: str) -> Image.Image:
    if name == "grace_hopper.jpg":
        return portrait().convert("F")
    with Image.open(str(files("skimage") / "data" / name)) as image:
        return image.convert("L").convert("F")


def draw_object(rng: Generator, field: tuple[int, int], flawed: bool) -> tuple[np.ndarray, str]:
    """An object from 0 to 1 on the fine grid, and its name."""
    rows, cols = field
    kind = "photograph"
    if not flawed:
        kind = pick(rng, ("photograph", "points", "flat", "dark border"), (0.7, 0.1, 0.08, 0.12))
    if kind == "flat":
        return np.full((FINE * rows, FINE * cols), rng.uniform(0.2, 1)), kind
    if kind == "points":
        cells = np.zeros(field)
        count = rng.integers(1, 13)
        cells.flat[rng.choice(cells.size, count)] = rng.uniform(0.3, 1, count)
        return enlarged(cells), kind
    name = pick(rng, PHOTOGRAPHS)
    image = photograph(name)
    scale = min(image.height / rows, image.width / cols) * rng.uniform(0.3, 0.99)
    top = rng.uniform(0, image.height - scale * rows)
    left = rng.uniform(0, image.width - scale * cols)
    box = (left, top, left + scale * cols, top + scale * rows)
    fine = np.asarray(image.resize((FINE * cols, FINE * rows), Image.Resampling.BILINEAR, box), float) / 255
    if kind == "dark border":
        border = FINE * rng.integers(2, min(field) // 3)
        return np.pad(fine[border:-border, border:-border], border), f"{name} in a dark border"
    return fine, name


def enlarged(cells: np.ndarray) -> np.ndarray:
    return cells.repeat(FINE, axis=-2).repeat(FINE, axis=-1)


class Detector:
    """Shot noise, read noise or both, perhaps with a dark level and a converter."""

    def __init__(self, rng: Generator, scan: Scan, ideal: np.ndarray) -> None:
        kind = pick(rng, ("shot", "read", "shot and read"), (0.45, 0.25, 0.3))
        photons = log_uniform(rng, 30, 1e8)
        mean = ideal.mean()
        self.description = f"{kind} noise as of {photons:.2g} photons"
        self.photon = 0.0
        self.read_noise = 0.0
        self.dark = 0.0
        self.step = 0.0
        if "shot" in kind:
            self.photon = mean / photons
        if "read" in kind:
            self.read_noise = mean / np.sqrt(photons) * log_uniform(rng, 0.3, 2)
        # With one sign a dark level goes into the image, and the scan would not be clean.
        if rng.random() < 0.3 and scan.encoding.signs == 2:
            self.dark = mean * log_uniform(rng, 0.01, 1)
            self.description += ", dark level"
        if rng.random() < 0.25:
            bits = pick(rng, (12, 14, 16))
            self.step = 1.5 * (ideal.max() + self.dark) / 2**bits
            self.description += f", {bits} bits"

    def rms(self, light: np.ndarray) -> float:
        return float(np.sqrt(self.photon * light.mean() + self.read_noise**2 + self.step**2 / 12))

    def read(self, rng: Generator, light: np.ndarray) -> np.ndarray:
        if self.photon:
            # An FFT leaves darkness a rounding error below zero.
            light = self.photon * rng.poisson(np.maximum(light, 0) / self.photon)
        readings = light + self.dark + self.read_noise * rng.standard_normal(light.shape)
        if self.step:
            return self.step * np.rint(readings / self.step)
        return readings
