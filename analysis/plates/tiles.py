"""Measured tiles: whether they can be a scan's, their light in each cell, and their noise."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...masks.errors import InputError
from ...masks.scans.scan import Scan

ALIKE = 0.7
CLEARLY_BETTER = 0.2
"""Tiles are refused if, read another way, their steps correlate with the design's by the first of these, and
by the second more than as given. Choices: a tile that is a whole cell off its centre can reach 0.5."""
FEWEST_CELLS = 16
"""A smaller tile can resemble its design by chance, and shows too little of its noise."""
UNSEEN_NOISE = 0.01
"""With one pixel to a cell, noise cannot be told from the plate. Up to this share of the light is allowed."""
MOST_NOISE = 0.02
"""Of a cell's mean, as a share of the brightest. More is structure, such as a halftone. A choice."""
ORIENTATIONS = {
    "": lambda tiles: tiles,
    "mirrored left to right": lambda tiles: tiles[:, :, ::-1],
    "mirrored top to bottom": lambda tiles: tiles[:, ::-1],
    "turned by 180 degrees": lambda tiles: tiles[:, ::-1, ::-1],
    "mirrored about the diagonal (transposed)": lambda tiles: tiles.swapaxes(1, 2),
    "turned by 90 degrees clockwise": lambda tiles: np.rot90(tiles, 1, (1, 2)),
    "turned by 90 degrees anticlockwise": lambda tiles: np.rot90(tiles, -1, (1, 2)),
    "mirrored about the other diagonal": lambda tiles: tiles[:, ::-1, ::-1].swapaxes(1, 2),
}
"""What may have happened to the tiles, and what undoes it."""


def rebinned(tiles: np.ndarray, oversample: int, shape: tuple[int, ...], pixels: int = 1) -> np.ndarray:
    """The mean light in each of `pixels` to a cell, over the `shape` cells round the middle of each tile."""
    shares = []
    for size, cells in zip(tiles.shape[1:], shape, strict=True):
        edges = size / 2 + (np.arange(cells * pixels + 1) / pixels - cells / 2) * oversample
        covered = np.clip(edges[:, np.newaxis] - np.arange(size), 0, 1)
        shares.append(np.diff(covered, axis=0) * pixels / oversample)
    return shares[0] @ tiles @ shares[1].T


