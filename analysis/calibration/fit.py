"""Fit a plate's tiles, their offsets, backlash, turn and pitch to a scan, with no camera."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...masks.errors import InputError
from ...masks.scans.response import Response
from ...masks.scans.scan import Scan
from ..plates.plate import Plate
from ..readings.signal import Readings, check_readings
from . import sentences
from .estimate import STAGES, Estimate, as_given, best_estimate
from .fitted import Fitted
from .geometry import Geometry
from .gridded import gridded
from .identity import Setting, with_cells
from .regions import MOST_GAPS, Region, Whole, Window

MOST_WHOLE = 320**2
"""A scan of more positions is fitted on a part. A choice, to keep the time to seconds."""
FEWEST_SPARE = 100
"""With fewer degrees of freedom, the spectrum of the residual is mostly chance."""
WHITE = 1.5
"""A residual whose mean power is under this many times its median is noise, and needs no second opinion."""
QUIETER = 2.0
"""The inner positions are preferred if their residual has this many times less power than the whole."""
MOST_LEFT = 0.5
"""A fit that leaves more than this share of the misfit has found some other flaw's likeness."""


def self_calibrate(
    scan: Scan,
    readings: Readings,
    plate: Plate | None = None,
    *,
    response: Response | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Fitted:
    """The plate that `readings`, of shape (frame, *positions, exposure, channel), show beyond doubt.

    The tiles and positions of `plate` are the starting point, and what is found comes on top of them.
    A series is fitted on its first point, and several channels on the one that varies most.
    `progress(done, total)` is called as the fit goes on.

    >>> scan = Scan((12, 12), mask="fibonacci:7")
    >>> light = scan.patterns(range(len(scan))).frames() / scan.encoding.top
    >>> readings = (light * np.random.default_rng(0).random((12, 12))).sum(axis=(1, 2))
    >>> fitted = self_calibrate(scan, readings.reshape(*scan.shape, 1))
    >>> fitted.plate, fitted.values["backlash"]
    (None, 0.0)
    """
    if scan.masks is None:
        raise InputError(
            f"self-calibration fits the tiles of a scanned mask, but this scan shows the patterns "
            f"{scan.label} and has none. Reconstruct it without --self-calibrate."
        )
    check_readings(scan, readings)
    given = plate or Plate()
    given.check(scan)
    design = scan.designed_tiles()

    def unchanged(*said: str) -> Fitted:
        return Fitted(None, Geometry(np.zeros((len(design), 2))), 0.0, list(said), design, given)

    if obstacle := sentences.obstacle(scan):
        return unchanged(obstacle)
    tiles = given.tiles
    oversample = given.oversample
    if tiles is None:
        tiles = (response or Response())(design)
        oversample = 1
    regions = _regions(scan, gridded(scan, readings, given.positions))
    if not regions:
        return unchanged(
            "The plate cannot be determined: too few neighbouring positions were measured, or they hold no "
            "light. Finish the scan, or scan a field that is wider than the mask."
        )
    settings = [Setting(region, tiles, oversample, design.shape[1:], scan.field) for region in regions]
    start, best = _searched(settings, progress or (lambda done, total: None))

    limits = sentences.undetermined(scan, best)
    flaws = sentences.found(best)
    if not flaws:
        return unchanged("No flaw of the plate stands out from the noise, so nothing was changed.", *limits)
    if doubt := _doubt(start, best):
        return unchanged(doubt)
    geometry = best.guess.geometry
    positions = geometry.positions(scan, given.positions)
    fitted = replace(given, positions=positions, fitted=given.fitted or geometry.moves_tiles)
    if best.spread or geometry.turn or geometry.pitch != 1:
        drawn, pixels = geometry.drawn(with_cells(tiles, oversample, best.guess.cells), oversample)
        fitted = replace(fitted, tiles=drawn, oversample=pixels)
    return Fitted(fitted, geometry, best.cell_error, flaws + limits, design, given)


def _regions(scan: Scan, readings: np.ndarray) -> list[Region]:
    """The parts of the scan that can be fitted, with the most telling first."""
    if not np.nan_to_num(readings).any():
        return []
    regions: list[Region] = [Window(readings, scan.designed_tiles().shape[1:])]
    if scan.edges == "full" and readings[0].size <= MOST_WHOLE and np.isnan(readings).sum() <= MOST_GAPS:
        regions.insert(0, Whole(readings))
    return [region for region in regions if region.spare >= FEWEST_SPARE]


def _searched(settings: list[Setting], progress: Callable[[int, int], None]) -> tuple[Estimate, Estimate]:
    """The plate as given and as fitted, in the region where the fit holds best."""
    total = STAGES * len(settings)
    done = itertools.count(1)
    found: list[tuple[Estimate, Estimate]] = []
    progress(0, total)
    for setting in settings:
        start = as_given(setting)
        best = best_estimate(start, lambda: progress(next(done), total))
        noise = best.noise()
        if not found or QUIETER * noise.mean() < found[-1][1].noise().mean():
            found.append((start, best))
        if noise.mean() < WHITE * np.median(noise):
            break
    progress(total, total)
    return found[-1]


def _doubt(start: Estimate, best: Estimate) -> str | None:
    """Why a fit is not to be trusted, or None."""
    reach = best.guess.setting.region.margin - 1
    if np.abs(best.moves).max() > reach:
        return (
            f"The plate cannot be determined: it seems to be off by more than {reach} cells, past the reach "
            "of the fit, so nothing was changed. Check the tiles' places and the pitch."
        )
    noise = np.median(best.noise())
    if best.noise().mean() - WHITE * noise > MOST_LEFT * (start.noise().mean() - noise):
        return (
            "No flaw of the plate explains most of the disagreement between the tiles, so nothing was "
            "changed. Look for drift, wrong readings or light from beyond the field."
        )
    return None
