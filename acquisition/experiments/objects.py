"""Objects for the simulated bench."""

from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from ...masks import InputError
from ...masks.errors import log
from ...masks.io.arrays import read_array, unit_scale

MAX_VOXELS = 512**3
"""The largest phantom that is made: 1 GiB of float64."""

# The resolution target's transmissions. Its other numbers are sizes and places, as shares of the field.
BACKGROUND = 0.08
STAR_STEP = 0.85
BARS = 0.93
LETTER = 0.7
SPOKES = 12
WEDGE_STEPS = 8

ELLIPSOIDS = [
    # density, centre (z, y, x), half-axes (z, y, x), in a volume that runs from -1 to 1
    (1, (0, 0, 0), (0.9, 0.65, 0.85)),  # the body
    (-1, (0, 0.1, -0.35), (0.5, 0.3, 0.25)),  # the hollow
    (1.5, (-0.3, -0.2, 0.35), (0.3, 0.25, 0.25)),
    (1, (0.45, 0.25, 0.2), (0.2, 0.2, 0.2)),
]


def resized(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Each plane of a float image (rows, cols[, channels]), resampled without overshoot."""
    rows, cols = shape
    planes = np.moveaxis(np.atleast_3d(image), 2, 0).astype(np.float32)
    scaled = []
    for plane in planes:
        picture = Image.fromarray(plane).resize((cols, rows), Image.Resampling.HAMMING)
        scaled.append(np.asarray(picture, float))
    return np.stack(scaled, axis=-1).reshape(rows, cols, *image.shape[2:])


def _draw_star(target: np.ndarray) -> None:
    rows, cols = target.shape
    radius = min(0.33 * rows, 0.24 * cols)
    # Each cell is the mean of 3 by 3 points, which smooths the spokes' edges.
    offsets = (np.arange(3) + 0.5) / 3
    for dy, dx in product(offsets, offsets):
        y = np.arange(rows)[:, np.newaxis] + dy - 0.4 * rows
        x = np.arange(cols) + dx - 0.28 * cols
        on_spoke = np.sin(SPOKES * np.arctan2(y, x)) > 0
        inside = np.hypot(y, x) < radius
        target[on_spoke & inside] += STAR_STEP / len(offsets) ** 2


def _draw_bars(target: np.ndarray) -> None:
    """Three upright and three level bars side by side, in each width for which there is room."""
    rows, cols = target.shape
    top = round(0.07 * rows)
    left = round(0.57 * cols)
    for width in (3, 2, 1):
        size = 5 * width
        second = left + size + width
        if top + size < 0.78 * rows and second + size < cols:
            bars = np.repeat([BARS, BACKGROUND, BARS, BACKGROUND, BARS], width)
            target[top : top + size, left : left + size] = bars
            target[top : top + size, second : second + size] = bars[:, np.newaxis]
            top += size + 3


def _draw_letter(target: np.ndarray) -> None:
    """An F, which looks different under every flip and turn."""
    rows, cols = target.shape
    letter = Image.new("L", (cols, rows))
    corners = [(0, 0), (5, 0), (5, 1), (1, 1), (1, 3), (4, 3), (4, 4), (1, 4), (1, 7), (0, 7)]
    outline = [(cols * (0.82 + 0.022 * u), rows * (0.5 + 0.033 * v)) for u, v in corners]
    ImageDraw.Draw(letter).polygon(outline, fill=1)
    target[np.asarray(letter) > 0] = LETTER


def _draw_wedge(target: np.ndarray) -> None:
    rows, cols = target.shape
    wedge = target[round(0.82 * rows) : round(0.94 * rows), round(0.04 * cols) : round(0.96 * cols)]
    width = wedge.shape[1]
    step = np.arange(width) * WEDGE_STEPS // max(1, width)
    wedge[:] = (step + 1) / WEDGE_STEPS


def resolution_target(field: tuple[int, int]) -> np.ndarray:
    """A star, bars down to one cell wide, a grey wedge and a letter that shows which way is up."""
    target = np.full(field, BACKGROUND)
    _draw_star(target)
    _draw_bars(target)
    _draw_letter(target)
    _draw_wedge(target)
    return target


def _channels_come_first(path: Path, shape: tuple[int, ...], field: tuple[int, int] | None) -> bool:
    """A TIFF's pages are channels, and an array's last axis is, unless only the other way fits the field."""
    first_fits = shape[1:] == field
    last_fits = shape[:2] == field
    if first_fits != last_fits:
        return first_fits
    return path.suffix.lower() in (".tif", ".tiff")


def read_object(path: Path, field: tuple[int, int] | None = None) -> np.ndarray:
    """An image (rows, cols) or a spectral cube (rows, cols, channels), in the bench's units."""
    image = unit_scale(read_array(path))
    if image.ndim not in (2, 3):
        raise InputError(
            f"{path} has shape {image.shape}, but an object is (rows, cols) or (rows, cols, channels)."
        )
    if not np.isfinite(image).all():
        raise InputError(f"{path} has an empty cell, or a value that is not finite.")
    if image.ndim == 3 and _channels_come_first(path, image.shape, field):
        return np.moveaxis(image, 0, -1)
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
    return fitted(read_object(path, field), field, path.name)


def phantom(field: tuple[int, int]) -> np.ndarray:
    """An ellipsoid with a hollow and two dense inclusions, which passes about a third of the light."""
    rows, cols = field
    shape = (rows, cols, cols)
    axes = [(np.arange(size) - (size - 1) / 2) / (size / 2) for size in shape]
    z, y, x = np.meshgrid(*axes, indexing="ij", sparse=True)
    volume = np.zeros(shape)
    for density, (z0, y0, x0), (a, b, c) in ELLIPSOIDS:
        inside = ((z - z0) / a) ** 2 + ((y - y0) / b) ** 2 + ((x - x0) / c) ** 2 <= 1
        # Attenuation is per cell, so the light that passes does not depend on the field's size.
        volume[inside] += density / cols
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
