"""From a scan file to its image, chunk by chunk, with the corrections that the file allows."""

import math
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...analysis import Reconstruction
from ...analysis.agreement.verdict import Verdict, worst_of
from ...analysis.methods.table import NothingMeasuredError
from ...analysis.reconstruction import squeezed
from ...analysis.tomography import absorbance, back_project
from ...masks import InputError
from ...masks.errors import log, require
from ..storage.layout import check_room
from ..storage.reader import ScanFile
from .chunks import Chunk, Plates, Recipe, Solved, part_of, solve, split
from .cluster import on_cluster
from .progress import solving

IN_MEMORY = 2**27
"""A result of more bytes than this is kept in a temporary file."""
SAME_NOTICES = 3
"""Notices that differ only in their numbers are shown this many times, and then counted."""


@dataclass(frozen=True)
class Tomography:
    """What is made of the images, if they are transmissions."""

    minus_log: bool = False
    volume: bool = False
    centre: float | None = None

    def check(self, stored: ScanFile, recipe: Recipe) -> None:
        """Refuse what cannot be made, before anything is solved."""
        series = stored.scan.series
        if (self.centre is not None and not self.volume) or (self.volume and not series):
            raise InputError(
                "a volume needs a scan with a rotation series, and centre applies only to a volume."
            )
        if self.volume and series:
            # This refuses a series whose unit is no angle.
            _ = series.degrees
            require("skimage", "tomography")
        if (self.volume or self.minus_log) and recipe.flat is None:
            log.warning("With no flat field, the image is taken to be the transmission as it is.")


def _room_for(shape: tuple[int, ...], scratch: Path | None) -> np.ndarray:
    size = math.prod(shape) * np.dtype(float).itemsize
    if size <= IN_MEMORY:
        return np.full(shape, np.nan)
    check_room(Path(scratch or tempfile.gettempdir(), "result"), size)
    with tempfile.TemporaryFile(dir=scratch) as file:
        array = np.memmap(file, float, "w+", shape=shape)
    array.fill(np.nan)
    return array


def _solved(chunks: list[Chunk], scheduler: str | None) -> Iterator[tuple[Chunk, Solved]]:
    """The first chunk goes alone, since it settles the default method for the rest."""
    finished = 0
    with on_cluster(scheduler) as each, solving("solving") as progress:

        def solve_here(chunk: Chunk) -> Solved:
            return solve(chunk, part_of(progress, finished, len(chunks)))

        # A worker cannot reach this terminal, so there the bar moves a chunk at a time.
        task = solve_here if scheduler is None else solve
        ((first, solved),) = each(task, chunks[:1])
        finished += 1
        yield first, solved
        recipe = first.recipe
        if solved.result:
            recipe = replace(recipe, method=solved.result.method)
        for result in each(task, [replace(chunk, recipe=recipe) for chunk in chunks[1:]]):
            finished += 1
            progress(finished, len(chunks))
            yield result


class _Notices:
    """Shows the notices of many chunks without repeating itself."""

    def __init__(self) -> None:
        self._said: dict[str, set[str]] = defaultdict(set)

    def show(self, notices: list[tuple[str, str]]) -> None:
        for template, notice in notices:
            alike = self._said[template]
            if notice not in alike and len(alike) < SAME_NOTICES:
                log.warning("%s", notice)
            alike.add(notice)

    def count_the_rest(self) -> None:
        more = sum(max(0, len(alike) - SAME_NOTICES) for alike in self._said.values())
        if more:
            log.warning("%d more notices like these came from other parts of the stack.", more)


def _stack(
    stored: ScanFile, recipe: Recipe, plates: Plates, scheduler: str | None, scratch: Path | None
) -> Reconstruction:
    """The image with all four axes: (point, rows, cols, channel)."""
    shape = (stored.scan.shape[0] // stored.scan.repeats, *stored.scan.field, stored.channels)
    image = _room_for(shape, scratch)
    uncertainty = None
    method = None
    notices = _Notices()
    verdicts = []
    part_is_empty = False
    for chunk, (result, said) in _solved(split(stored, recipe, plates), scheduler):
        notices.show(said)
        if result is None:
            part_is_empty = True
            continue
        method = result.method
        verdicts.append(Verdict(result.misfit, result.warning))
        image[chunk.points, ..., chunk.channels] = result.image
        if result.uncertainty is not None:
            if uncertainty is None:
                uncertainty = _room_for(shape, scratch)
            uncertainty[chunk.points, ..., chunk.channels] = result.uncertainty
    notices.count_the_rest()
    if method is None:
        raise NothingMeasuredError
    if part_is_empty:
        log.warning("Part of the stack has no complete readings, and is NaN.")
    return Reconstruction(image, uncertainty, method, *worst_of(verdicts))


def _volume(stored: ScanFile, images: np.ndarray, centre: float | None, scratch: Path | None) -> np.ndarray:
    scan = stored.scan
    assert scan.series
    volume = _room_for((*scan.field, scan.field[1], stored.channels), scratch)
    for channel in range(stored.channels):
        back_project(images[..., channel], scan.series.degrees, centre, volume[..., channel])
    return volume


def _take_minus_log(stack: Reconstruction) -> None:
    """In place, a point at a time, since the stack may be larger than the memory."""
    for point, transmission in enumerate(stack.image):
        logged = absorbance(transmission)
        if stack.uncertainty is not None:
            stack.uncertainty[point] *= np.exp(logged)
        stack.image[point] = logged


def make_image(
    stored: ScanFile,
    recipe: Recipe,
    plates: Plates,
    tomography: Tomography,
    scheduler: str | None = None,
    scratch: Path | None = None,
) -> Reconstruction:
    """The work of `StoredScan.reconstruct`, once its arguments are checked."""
    stack = _stack(stored, recipe, plates, scheduler, scratch)
    if tomography.volume:
        volume = _volume(stored, stack.image, tomography.centre, scratch)
        stack = replace(stack, image=volume, uncertainty=None)
    elif tomography.minus_log:
        _take_minus_log(stack)
    return squeezed(stack, stored.scan)
