"""The figure of a mask, its autocorrelation and its spectrum."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...masks import Measures
from ...masks.huffman.correlation import summed_autocorrelation
from ...masks.huffman.measures import relative
from ..storage.drafts import drafted

_DECADES = 8
"""The range of the autocorrelation's logarithmic scale."""
_SPECTRUM_SAMPLES = 256
"""The fewest along each axis, so that a small mask's spectrum is drawn smoothly."""
_MOST_LEVELS_WRITTEN = 1e9
"""From here on the figure gives bits, which are easier to read."""


class _View(NamedTuple):
    """One panel of the figure. `unit` is that of its axes."""

    values: np.ndarray
    title: str
    unit: str
    note: str


def _decades(masks: np.ndarray) -> np.ndarray:
    """log10 |C / C0| of a set's summed autocorrelation C."""
    # Integers are correlated exactly. Floats are scaled first, so that their squares cannot overflow.
    if masks.dtype.kind == "f":
        masks = relative(masks)
    lobes = np.abs(relative(summed_autocorrelation(masks)))
    return np.log10(np.maximum(lobes, 10.0**-_DECADES))


def _spectrum(scaled: np.ndarray) -> np.ndarray:
    """|F| of a set over its rms, with zero frequency in the middle."""
    # Summing over the leading axes gives the central plane of the spectrum.
    flat = scaled.sum(axis=tuple(range(1, scaled.ndim - 2)))
    grid = [max(_SPECTRUM_SAMPLES, 2 * size) for size in flat.shape[1:]]
    transforms = np.fft.fftn(flat, grid, range(1, flat.ndim))
    return np.fft.fftshift(np.linalg.norm(transforms, axis=0)) / np.linalg.norm(scaled)


def _side_by_side(scaled: np.ndarray) -> np.ndarray:
    """The masks of a set in one array, with an empty column between neighbours."""
    gap = np.full((*scaled.shape[1:-1], 1), np.nan)
    parts = [part for mask in scaled for part in (mask, gap)]
    return np.concatenate(parts[:-1], axis=-1)


def _depth(found: Measures) -> str:
    if not found.levels:
        return "real values"
    if found.levels < _MOST_LEVELS_WRITTEN:
        return f"{found.levels:,} levels"
    return f"{found.bits} bits"


def _draw_planes(row: Sequence[Any], views: list[_View]) -> None:
    """Each view as a picture, of its central plane if it has more than two axes."""
    from ..images.figures import panel

    decades = views[1].values
    lowest = decades.min()
    if np.ptp(decades) == 0:
        # A single cell has no side lobes, but a colour scale needs a range.
        lowest -= 1
    styles = [
        {"cmap": "RdBu_r", "vmin": -1, "vmax": 1},
        {"cmap": "inferno", "vmin": lowest, "vmax": 0},
        {"cmap": "viridis", "vmin": 0},
    ]
    for axes, view, style in zip(row, views, styles, strict=True):
        centre = tuple(size // 2 for size in view.values.shape[:-2])
        panel(axes, view.values[centre], view.title, view.note, **style)


def _draw_curves(row: Sequence[Any], views: list[_View]) -> None:
    """The views of a mask of one dimension."""
    left, middle, right = row
    mask, decades, spectrum = (view.values for view in views)
    shifts = np.arange(len(decades)) - len(decades) // 2
    frequencies = (np.arange(len(spectrum)) - len(spectrum) // 2) / len(spectrum)
    left.stem(np.arange(len(mask)), mask, bottom=0, markerfmt=".", basefmt="k-")
    middle.stem(shifts, decades, bottom=-_DECADES, markerfmt=".", basefmt="k-")
    right.plot(frequencies, spectrum)
    right.set_ylim(0, 1.1 * spectrum.max())
    for axes, view in zip(row, views, strict=True):
        axes.set_title(view.title, loc="left", fontsize=13, fontweight="bold")
        axes.set_xlabel(f"{view.unit}\n{view.note}", color="0.3")


def save_mask_figure(path: Path, masks: np.ndarray, spec: str, found: Measures) -> None:
    from matplotlib.figure import Figure

    scaled = relative(masks)
    shape = masks.shape[1:]
    size = " × ".join(map(str, shape)) + " cells"
    title = "Mask, over its peak"
    if len(masks) > 1:
        size = f"{len(masks)} masks of {size}, autocorrelations summed"
        title = "Masks, over their peak"
    views = [
        _View(_side_by_side(scaled), title, "cell", f"{_depth(found)}, power {found.power:.3g}"),
        _View(
            _decades(masks),
            "Autocorrelation, log₁₀ |C / C₀|",
            "shift in cells",
            f"merit {found.merit:.4g}, side-lobe ratio {found.sidelobe_ratio:.4g}",
        ),
        _View(
            _spectrum(scaled),
            "Spectrum, |F| over its rms",
            "cycles per cell",
            f"flatness {found.flatness:.3g}, noise gain {found.noise_gain:.3g}",
        ),
    ]
    drawing = Figure(figsize=(13.5, 4.8), layout="constrained")
    row = list(drawing.subplots(1, 3))
    if len(shape) == 1:
        _draw_curves(row, views)
    else:
        _draw_planes(row, views)
    if len(shape) > 2:
        size += ", central planes"
    drawing.suptitle(f"{spec}   ({size})", fontsize=16, parse_math=False)
    with drafted(path) as draft:
        drawing.savefig(draft, format=path.suffix[1:].lower(), dpi=120)
