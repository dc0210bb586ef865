"""One mask on its own: its measures, its array, the patterns that show it, and its figure."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ...masks import InputError, Measures, Scan, autocorrelation, make_mask, measure
from ...masks.huffman.measures import relative
from ...masks.numbers import as_numbers
from ...masks.patterns.encoding import MAX_PLANES
from ...masks.specs.grammar import parse_spec
from ..images.export import check_output
from ..storage.raw import drafted

MAX_PIXELS = 8192**2
_DECADES = 8


def describe_mask(
    spec: str,
    dim: int = 2,
    *,
    out: Path | str | None = None,
    patterns: Path | str | None = None,
    figure: Path | str | None = None,
    bits: int = 8,
    cell: int = 1,
) -> dict[str, Any]:
    """The measures of the mask `spec`, and under `files` the names of what was saved.

    `out` takes the signed array as .npy, and `figure` the mask, autocorrelation and spectrum as .png, .pdf or
    .svg. `patterns = "p.png"` writes kappa + H to p-plus.png and kappa - H to p-minus.png, in the grey levels
    of a modulator of `bits` bits, with `cell` pixels along each cell. One bit gives an image a bit plane.

    >>> describe_mask("fibonacci:11")["levels"]
    73
    """
    for path, formats in (
        (out, (".npy",)),
        (patterns, (".png", ".tif", ".tiff")),
        (figure, (".png", ".pdf", ".svg")),
    ):
        if path:
            check_output(Path(path), formats)
    array = as_numbers(make_mask(spec, dim))
    if out and array.dtype == object:
        raise InputError(
            f"{spec} has values past 2^62, which a .npy file holds only as a pickle. "
            "Use a smaller mask, or take the exact integers from make_mask in Python."
        )
    found = measure(array)
    images = _patterns(array, spec, Path(patterns), bits, cell) if patterns else {}
    files = [Path(path) for path in (out, *images, figure) if path]
    _check_distinct(files, spec)
    if out:
        with drafted(Path(out)) as draft, open(draft, "wb") as file:
            np.save(file, array, allow_pickle=False)
    for path, levels in images.items():
        _save_pattern(path, levels, cell)
    if figure:
        _save_figure(Path(figure), array, spec, found)
    return {"mask": spec, **asdict(found), "shape": list(found.shape), "files": list(map(str, files))}


def _check_distinct(files: list[Path], spec: str) -> None:
    source = parse_spec(spec)
    taken = {Path(source.argument).resolve()} if source.family == "file" else set()
    for path in files:
        if path.resolve() in taken:
            raise InputError(f"{path} is the mask's own file, or is named twice. Choose another name.")
        taken.add(path.resolve())


def _patterns(array: np.ndarray, spec: str, path: Path, bits: int, cell: int) -> dict[Path, np.ndarray]:
    """The levels that a scan of pairs would show, by the name of their file."""
    if not 1 <= bits <= MAX_PLANES:
        raise InputError(f"a modulator has 1 to {MAX_PLANES} bits, not {bits}.")
    if not 1 <= cell <= (most := math.isqrt(MAX_PIXELS // array.size)):
        raise InputError(f"a cell of this mask can be 1 to {most} pixels wide, not {cell}.")
    scan = Scan(field=(1, 1), mask=array, encoding="pair", levels=2**bits, label=spec)
    planes = [f"-{plane}" for plane in range(scan.encoding.planes)] if scan.encoding.planes > 1 else [""]
    paths = [path.with_stem(f"{path.stem}-{sign}{plane}") for sign in ("plus", "minus") for plane in planes]
    for each in paths:
        check_output(each)
    kind = bool if bits == 1 else np.uint8 if bits <= 8 else np.uint16
    return dict(zip(paths, scan.encoding.grey(np.asarray(scan.mask)).astype(kind), strict=True))


def _save_pattern(path: Path, levels: np.ndarray, cell: int) -> None:
    from PIL import Image

    with drafted(path) as draft:
        image = Image.fromarray(levels.repeat(cell, 0).repeat(cell, 1))
        image.save(draft, "PNG" if path.suffix.lower() == ".png" else "TIFF")


def _save_figure(path: Path, array: np.ndarray, spec: str, found: Measures) -> None:
    from matplotlib.figure import Figure

    from ..images.figures import panel

    scaled = relative(array)
    lobes = np.abs(relative(autocorrelation(scaled if array.dtype.kind == "f" else array)))
    decades = np.log10(np.maximum(lobes, 10.0**-_DECADES))
    # Summing over the leading axes gives the central plane of the spectrum.
    flat = scaled.sum(axis=tuple(range(array.ndim - 2)))
    grid = [max(256, 2 * size) for size in flat.shape]
    spectrum = np.abs(np.fft.fftshift(np.fft.fftn(flat, grid, range(flat.ndim)))) / np.linalg.norm(scaled)
    levels = f"{found.levels:,} levels" if found.levels and found.levels < 1e9 else f"{found.bits} bits"
    views = [
        (
            scaled,
            "Mask, over its peak",
            f"{levels if found.levels else 'real values'}, power {found.power:.3g}",
        ),
        (
            decades,
            "Autocorrelation, log₁₀ |C / C₀|",
            f"merit {found.merit:.4g}, side-lobe ratio {found.sidelobe_ratio:.4g}",
        ),
        (
            spectrum,
            "Spectrum, |F| over its rms",
            f"flatness {found.flatness:.3g}, noise gain {found.noise_gain:.3g}",
        ),
    ]
    styles = [
        {"cmap": "RdBu_r", "vmin": -1, "vmax": 1},
        {"cmap": "inferno", "vmin": decades.min() - (np.ptp(decades) == 0), "vmax": 0},
        {"cmap": "viridis", "vmin": 0},
    ]
    drawing = Figure(figsize=(13.5, 4.8), layout="constrained")
    for axes, (values, title, note), style in zip(drawing.subplots(1, 3), views, styles, strict=True):
        if values.ndim > 1:
            panel(axes, values[tuple(size // 2 for size in values.shape[:-2])], title, note, **style)
            continue
        places = np.arange(len(values)) - (values is not scaled) * (len(values) // 2)
        if values is spectrum:
            axes.plot(places / len(values), values)
            axes.set_ylim(0, 1.1 * values.max())
        else:
            axes.stem(
                places, values, bottom=0 if values is scaled else -_DECADES, markerfmt=".", basefmt="k-"
            )
        unit = "cell" if values is scaled else "cycles per cell" if values is spectrum else "shift in cells"
        axes.set_title(title, loc="left", fontsize=13, fontweight="bold")
        axes.set_xlabel(f"{unit}\n{note}", color="0.3")
    size = " × ".join(map(str, array.shape)) + " cells" + ", central planes" * (array.ndim > 2)
    drawing.suptitle(f"{spec}   ({size})", fontsize=16, parse_math=False)
    with drafted(path) as draft:
        drawing.savefig(draft, format=path.suffix[1:].lower(), dpi=120)
