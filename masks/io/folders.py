"""A folder of pattern images, one file to a pattern."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..errors import InputError, held_notices, log
from .arrays import check_bytes, read_array, unit_scale

IMAGES = (".png", ".bmp", ".tif", ".tiff", ".jpg", ".jpeg")
MAX_IMAGES = 2**17
"""A choice: a whole Walsh set of 256x256 cells, in pairs."""
_DIGITS = re.compile(r"([0-9]+)")
_FIRST_NAMES_SHOWN = 4


def read_folder(folder: Path, field: tuple[int, int]) -> np.ndarray:
    """The images as (count, rows, cols) in cells of the field, in the natural order of their names."""
    paths = _listed(folder)
    patterns = []
    uneven = []
    size = None
    with held_notices() as notices:
        for path in paths:
            image = read_array(path)
            size = size or image.shape
            _check_shape(path, image.shape, size, field)
            pattern, is_even = _in_cells(image, field)
            check_bytes(folder, len(paths) * pattern.nbytes)
            patterns.append(pattern)
            if not is_even:
                uneven.append(path.name)
    if notices:
        log.warning(
            "%s It is the first of %d notices on these images.", notices[0].getMessage(), len(notices)
        )
    if uneven:
        log.warning(
            "%s has detail finer than a cell in %d images, first in %s. "
            "Each cell takes the mean of its pixels. Check the field.",
            folder.name,
            len(uneven),
            uneven[0],
        )
    _announce(folder, [path.name for path in paths])
    return _stacked(patterns)


def _natural(path: Path) -> list[str | int]:
    """A key that puts p2 before p10."""
    parts: list[str | int] = list(_DIGITS.split(path.stem.casefold()))
    parts[1::2] = map(int, parts[1::2])
    return parts


def _listed(folder: Path) -> list[Path]:
    try:
        # macOS leaves a hidden "._" file beside each image that it copies.
        paths = [p for p in folder.iterdir() if p.suffix.lower() in IMAGES and not p.name.startswith(".")]
    except OSError as error:
        raise InputError(f"{folder} cannot be listed: {error}") from error
    if not paths:
        raise InputError(
            f"{folder} holds no images. Each pattern is a file that ends in {', '.join(IMAGES)}."
        )
    if len(paths) > MAX_IMAGES:
        raise InputError(f"{folder} holds {len(paths):,} images, past the limit of {MAX_IMAGES:,}.")
    paths.sort(key=_natural)
    for before, after in pairwise(paths):
        if _natural(before) == _natural(after):
            raise InputError(f"{before.name} and {after.name} take the same place in the order. Remove one.")
    return paths


def _check_shape(path: Path, shape: tuple[int, ...], first: tuple[int, ...], field: tuple[int, int]) -> None:
    if len(shape) != 2:
        raise InputError(f"{path.name} has several pages, but each file in a folder is one pattern.")
    size = f"{path.name} has {shape[0]} rows and {shape[1]} columns of pixels"
    if shape != first:
        raise InputError(
            f"{size}, but the first image has {first[0]} and {first[1]}. Keep only patterns there."
        )
    if shape[0] % field[0] or shape[1] % field[1]:
        raise InputError(
            f"{size}, which is not a whole multiple of the field's {field[0]}x{field[1]} cells. "
            "Check the field, or crop the images to it."
        )


def _in_cells(image: np.ndarray, field: tuple[int, int]) -> tuple[np.ndarray, bool]:
    """The mean of each cell's pixels, in the image's own type, and whether they were all alike."""
    rows, cols = field
    blocks = image.reshape(rows, image.shape[0] // rows, cols, image.shape[1] // cols)
    corners = blocks[:, :1, :, :1]
    if (blocks == corners).all():
        return corners.reshape(field).copy(), True
    means = blocks.mean(axis=(1, 3))
    if image.dtype.kind in "iu":
        means = np.rint(means).astype(image.dtype)
    return means, False


def _stacked(patterns: list[np.ndarray]) -> np.ndarray:
    """One array on one scale, which is 0 and 1 if the images are black and white."""
    # Some programs save each image in the fewest bits that it needs.
    if len({pattern.dtype for pattern in patterns}) > 1:
        patterns = [unit_scale(pattern) for pattern in patterns]
    stack = np.stack(patterns)
    lit = stack > 0
    if ((stack == 0) | (stack == stack.max())).all() and stack.min() >= 0:
        return lit.astype(np.uint8)
    return stack


def _announce(folder: Path, names: list[str]) -> None:
    """Print the order, and whatever in the names suggests that it is not the one that was shown."""
    shown = names
    if len(names) > _FIRST_NAMES_SHOWN + 1:
        shown = [*names[:_FIRST_NAMES_SHOWN], "...", names[-1]]
    log.warning("%s gives %d patterns, in this order: %s", folder.name, len(names), ", ".join(shown))
    forms = [_DIGITS.sub("0", name.casefold()) for name in names]
    for name, form in zip(names, forms, strict=True):
        if form != forms[0]:
            log.warning(
                "%s and %s differ in more than their numbers. Check that both are patterns, and their order.",
                names[0],
                name,
            )
            return
    for before, after in pairwise(names):
        numbers = zip(_DIGITS.findall(before), _DIGITS.findall(after), strict=True)
        steps = [int(second) - int(first) for first, second in numbers]
        if next(filter(None, steps), 1) > 1:
            log.warning("The numbers jump from %s to %s. Check that no pattern is missing.", before, after)
            return
