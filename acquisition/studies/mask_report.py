"""One mask on its own: its measures, its array, the patterns that show it, and its figure."""

import itertools
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ...masks import InputError, Scan, make_mask, measure
from ...masks.numbers import as_numbers
from ...masks.patterns.encoding import MAX_PLANES
from ...masks.scans.sets import check_complementary
from ...masks.specs.grammar import parse_spec
from ...masks.specs.masks import names_a_set
from ..images.export import FIGURE_FORMATS, check_output
from ..storage.drafts import drafted
from .mask_figure import save_mask_figure

MAX_PIXELS = 8192**2
"""The largest pattern image. A choice, which keeps a mistyped cell size from filling memory."""


def describe_mask(
    spec: str,
    dim: int = 2,
    *,
    out: Path | str | None = None,
    patterns: Path | str | None = None,
    figure: Path | str | None = None,
    bits: int = 8,
    cell: int = 1,
    is_set: bool = False,
    measured: Path | str | None = None,
    oversample: int = 1,
) -> dict[str, Any]:
    """The measures of the mask `spec`, and under `files` the names of what was saved.

    `out` takes the signed array as .npy, and `figure` the mask, autocorrelation and spectrum as .png, .pdf or
    .svg. `patterns = "p.png"` writes kappa + H to p-plus.png and kappa - H to p-minus.png, in the grey levels
    of a modulator of `bits` bits, with `cell` pixels along each cell. One bit gives an image a bit plane.

    `is_set` takes the first axis of a file as the masks of a set, whose patterns are p-mask1-plus.png and so
    on. `measured` is a file of the light behind the mask's tiles, at `oversample` pixels to a cell. It adds
    `measured_noise_gain`, `measured_scale` and `measured_encoding`.

    >>> describe_mask("fibonacci:11")["levels"]
    73
    """
    for path, formats in (
        (out, (".npy",)),
        (patterns, (".png", ".tif", ".tiff")),
        (figure, FIGURE_FORMATS),
    ):
        if path:
            check_output(Path(path), formats)
    if oversample != 1 and not measured:
        raise InputError("--oversample is the pixels to a cell of measured tiles. Name them with --measured.")
    array = as_numbers(make_mask(spec, dim))
    if is_set and not names_a_set(spec) and parse_spec(spec).family != "file":
        raise InputError(f"{spec} is one mask. --set is for a file whose first axis counts masks.")
    is_set = is_set or names_a_set(spec)
    if out and array.dtype == object:
        raise InputError(
            f"{spec} has values past 2^62, which a .npy file holds only as a pickle. "
            "Use a smaller mask, or take the exact integers from make_mask in Python."
        )
    found = measure(array, is_set=is_set)
    masks = array if is_set else array[np.newaxis]
    check_complementary(masks, spec)
    facts = {"mask": spec, **asdict(found), "shape": list(found.shape)}
    if measured:
        from .measured_gain import measured_gain

        # A plate has as many grey levels as it needs, unless it is made of bit planes.
        levels = 2 if bits == 1 else None
        facts |= measured_gain(_pairs(masks, spec, levels), Path(measured), oversample)
    images = {}
    if patterns:
        images = _patterns(masks, spec, Path(patterns), bits, cell)
    files = [Path(path) for path in (out, *images, figure) if path]
    _check_distinct(files, spec, measured)
    if out:
        with drafted(Path(out)) as draft, open(draft, "wb") as file:
            np.save(file, array, allow_pickle=False)
    for path, levels in images.items():
        _save_pattern(path, levels, cell)
    if figure:
        save_mask_figure(Path(figure), masks, spec, found)
    return facts | {"files": list(map(str, files))}


def _check_distinct(files: list[Path], spec: str, measured: Path | str | None) -> None:
    source = parse_spec(spec)
    taken = set()
    if source.family == "file":
        taken.add(Path(source.argument).resolve())
    if measured:
        taken.add(Path(measured).resolve())
    for path in files:
        if path.resolve() in taken:
            raise InputError(f"{path} is the mask's own file, or is named twice. Choose another name.")
        taken.add(path.resolve())


def _pairs(masks: np.ndarray, spec: str, levels: int | None) -> Scan:
    """A scan that shows each mask of a set as a pair."""
    if masks.ndim > 3:
        raise InputError(
            f"tiles and patterns need a mask with two axes, but {spec} has shape {masks.shape[1:]}. "
            "If a file's first axis counts masks, add --set."
        )
    # A sequence is a single row.
    rows = masks.reshape(len(masks), -1, masks.shape[-1])
    return Scan(field=(1, 1), mask=rows, encoding="pair", levels=levels, label=spec)


def _patterns(masks: np.ndarray, spec: str, path: Path, bits: int, cell: int) -> dict[Path, np.ndarray]:
    """The levels that a scan of pairs would show, by the name of their file."""
    if not 1 <= bits <= MAX_PLANES:
        raise InputError(f"a modulator has 1 to {MAX_PLANES} bits, not {bits}.")
    most = math.isqrt(MAX_PIXELS // masks[0].size)
    if not 1 <= cell <= most:
        raise InputError(f"a cell of this mask can be 1 to {most} pixels wide, not {cell}.")
    scan = _pairs(masks, spec, 2**bits)
    numbers = [""]
    if len(masks) > 1:
        numbers = [f"-mask{number + 1}" for number in range(len(masks))]
    planes = [""]
    if scan.encoding.planes > 1:
        planes = [f"-{plane}" for plane in range(scan.encoding.planes)]
    endings = itertools.product(numbers, ("-plus", "-minus"), planes)
    paths = [path.with_stem(path.stem + "".join(ending)) for ending in endings]
    for each in paths:
        check_output(each)
    levels = scan.patterns([0]).tiles[:-1].astype(_pixel_type(bits))
    return dict(zip(paths, levels, strict=True))


def _pixel_type(bits: int) -> type:
    if bits == 1:
        return bool
    if bits <= 8:
        return np.uint8
    return np.uint16


def _save_pattern(path: Path, levels: np.ndarray, cell: int) -> None:
    from PIL import Image

    with drafted(path) as draft:
        image = Image.fromarray(levels.repeat(cell, 0).repeat(cell, 1))
        image.save(draft, "PNG" if path.suffix.lower() == ".png" else "TIFF")
