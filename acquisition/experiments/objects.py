"""Objects for the simulated bench."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from ...masks import InputError
from ...masks.errors import log
from ...masks.io.arrays import read_array, unit_scale

MAX_VOXELS = 512**3


def resized(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Each plane of a float image (rows, cols[, channels]), resampled without overshoot."""
    planes = np.moveaxis(np.atleast_3d(image), 2, 0).astype(np.float32)
    scaled = [
        np.asarray(Image.fromarray(p).resize(list(shape[::-1]), Image.Resampling.HAMMING), float)
        for p in planes
    ]
    return np.stack(scaled, axis=-1).reshape(*shape, *image.shape[2:])


def resolution_target(field: tuple[int, int]) -> np.ndarray:
    """A star, bars down to one cell wide, a grey wedge and a letter that shows which way is up."""
    rows, cols = field
    target = np.full(field, 0.08)
    for dy, dx in (np.argwhere(np.ones((3, 3))) + 0.5) / 3:
        y, x = np.arange(rows)[:, np.newaxis] + dy - 0.4 * rows, np.arange(cols) + dx - 0.28 * cols
        target += (
            0.85
            / 9
            * ((np.sin(12 * np.arctan2(y, x)) > 0) & (np.hypot(y, x) < min(0.33 * rows, 0.24 * cols)))
        )
    top, left = round(0.07 * rows), round(0.57 * cols)
    for width in (3, 2, 1):
        size = 5 * width
        if top + size < 0.78 * rows and left + 11 * width < cols:
            bars = np.where(np.arange(size) // width % 2, 0.08, 0.93)
            target[top : top + size, left : left + size] = bars
            target[top : top + size, left + size + width : left + 2 * size + width] = bars[:, np.newaxis]
            top += size + 3
    letter = Image.new("L", (cols, rows))
    corners = [(0, 0), (5, 0), (5, 1), (1, 1), (1, 3), (4, 3), (4, 4), (1, 4), (1, 7), (0, 7)]
    outline = [(cols * (0.82 + 0.022 * u), rows * (0.5 + 0.033 * v)) for u, v in corners]
    ImageDraw.Draw(letter).polygon(outline, fill=1)
    target[np.asarray(letter) > 0] = 0.7
    wedge = target[round(0.82 * rows) : round(0.94 * rows), round(0.04 * cols) : round(0.96 * cols)]
    wedge[:] = (np.arange(wedge.shape[1]) * 8 // max(1, wedge.shape[1]) + 1) / 8
    return target


def read_object(path: Path) -> np.ndarray:
    """An image (rows, cols) or a spectral cube (rows, cols, channels), in the bench's units."""
    image = unit_scale(read_array(path))
    if image.ndim not in (2, 3):
        raise InputError(
            f"{path} has shape {image.shape}, but an object is (rows, cols) or (rows, cols, channels)."
        )
    if not np.isfinite(image).all():
        raise InputError(f"{path} has an empty cell, or a value that is not finite.")
    return image


def fitted(image: np.ndarray, field: tuple[int, int], name: str) -> np.ndarray:
    """`image` with the field's shape. Resizing it is announced."""
    if image.shape[:2] == field:
        return image
    log.warning("%s is resized from %dx%d to the field's %dx%d.", name, *image.shape[:2], *field)
    return resized(image, field)


def load_object(path: Path | None, field: tuple[int, int]) -> np.ndarray:
    if path is None:
        log.warning("[bench] names no object, so a resolution target is used.")
        return resolution_target(field)
    return fitted(read_object(path), field, path.name)


def phantom(field: tuple[int, int]) -> np.ndarray:
    """An ellipsoid with a hollow and two dense inclusions, which passes about a third of the light."""
    rows, cols = field
    z, y, x = np.meshgrid(
        *((np.arange(n) - (n - 1) / 2) / (n / 2) for n in (rows, cols, cols)), indexing="ij", sparse=True
    )
    parts = [(1, 0, 0, 0, 0.9, 0.65, 0.85), (-1, 0, 0.1, -0.35, 0.5, 0.3, 0.25)]
    parts += [(1.5, -0.3, -0.2, 0.35, 0.3, 0.25, 0.25), (1, 0.45, 0.25, 0.2, 0.2, 0.2, 0.2)]
    volume = np.zeros((rows, cols, cols))
    for density, z0, y0, x0, a, b, c in parts:
        volume += density / cols * (((z - z0) / a) ** 2 + ((y - y0) / b) ** 2 + ((x - x0) / c) ** 2 <= 1)
    return volume


def load_volume(name: str, folder: Path, field: tuple[int, int]) -> np.ndarray:
    if name.lower() == "phantom":
        if field[0] * field[1] ** 2 > MAX_VOXELS:
            raise InputError(f"a phantom for this field is past the limit of {MAX_VOXELS:,} voxels.")
        return phantom(field)
    volume = unit_scale(read_array(folder / Path(name).expanduser()))
    if volume.ndim != 3 or volume.shape[::2] != field or not np.isfinite(volume).all():
        raise InputError(
            f"{name} has shape {volume.shape}, but must be finite with shape ({field[0]}, depth, {field[1]})."
        )
    return volume
