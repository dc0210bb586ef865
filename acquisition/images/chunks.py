"""A stack of images as pieces that are solved apart, here or on another machine."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...analysis import Reconstruction, reconstruct
from ...analysis.methods.table import NothingMeasuredError
from ...analysis.readings import corrections
from ...masks import InputError
from ...masks.errors import held_notices
from ..storage.reader import StoredScan, open_scan
from .corrections import CorrectedReadings

CHUNK_READINGS = 2**20


@dataclass(frozen=True)
class Chunk:
    """Some points and channels of a scan file, and how to solve them."""

    path: Path
    method: str | None
    regularisation: float
    repairs: dict[str, Any]
    flat: Any
    points: slice = field(default_factory=lambda: slice(0, 1))
    channels: slice = field(default_factory=lambda: slice(0, 1))


class Solved(NamedTuple):
    """Arrays of shape (point, rows, cols, channel), or None if nothing there is measured.

    Each notice is a template and its text, to be shown where the user is.
    """

    result: Reconstruction | None
    notices: list[tuple[str, str]]


def split(stored: StoredScan, whole: Chunk) -> list[Chunk]:
    """The pieces depend on the scan alone, so the numbers do not depend on where they are solved."""
    scan = stored.scan
    points, images = scan.shape[0] // scan.repeats, max(1, CHUNK_READINGS // scan.schedule.per_frame)
    wide = min(images, stored.channels)
    long = images // wide
    return [
        replace(
            whole, points=slice(p, min(p + long, points)), channels=slice(c, min(c + wide, stored.channels))
        )
        for p in range(0, points, long)
        for c in range(0, stored.channels, wide)
    ]


@dataclass(frozen=True)
class _Frames:
    readings: CorrectedReadings
    first: int
    shape: tuple[int, ...]

    def __getitem__(self, frame: int) -> np.ndarray:
        return self.readings[self.first + frame]


def _image(chunk: Chunk) -> tuple[Reconstruction, float | None]:
    """The chunk's images, and the source's level that they are scaled to."""
    stored = open_scan(chunk.path).narrowed(chunk.channels)
    scan, readings, first = stored.scan, CorrectedReadings(stored, **chunk.repairs), 0
    if scan.series:
        series, first = (
            scan.series._replace(positions=scan.series.positions[chunk.points]),
            chunk.points.start,
        )
        scan = scan.changed(series=series)
    frames = _Frames(readings, first * scan.repeats, (*scan.shape, stored.channels))
    result = reconstruct(
        scan, frames, chunk.method, regularisation=chunk.regularisation, response=readings.response
    )
    readings.report()
    shape = (-1, *scan.field, stored.channels)
    spread = None if result.uncertainty is None else result.uncertainty.reshape(shape)
    return Reconstruction(result.image.reshape(shape), spread, result.method), readings.source_level


def _over_flat(chunk: Chunk, result: Reconstruction, level: float | None) -> Reconstruction:
    try:
        empty, own = _image(replace(chunk, path=chunk.flat, repairs={"raw": chunk.repairs.get("raw", False)}))
    except NothingMeasuredError as error:
        raise InputError(f"the flat field {chunk.flat.name}: {error}") from None
    scale = level / own if level and own else 1.0
    spread = None if empty.uncertainty is None else scale * empty.uncertainty
    return Reconstruction(
        *corrections.flattened(result.image, result.uncertainty, scale * empty.image, spread), result.method
    )


def solve(chunk: Chunk) -> Solved:
    with held_notices() as notices:
        try:
            result, level = _image(chunk)
        except NothingMeasuredError:
            return Solved(None, [])
        result = _over_flat(chunk, result, level) if chunk.flat else result
    return Solved(result, [(notice.msg, notice.getMessage()) for notice in notices])