def in_pixels(cells: np.ndarray, oversample: int, shape: tuple[int, ...]) -> np.ndarray:
    """A value for each designed cell (tile, rows, cols), in the middle of dark tiles of this shape."""
    drawn = cells.repeat(oversample, axis=1).repeat(oversample, axis=2)
    rims = np.subtract(shape, drawn.shape)
    return np.pad(drawn, [(rim // 2, rim - rim // 2) for rim in rims])


def rim_cells(tiles: np.ndarray, oversample: int, design: tuple[int, ...]) -> np.ndarray:
    """The whole cells that it takes to hold the rim, down and across."""
    return np.ceil((np.array(tiles.shape[1:]) / oversample - design) / 2).astype(int)


def check_tiles(scan: Scan, tiles: np.ndarray, oversample: int) -> None:
    """Refuse tiles whose count, values, scale, order or orientation cannot be this scan's."""
    design = scan.designed_tiles()
    if tiles.ndim != 3 or tiles.dtype.kind not in "biuf":
        raise InputError(
            f"the measured tiles have shape {tiles.shape} and type {tiles.dtype}, but must be real numbers "
            f"of shape (tiles, rows, cols), with a count of {len(design)} tiles for this scan."
        )
    if len(tiles) != len(design):
        raise InputError(
            f"the count of measured tiles is {len(tiles)}, but this scan has {len(design)} tiles. Give one "
            "for each exposure at a position, in their order: masks, then signs, then bit planes."
        )
    if not np.isfinite(tiles).all():
        raise InputError(
            f"{np.count_nonzero(~np.isfinite(tiles)):,} pixels of the measured tiles are not finite (NaN or "
            "infinite). Fill in dead pixels from their neighbours."
        )
    if not (tiles > 0).any():
        raise InputError("the measured tiles hold no light. Check the file, and its dark frame.")
    if scan.encoding.surround.any():
        raise InputError(
            'measured tiles are taken to be dark beyond their rim, but pedestal = "field" lights the whole '
            "field. Leave the tiles out, or use a calibration."
        )
    _check_likeness(tiles.astype(float), oversample, design)


class _Reading(NamedTuple):
    """One way to read the tiles. `order` gives the measured tile that is like each designed one."""

    likeness: float
    oversample: int
    orientation: str
    order: list[int]


def _steps(cells: np.ndarray) -> np.ndarray:
    """The steps between cells, which a beam hardly changes, as one vector of length 1 for each tile."""
    steps = np.hstack([np.diff(cells, axis=axis).reshape(len(cells), -1) for axis in (1, 2)])
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    return steps / np.where(lengths > 0, lengths, 1)


def _likeness(tiles: np.ndarray, oversample: int, design: np.ndarray) -> np.ndarray:
    """The correlation of each designed tile with each measured one, scaled so that the trace is a mean."""
    designed = _steps(design)
    measured = _steps(rebinned(tiles, oversample, design.shape[1:]))
    return designed @ measured.T / max(1, np.count_nonzero(designed.any(axis=1)))


def _best_reading(tiles: np.ndarray, design: np.ndarray) -> _Reading:
    """Of readings that are equally like the design, the one with the fewest changes."""
    readings = [_Reading(0.0, 1, "", [])]
    for name, undo in ORIENTATIONS.items():
        upright = undo(tiles)
        for oversample in range(1, min(np.array(upright.shape[1:]) // design.shape[1:]) + 1):
            likeness = _likeness(upright, oversample, design)
            rows, order = scipy.optimize.linear_sum_assignment(likeness, maximize=True)
            readings.append(_Reading(float(likeness[rows, order].sum()), oversample, name, order.tolist()))
    best = max(reading.likeness for reading in readings)
    return next(reading for reading in readings if reading.likeness >= best - CLEARLY_BETTER / 4)


def _check_likeness(tiles: np.ndarray, oversample: int, design: np.ndarray) -> None:
    needed = np.array(design.shape[1:]) * oversample
    too_small = (tiles.shape[1:] < needed).any()
    given = 0.0
    if not too_small:
        given = float(np.trace(_likeness(tiles, oversample, design)))
        if given > 1 - CLEARLY_BETTER or design[0].size < FEWEST_CELLS:
            return
    best = _best_reading(tiles, design)
    causes = []
    if best.likeness >= max(ALIKE, given + CLEARLY_BETTER):
        if best.oversample != oversample:
            causes.append(
                f"They fit it at {best.oversample} pixels to a cell: give --oversample {best.oversample}."
            )
        if best.orientation:
            causes.append(f"They are {best.orientation}: undo that, so that they lie as the field does.")
        if best.order != sorted(best.order):
            causes.append(f"They are in the wrong order: take them as {best.order}, counting from 0.")
    if too_small:
        remedy = " ".join(causes) or "Give the right --oversample, and whole tiles."
        raise InputError(
            f"the measured tiles have {tiles.shape[1]}x{tiles.shape[2]} pixels, but with an oversample of "
            f"{oversample} the design needs at least {needed[0]}x{needed[1]}. {remedy}"
        )
    if causes:
        raise InputError(
            f"the measured tiles do not resemble the design as given, with an oversample of {oversample}. "
            + " ".join(causes)
        )


def cell_noise(tiles: np.ndarray, oversample: int, design: tuple[int, ...]) -> np.ndarray:
    """The standard deviation of the measured light in each cell of the design, with the tiles' own scale.

    With a, b, c, d the quarters of a cell, (a - b - c + d) / 4 has the noise of their mean. Blur and an
    offset add a multiple of the neighbouring cells to it, which is fitted and taken out.
    """
    light = rebinned(tiles, oversample, design).clip(0)
    if oversample == 1 or light[0].size < FEWEST_CELLS:
        return UNSEEN_NOISE * light
    quarters = rebinned(tiles, oversample, design, 2)
    twist = (np.diff(quarters, axis=1)[:, ::2, 1::2] - np.diff(quarters, axis=1)[:, ::2, ::2]) / 4
    rows, cols = design
    wider = rebinned(tiles, oversample, (rows + 2, cols + 2))
    shifts = itertools.product(range(3), repeat=2)
    neighbours = np.stack([wider[:, i : i + rows, j : j + cols].ravel() for i, j in shifts], axis=1)
    left = twist.ravel() - neighbours @ np.linalg.lstsq(neighbours, twist.ravel())[0]
    # Read noise, shot noise and uneven pixels grow as these three powers of the light.
    brightest = light.max() or 1.0
    powers = np.vander(light.ravel() / brightest, 3)
    variance = powers @ scipy.optimize.nnls(powers, (left / brightest) ** 2)[0]
    if oversample % 2:
        # The quarters share the middle row and column of pixels, which cancel.
        variance *= (oversample / (oversample - 1)) ** 2
    return brightest * np.minimum(np.sqrt(variance), MOST_NOISE).reshape(light.shape)
