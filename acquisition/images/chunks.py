"""A stack of images as pieces that are solved apart, here or on another machine."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...analysis import Reconstruction, reconstruct
from ...analysis.methods.table import NothingMeasuredError
from ...analysis.plates.plate import Plate
from ...analysis.plates.solve import reconstruct_plate
from ...analysis.readings import corrections
from ...masks import InputError, Scan
from ...masks.errors import held_notices
from ..storage.reader import ScanFile
from .corrections import CorrectedReadings, Repairs
from .plates import frames_of
from .progress import Progress

CHUNK_READINGS = 2**20
"""The readings of one frame of a piece: 8 MB, so that a worker with little memory can solve it."""


@dataclass(frozen=True)
class Recipe:
    """How each image is made. `options` are keywords of `analysis.reconstruct`, and `flat` a scan file."""

    method: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    repairs: Repairs = field(default_factory=Repairs)
    flat: Path | None = None

    def check(self, stored: ScanFile) -> None:
        """Refuse a flat field that does not belong to this scan."""
        if self.flat is None:
            return
        flat = ScanFile(self.flat)
        mine = (stored.scan.field, stored.channels, stored.scan.exposure)
        theirs = (flat.scan.field, flat.channels, flat.scan.exposure)
        if mine != theirs or flat.scan.series not in (None, stored.scan.series):
            raise InputError(
                f"the flat field {flat.path.name} has (field, channels, exposure) {theirs}, and the scan has "
                f"{mine}. They must be the same, and the flat field must have no series or the same one."
            )


class Plates(NamedTuple):
    """The plates of a scan and of its flat field. None stands for one that is as planned."""

    scan: Plate | None = None
    flat: Plate | None = None


@dataclass(frozen=True)
class Chunk:
    """Some points and channels of a scan file, and how to solve them. `plates` are for those points alone."""

    path: Path
    recipe: Recipe
    points: slice
    channels: slice
    plates: Plates


class Solved(NamedTuple):
    """Arrays of shape (point, rows, cols, channel), or None if nothing there is measured.

    Each notice is a template and its text, to be shown where the user is.
    """

    result: Reconstruction | None
    notices: list[tuple[str, str]]


def split(stored: ScanFile, recipe: Recipe, plates: Plates) -> list[Chunk]:
    """The pieces depend on the scan alone, so the numbers do not depend on where they are solved."""
    scan = stored.scan
    points = scan.shape[0] // scan.repeats
    images_each = max(1, CHUNK_READINGS // scan.schedule.per_frame)
    channels_each = min(images_each, stored.channels)
    points_each = images_each // channels_each
    flat = None if plates.flat is None or recipe.flat is None else ScanFile(recipe.flat).scan
    chunks = []
    for some_points in _slices(points, points_each):
        theirs = Plates(_at_points(plates.scan, scan, some_points))
        if flat is not None:
            theirs = theirs._replace(flat=_at_points(plates.flat, flat, some_points))
        for some_channels in _slices(stored.channels, channels_each):
            chunks.append(Chunk(stored.path, recipe, some_points, some_channels, theirs))
    return chunks


def _at_points(plate: Plate | None, scan: Scan, points: slice) -> Plate | None:
    if not scan.series:
        return plate
    return frames_of(plate, slice(points.start * scan.repeats, points.stop * scan.repeats))


def _slices(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


@dataclass(frozen=True)
class _Frames:
    """The frames of a scan from `first` on."""

    readings: CorrectedReadings
    first: int
    shape: tuple[int, ...]

    def __getitem__(self, frame: int) -> np.ndarray:
        return self.readings[self.first + frame]


def _image(
    chunk: Chunk, plate: Plate | None, progress: Progress | None
) -> tuple[Reconstruction, float | None]:
    """The chunk's images, and the source's level that they are scaled to."""
    recipe = chunk.recipe
    stored = ScanFile(chunk.path).narrowed(chunk.channels)
    readings = CorrectedReadings(stored, recipe.repairs)
    scan = stored.scan
    first = 0
    if scan.series:
        first = chunk.points.start * scan.repeats
        scan = scan.changed(series=scan.series._replace(positions=scan.series.positions[chunk.points]))
    frames = _Frames(readings, first, (*scan.shape, stored.channels))
    options: dict[str, Any] = recipe.options | {"response": readings.response}
    if plate is None:
        result = reconstruct(scan, frames, recipe.method, progress=progress, **options)
    else:
        result = reconstruct_plate(scan, frames, plate, recipe.method, progress=progress, **options)
    readings.report()
    shape = (-1, *scan.field, stored.channels)
    spread = None if result.uncertainty is None else result.uncertainty.reshape(shape)
    return replace(result, image=result.image.reshape(shape), uncertainty=spread), readings.source_level


def _over_flat(
    chunk: Chunk, flat: Path, result: Reconstruction, level: float | None, progress: Progress | None
) -> Reconstruction:
    # The faults of one scan are not those of the other.
    recipe = replace(chunk.recipe, repairs=Repairs(raw=chunk.recipe.repairs.raw))
    try:
        empty, flat_level = _image(replace(chunk, path=flat, recipe=recipe), chunk.plates.flat, progress)
    except NothingMeasuredError as error:
        raise InputError(f"the flat field {flat.name}: {error}") from None
    scale = level / flat_level if level and flat_level else 1.0
    spread = None if empty.uncertainty is None else scale * empty.uncertainty
    image, uncertainty = corrections.flattened(result.image, result.uncertainty, scale * empty.image, spread)
    return replace(result, image=image, uncertainty=uncertainty)


def part_of(progress: Progress | None, part: int, parts: int) -> Progress | None:
    """Progress through one of several equal parts, as progress through them all."""
    if progress is None:
        return None
    return lambda done, total: progress(part + done / max(total, 1), parts)


def solve(chunk: Chunk, progress: Progress | None = None) -> Solved:
    solves = 2 if chunk.recipe.flat else 1
    with held_notices() as notices:
        try:
            result, level = _image(chunk, chunk.plates.scan, part_of(progress, 0, solves))
        except NothingMeasuredError:
            return Solved(None, [])
        if chunk.recipe.flat:
            result = _over_flat(chunk, chunk.recipe.flat, result, level, part_of(progress, 1, solves))
    return Solved(result, [(notice.msg, notice.getMessage()) for notice in notices])
