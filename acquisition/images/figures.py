"""The figure that tells a simulated scan's story."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .stored import StoredScan


def panel(axes: Any, values: np.ndarray, title: str, note: str = "", **style: Any) -> None:
    """One picture with a colour bar. Titles are plain text, whatever they hold."""
    picture = axes.imshow(values, interpolation="nearest", **{"cmap": "gray", **style})
    axes.set_title(title, loc="left", fontsize=13, fontweight="bold", parse_math=False)
    axes.set_xlabel(note, fontsize=10, color="0.3", parse_math=False)
    axes.set(xticks=[], yticks=[])
    bar = axes.figure.colorbar(picture, cax=axes.inset_axes((1.025, 0, 0.035, 1)))
    bar.ax.tick_params(labelsize=9)


def signed(values: np.ndarray) -> dict[str, Any]:
    """The style of a panel in which zero is white."""
    reach = float(np.abs(values).max()) or 1.0
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}


def save_overview(stored: StoredScan, path: Path) -> None:
    """Object, the two patterns, bucket signal, image and error, for a simulated scan of pairs."""
    scan = stored.scan
    truth = stored.attachment("bench/object")
    image = stored.reconstruct().image
    readings = stored.readings[0][..., 0]
    error = image - truth
    patterns = scan.encoding.grey(np.asarray(scan.mask)) / scan.encoding.top
    shape = np.clip(scan.field[0] / scan.field[1], 0.6, 1.2)
    figure = Figure(figsize=(13, 2.1 + 7 * shape), layout="constrained")
    top, bottom = figure.subplots(2, 3)
    scale = {"vmin": min(0, truth.min()), "vmax": truth.max()}
    panel(
        top[0],
        truth,
        "1  Object",
        f"{scan.field[0]} × {scan.field[1]} cells, never seen by a camera",
        **scale,
    )
    gap = np.full((len(patterns[0]), 1), np.nan)
    pair = np.hstack([patterns[0], gap, patterns[1]])
    panel(
        top[1], pair, "2  Patterns κ + H and κ − H", f"{scan.label}, shown at every position", cmap="inferno"
    )
    panel(top[2], readings[..., 0], "3  Bucket readings", "total light under κ + H, one number a position")
    signal = readings[..., 0] - readings[..., 1]
    panel(bottom[0], signal, "4  Bucket signal", "difference of each pair of readings", **signed(signal))
    panel(bottom[1], image, "5  Image", "exact solve of the signal", **scale)
    noise = stored.runs[0].start["setup"]["tables"]["bench"]["read_noise"]
    note = f"rms {np.sqrt(np.mean(error**2)):.2g}, from read noise of {noise:g} a reading"
    panel(bottom[2], error, "6  Error", note, **signed(error))
    figure.suptitle(
        f"A sharp image from one pixel: {len(scan):,} exposures through a Huffman mask", fontsize=17
    )
    figure.get_layout_engine().set(h_pad=0.12, w_pad=0.12)  # pyright: ignore
    figure.savefig(path, dpi=120)
