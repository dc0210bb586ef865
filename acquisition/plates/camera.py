"""A camera's picture of a plate, with its flat and dark frames.

A place in a picture is (row, col) in pixels from its top left corner, so the first pixel's centre is at 0.5.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from scipy import ndimage

from ...masks import InputError
from ...masks.errors import log
from ...masks.io.arrays import read_array

MAX_PIXELS = 2**26
"""A choice, which keeps the search within a few gigabytes."""
_UNLIT = 0.03
"""Under this share of its brightest part, a flat is taken to lie outside the beam. A choice."""
_MOST_COLOURS = 4
"""An array whose last axis is no longer than this holds colours, not frames."""
_FEWEST_BITS = 8
"""No camera's converter has fewer."""


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A picture in its own counts, with a stack of frames averaged, and which pixels are saturated."""
    frames = read_array(path)
    if frames.ndim == 2:
        frames = frames[np.newaxis]
    if frames.ndim != 3 or frames.shape[-1] <= _MOST_COLOURS:
        raise InputError(f"{path} is not a grey picture (rows, cols) or a stack (frames, rows, cols).")
    if frames[0].size > MAX_PIXELS:
        raise InputError(f"{path} has over {MAX_PIXELS:,} pixels. Crop it to the tiles, or bin it.")
    if len(frames) > 1:
        log.warning("%s holds %d frames; their mean is used.", path.name, len(frames))
    frames = np.where(np.isfinite(frames), frames, np.nan)
    top = np.nanmax(frames, initial=0)
    # A converter's last count is eight or more ones, which may be shifted up to fill 16 bits.
    digits = f"{int(top):b}".rstrip("0")
    is_last_count = top == int(top) and len(digits) >= _FEWEST_BITS and "0" not in digits
    saturated = (frames == top).any(axis=0) & is_last_count
    return frames.mean(axis=0, dtype=float), saturated


def _read_like(path: Path, picture: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    frame, saturated = _read(path)
    if frame.shape != picture.shape:
        raise InputError(
            f"the {kind} {path} has {frame.shape[0]} x {frame.shape[1]} pixels, but the picture has "
            f"{picture.shape[0]} x {picture.shape[1]}. Take both with the same region and binning."
        )
    return frame, saturated


@dataclass(frozen=True, eq=False)
class Picture:
    light: np.ndarray
    """(picture - dark) / (flat - dark)."""
    saturated: np.ndarray
    unknown: np.ndarray
    """Pixels that are not finite, or that the flat leaves unlit."""

    @classmethod
    def read(cls, image: Path, flat: Path | str | None, dark: Path | str | None) -> Self:
        light, saturated = _read(image)
        offset = 0.0
        if dark is not None:
            offset, _ = _read_like(Path(dark), light, "dark")
        light = light - offset
        if flat is not None:
            beam, saturated_beam = _read_like(Path(flat), light, "flat")
            saturated = saturated | saturated_beam
            beam = np.nan_to_num(beam - offset)
            if brightest(beam) <= 0:
                raise InputError(f"the flat {flat} is no brighter than the dark. Are they swapped?")
            light = light / np.where(beam > _UNLIT * brightest(beam), beam, np.nan)
        unknown = np.isnan(light)
        if unknown.any():
            # A lone pixel takes the mean of its neighbours, and a larger patch is dark.
            light[unknown] = 0
            known = ndimage.uniform_filter(1.0 - unknown, 3)
            around = ndimage.uniform_filter(light, 3) / np.maximum(known, 1 / 9)
            light[unknown] = around[unknown]
        return cls(light, saturated, unknown)


def brightest(light: np.ndarray) -> float:
    """The most light in a picture, but for lone hot pixels."""
    return float(ndimage.minimum_filter(light, 2).max())


def binned(light: np.ndarray, factor: int) -> np.ndarray:
    """The mean of each block of pixels. Part blocks at the far edges are left off."""
    rows, cols = np.array(light.shape) // factor
    return light[: rows * factor, : cols * factor].reshape(rows, factor, cols, factor).mean(axis=(1, 3))
