"""From a scan file to its image, chunk by chunk, with the corrections that the file allows."""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...analysis import Reconstruction
from ...analysis.methods.table import NothingMeasuredError
from ...analysis.tomography import absorbance, back_project
from ...masks import InputError
from ...masks.errors import log, require
from ..storage.layout import check_room
from ..storage.reader import StoredScan, open_scan
from .chunks import Chunk, Solved, solve, split
from .cluster import on_cluster
from .corrections import CorrectedReadings

IN_MEMORY = 2**27
"""A result of more bytes than this is kept in a temporary file."""
SAME_NOTICES = 3


def _room_for(shape: tuple[int, ...], scratch: Path | None) -> np.ndarray:
    if (size := 8 * math.prod(shape)) <= IN_MEMORY:
        return np.full(shape, np.nan)
    check_room(Path(scratch or tempfile.gettempdir(), "result"), size)
    with tempfile.TemporaryFile(dir=scratch) as file:
        array = np.memmap(file, float, "w+", shape=shape)
    array.fill(np.nan)
    return array


def _solved(chunks: list[Chunk], scheduler: str | None) -> Iterator[tuple[Chunk, Solved]]:
    """The first chunk goes alone, since it settles the default method for the rest."""
    with on_cluster(scheduler) as each:
        ((first, solved),) = each(solve, chunks[:1])
        yield first, solved
        method = solved.result.method if solved.result else first.method
        yield from each(solve, [replace(chunk, method=method) for chunk in chunks[1:]])


def _stack(
    stored: StoredScan, chunks: list[Chunk], scheduler: str | None, scratch: Path | None
) -> Reconstruction:
    """The image with all four axes: (point, rows, cols, channel)."""
    shape = (stored.scan.shape[0] // stored.scan.repeats, *stored.scan.field, stored.channels)
    image, uncertainty, method, said = _room_for(shape, scratch), None, None, dict[str, set[str]]()
    empty = False
    for chunk, (result, notices) in _solved(chunks, scheduler):
        empty |= result is None
        for template, notice in notices:
            if notice not in (same := said.setdefault(template, set())) and len(same) < SAME_NOTICES:
                log.warning("%s", notice)
            same.add(notice)
        if result:
            image[chunk.points, ..., chunk.channels], method = result.image, result.method
        if result and result.uncertainty is not None:
            uncertainty = _room_for(shape, scratch) if uncertainty is None else uncertainty
            uncertainty[chunk.points, ..., chunk.channels] = result.uncertainty
    if more := sum(max(0, len(same) - SAME_NOTICES) for same in said.values()):
        log.warning("%d more notices like these came from other parts of the stack.", more)
    if method is None:
        raise NothingMeasuredError
    if empty:
        log.warning("Part of the stack has no complete readings, and is NaN.")
    return Reconstruction(image, uncertainty, method)


def _check_flat(stored: StoredScan, flat: StoredScan) -> None:
    mine, theirs = ((s.scan.field, s.channels, s.scan.exposure) for s in (stored, flat))
    if mine != theirs or flat.scan.series not in (None, stored.scan.series):
        raise InputError(
            f"the flat field {flat.path.name} has (field, channels, exposure) {theirs}, and the scan has "
            f"{mine}. They must be the same, and the flat field must have no series or the same one."
        )


def make_image(
    stored: StoredScan,
    method: str | None = None,
    *,
    regularisation: float = 0.0,
    flat: Path | str | None = None,
    minus_log: bool = False,
    volume: bool = False,
    centre: float | None = None,
    scheduler: str | None = None,
    scratch: Path | None = None,
    diagnose: bool = False,
    **repairs: Any,
) -> Reconstruction:
    scan, readings = stored.scan, CorrectedReadings(stored, **repairs)
    if flat is not None:
        _check_flat(stored, open_scan(flat))
    if (centre is not None and not volume) or (volume and not scan.series):
        raise InputError("a volume needs a scan with a rotation series, and centre applies only to a volume.")
    angles = scan.series.degrees if scan.series and volume else None
    if volume:
        require("skimage", "tomography")
    if (volume or minus_log) and flat is None:
        log.warning("With no flat field, the image is taken to be the transmission as it is.")
    for warning in readings.warnings() if diagnose else ():
        log.warning("%s", warning)
    whole = Chunk(
        stored.path, method, regularisation, repairs | {"lag": readings.lag}, flat and Path(flat).absolute()
    )
    result = _stack(stored, split(stored, whole), scheduler, scratch)
    image, uncertainty = result.image, result.uncertainty
    if angles is not None:
        images, uncertainty = image, None
        image = _room_for((*scan.field, scan.field[1], stored.channels), scratch)
        for channel in range(stored.channels):
            back_project(images[..., channel], angles, centre, image[..., channel])
    elif minus_log:
        for point, transmission in enumerate(image):
            logged = absorbance(transmission)
            if uncertainty is not None:
                uncertainty[point] *= np.exp(logged)
            image[point] = logged
    kept = (slice(None) if scan.series else 0, ..., slice(None) if stored.channels > 1 else 0)
    return Reconstruction(image[kept], None if uncertainty is None else uncertainty[kept], result.method)
