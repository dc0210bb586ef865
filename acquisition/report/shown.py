"""The one image of a scan file that a page shows, with its signal and what it leaves of that."""

from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from ...analysis import Reconstruction, reconstruct
from ...analysis.methods.problem import Problem
from ...analysis.methods.table import NothingMeasuredError
from ...analysis.models.table import scan_model
from ...analysis.plates.plate import Plate
from ...analysis.plates.solve import reconstruct_plate
from ...analysis.readings.signal import combine
from ...analysis.reconstruction import agreements
from ...masks import InputError, Response, Scan
from ...masks.errors import held_notices
from ..images.corrections import CorrectedReadings, SummedFrames
from ..images.plates import frames_of
from ..images.progress import solving
from ..storage.reader import ScanFile

ROUNDING = 1e-6
"""A difference under this share of the values is rounding, or the tolerance of an iterative solve."""
NO_IMAGE = "There is no image."

Picture = np.ndarray | str
"""Values, with NaN where there is none; or a sentence that says why they cannot be given."""


@dataclass(frozen=True)
class Shown:
    """`result` is None if no image could be made. `notices` are what the solve had to say."""

    image: Picture
    uncertainty: Picture
    signal: Picture
    residual: Picture
    result: Reconstruction | None = None
    notices: list[str] = field(default_factory=list)


def check_choice(stored: ScanFile, point: int, channel: int | None) -> None:
    points = stored.scan.shape[0] // stored.scan.repeats
    for name, index, count in (("point", point, points), ("channel", channel or 0, stored.channels)):
        if isinstance(index, Integral) and 0 <= index < count:
            continue
        if count == 1:
            raise InputError(f"this scan has only one {name}, so leave {name} out.")
        raise InputError(f"{name} must be a whole number from 0 to {count - 1}, not {index!r}.")


def _solve(
    scan: Scan, readings: SummedFrames, plate: Plate | None, response: Response
) -> tuple[Reconstruction, Problem]:
    problems: list[Problem] = []
    if plate is None:
        result = reconstruct(scan, readings, response=response)
    else:
        with solving("solving") as progress:
            result = reconstruct_plate(
                scan, readings, plate, response=response, progress=progress, inspect=problems.append
            )
    if problems:
        return result, problems[0]
    _, _, agreement = next(agreements(scan, readings, response, scan_model(scan, response), [0]))
    return result, agreement.problem


def _fitted(problem: Problem) -> np.ndarray:
    """The measured positions, less those of an unfinished row that lie over cells with no value.

    The solve across gaps for a separable mask leaves such a row out, so its readings would look like a fault.
    """
    measured = problem.measured
    if problem.model.factors is None or (gaps := problem.least_squares.gaps) is None:
        return measured
    whole_rows = measured.all(axis=1, keepdims=True)
    return measured & (whole_rows | problem.model.within(gaps.known))


def _residual(problem: Problem, result: Reconstruction) -> Picture:
    """The signal less what the image would give, and less any constant that was fitted with it."""
    has_spare = np.count_nonzero(problem.measured) > problem.model.cells
    if result.method == "exact":
        residual = problem.least_residual
    else:
        level = problem.least_squares.level if has_spare else 0.0
        residual = problem.residual(result.image, level)
    fitted = _fitted(problem)
    if not has_spare and np.linalg.norm(residual[fitted]) <= ROUNDING * np.linalg.norm(problem.signal):
        return (
            "The scan has no more readings than unknown cells, so the image fits any signal exactly. A "
            "residual of zero would say nothing."
        )
    return np.where(fitted, residual, np.nan)[problem.model.visited]


def _uncertainty(result: Reconstruction) -> Picture:
    if result.uncertainty is not None:
        return result.uncertainty
    if result.method != "exact":
        return (
            f'The readings do not determine the image, so "{result.method}" chose one that fits them. Its '
            "error depends on the object, and no standard deviation would cover it."
        )
    return "The scan has no spare readings to show its noise. Pairs, full edges and repeats all give some."


def shown_of(stored: ScanFile, plate: Plate | None, point: int, channel: int | None) -> Shown:
    """Solved as `reconstruct` would by default. With no `channel`, the channels' sum is solved."""
    if channel is not None:
        stored = stored.narrowed(slice(channel, channel + 1))
    corrected = CorrectedReadings(stored)
    scan = stored.scan.changed(series=None) if stored.scan.series else stored.scan
    frames = slice(point * scan.repeats, (point + 1) * scan.repeats)
    readings = SummedFrames(corrected, frames)
    with held_notices() as held:
        signal = next(combine(scan, readings, 0)).signal
        signal = np.where(np.isfinite(signal), signal, np.nan)
        if np.isnan(signal).all():
            reason = (
                "No position of this image has all its readings: they are missing, overloaded or invalid."
            )
            return Shown(reason, NO_IMAGE, reason, NO_IMAGE)
        try:
            result, problem = _solve(
                scan, readings, frames_of(plate, frames), corrected.response or Response()
            )
        except (InputError, NothingMeasuredError) as error:
            failure = f"No image can be made: {error}"
            return Shown(failure, NO_IMAGE, signal, NO_IMAGE, notices=[failure])
        residual = _residual(problem, result)
    notices = list(dict.fromkeys(notice.getMessage() for notice in held))
    if np.isnan(result.image).all():
        return Shown(
            "Too few positions have readings to determine any cell.",
            NO_IMAGE,
            signal,
            NO_IMAGE,
            result,
            notices,
        )
    return Shown(result.image, _uncertainty(result), signal, residual, result, notices)
