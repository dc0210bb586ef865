"""From a scan's raw readings to its image, with the tiles and positions that it really had."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ...masks.errors import InputError, log
from ...masks.scans.response import Response
from ...masks.scans.scan import Scan
from ..agreement.verdict import Verdict, worst_of
from ..methods.method import Options
from ..methods.problem import Problem
from ..methods.table import NothingMeasuredError, Solver, check_options
from ..own_solver import MeasuredOperator, linear_problem
from ..readings.signal import Readings, check_readings
from ..reconstruction import Reconstruction, check_fit, reconstruct, squeezed
from .fit import PlateFit
from .plate import Plate
from .positions import commanded, looks_transposed
from .rows import with_rows_aligned
from .setting import Setting
from .timing import retimed

ENCODER_NOISE = 0.02
"""In cells, rms. Positions this near their marks may show only the noise of the encoders. A choice."""
CLEARLY_LESS = 0.5
"""One reading of the positions is preferred if it leaves under this share of what the other does."""
DOUBTFUL = 0.02
"""Scattered positions that leave this share of the signal's power as noise are tried with their axes
exchanged. Right ones left under half of it in trials."""
PARTS = 100
USUAL_PASSES = 40
"""The progress of each image has this many parts, and is half way after this many passes over it."""


class _Progress:
    """Nothing tells how many passes a solve will take, so each moves it a little less than the last."""

    def __init__(self, report: Callable[[int, int], None] | None, images: int) -> None:
        self._report = report or (lambda done, total: None)
        self._total = PARTS * images
        self._finished = 0
        self._passes = 0

    def tick(self) -> None:
        self._passes += 1
        self._report(self._finished + PARTS * self._passes // (self._passes + USUAL_PASSES), self._total)

    def finish_image(self) -> None:
        self._finished += PARTS
        self._passes = 0
        self._report(self._finished, self._total)


def reconstruct_plate(
    scan: Scan,
    readings: Readings,
    plate: Plate,
    method: str | None = None,
    *,
    regularisation: float = 0.0,
    response: Response | None = None,
    minimum: float | None = None,
    maximum: float | None = None,
    counts: float | None = None,
    check: bool = True,
    progress: Callable[[int, int], None] | None = None,
    inspect: Callable[[Problem], None] = lambda problem: None,
) -> Reconstruction:
    """As `reconstruct`, with the tiles and positions of this `plate`. `progress(done, total)` follows it.

    The image is in units in which a reading is `sum(image * tile)`, with a tile's mean light in each cell.
    Measured tiles hold the modulator's curve already, so `response` applies only to designed ones.
    `inspect` is given each image's problem once it is solved, unless the plate turns out to be ideal.

    >>> scan = Scan((2, 3), mask="fibonacci:7")
    >>> light = scan.patterns(range(len(scan))).frames() / scan.encoding.top
    >>> readings = (light * [[1, 2, 3], [4, 5, 6]]).sum(axis=(1, 2)).reshape(*scan.shape, 1)
    >>> reconstruct_plate(scan, readings, Plate(2 * scan.designed_tiles())).image.round(6)
    array([[0.5, 1. , 1.5],
           [2. , 2.5, 3. ]])
    """
    check_readings(scan, readings)
    options = Options(regularisation, minimum=minimum, maximum=maximum, counts=counts)
    check_options(method or "exact", options)
    points = scan.shape[0] // scan.repeats
    steps = _Progress(progress, points * readings.shape[-1])
    plate, first = _as_borne_out(scan, readings, plate, response, steps.tick)
    if plate.is_ideal(scan):
        return reconstruct(
            scan,
            readings,
            method,
            regularisation=regularisation,
            response=response,
            minimum=minimum,
            maximum=maximum,
            counts=counts,
            check=check,
        )
    method = method or "exact"
    setting = first.setting if first else Setting(scan, plate, response, steps.tick)
    inside = setting.canvas.inside
    image = np.empty((points, *scan.field, readings.shape[-1]))
    uncertainty = np.full(image.shape, np.nan)
    verdicts = []
    solver = None
    for point, channel in np.ndindex(points, readings.shape[-1]):
        fit = first or _image_fit(setting, readings, point, channel)
        first = None
        solver = solver or Solver(fit.problem.model, _solved_by(method, fit), options)
        solution = solver(fit.problem)
        inspect(fit.problem)
        image[point, ..., channel] = solution.image[inside]
        if solution.least_squares and check:
            verdicts.append(fit.verdict)
        if solution.least_squares and fit.variance is not None:
            uncertainty[point, ..., channel] = np.sqrt(fit.variance[inside])
        steps.finish_image()
    assert solver
    solver.report()
    uncertainty[np.isnan(image)] = np.nan
    if np.isnan(uncertainty).all():
        uncertainty = None
    return squeezed(Reconstruction(image, uncertainty, method, *worst_of(verdicts)), scan)


def _image_fit(setting: Setting, readings: Readings, point: int, channel: int) -> PlateFit:
    return with_rows_aligned(PlateFit(setting, setting.frames(readings, point, channel)))


def _solved_by(method: str, fit: PlateFit) -> str:
    """The de-blur recursion ends at the least-squares image, but cannot settle the cells round the field."""
    if method == "deblur" and not fit.problem.model.enclosed:
        return "exact"
    return method


def check_plate_fit(
    scan: Scan,
    readings: Readings,
    plate: Plate,
    response: Response | None,
    points: Iterable[int],
    progress: Callable[[int, int], None] | None = None,
) -> Verdict:
    """The worst verdict on these points of a series, whatever method their images are made by."""
    points = list(points)
    images = list(itertools.product(points, range(readings.shape[-1])))
    steps = _Progress(progress, len(images))
    plate, first = _as_borne_out(scan, readings, plate, response, steps.tick)
    if plate.is_ideal(scan):
        return check_fit(scan, readings, response, points)
    setting = first.setting if first else Setting(scan, plate, response, steps.tick)
    verdicts = []
    for image in images:
        fit = first if first and image == (0, 0) else _image_fit(setting, readings, *image)
        first = None
        verdicts.append(fit.verdict)
        steps.finish_image()
    return worst_of(verdicts)


def plate_problem(
    scan: Scan,
    readings: Readings,
    plate: Plate,
    *,
    response: Response | None = None,
    point: int = 0,
    channel: int = 0,
) -> tuple[LinearOperator, np.ndarray]:
    """As `linear_problem`, with the tiles and positions of this `plate`. The object ends with the field."""
    plate.check(scan)
    # This also checks the other arguments.
    ideal = linear_problem(scan, readings, response=response, point=point, channel=channel)
    if plate.is_ideal(scan):
        return ideal
    setting = Setting(scan, without_delay(scan, readings, plate, response), response, bounded=True)
    problem = _image_fit(setting, readings, int(point), int(channel)).problem
    if not problem.measured.any():
        raise NothingMeasuredError
    return MeasuredOperator(problem.model, problem.measured), problem.signal[problem.measured]


def _first_fit(
    scan: Scan, readings: Readings, response: Response | None, tick: Callable[[], None], plate: Plate
) -> PlateFit:
    setting = Setting(scan, plate, response, tick)
    return PlateFit(setting, setting.frames(readings, 0, 0))


def without_delay(scan: Scan, readings: Readings, plate: Plate, response: Response | None) -> Plate:
    """The plate with any delay that a sweep shows taken out of its positions."""
    if plate.travel is None:
        return plate
    first_fit = partial(_first_fit, scan, readings, response, lambda: None)
    return retimed(first_fit(plate), first_fit).setting.plate


def _as_borne_out(
    scan: Scan,
    readings: Readings,
    plate: Plate,
    response: Response | None,
    tick: Callable[[], None] = lambda: None,
) -> tuple[Plate, PlateFit | None]:
    """The plate, once the first image has settled what its positions leave in doubt; and any fit of that."""
    plate.check(scan)
    if Plate(positions=plate.positions).is_ideal(scan):
        plate = replace(plate, positions=None, fitted=False)
    first_fit = partial(_first_fit, scan, readings, response, tick)
    first = None
    if plate.travel is not None:
        first = with_rows_aligned(retimed(first_fit(plate), first_fit))
        plate = first.setting.plate
    if plate.positions is None or plate.fitted:
        return plate, first
    positions = np.asarray(plate.positions)
    first = first or first_fit(plate)
    by_columns = looks_transposed(scan, positions)
    grid = scan.commanded_positions()
    is_square = np.array_equal(grid, grid.swapaxes(0, 1)[..., ::-1])
    if by_columns or (is_square and first.moves.unrelated > DOUBTFUL):
        exchanged = first_fit(plate.tracks_changed(lambda track: track[..., ::-1])).unexplained
        if exchanged < CLEARLY_LESS * first.unexplained:
            raise InputError(
                "the positions have their axes swapped: the readings fit far better with the two exchanged. "
                "Give (row, col), not (x, y)."
            )
        if by_columns and first.unexplained >= CLEARLY_LESS * exchanged:
            log.warning(
                "The positions run column by column. If they are (x, y) and not (row, col), the image is "
                "transposed, which the readings of this mask cannot show."
            )
    miss = np.sqrt(np.nanmean(np.square(positions - commanded(scan))))
    if miss <= ENCODER_NOISE and first.moves.rejection:
        log.warning(
            "The stored positions miss their marks by only %.2g cell, and the readings show that to be the "
            "noise of the encoders. The commanded positions are used.",
            miss,
        )
        return replace(plate, positions=None), None
    return plate, first
