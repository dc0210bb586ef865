"""From a scan's raw readings to its image."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..masks.errors import InputError
from ..masks.scans.response import Response
from ..masks.scans.scan import Scan
from .agreement.agreement import Agreement
from .agreement.checks.sums import SumChecks, Sums
from .agreement.explanation import Explanation
from .agreement.uncertainty import cell_variance
from .agreement.verdict import Verdict, verdict, worst_of
from .linear.model import Model
from .methods.method import Options
from .methods.problem import Problem
from .methods.table import Solver
from .models.table import scan_model
from .readings.signal import Readings, check_readings, combine


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """An image, in the units in which an ideal reading is `sum(image * level / top)`.

    `image` has shape (rows, cols), with a leading axis if the scan has a series and a trailing one if there
    is more than one channel. `uncertainty` is one standard deviation, in the same shape and units. It covers
    noise and misfit. It is None if the scan has no redundancy to show its noise, or if the image has a bias
    that it would not cover: with regularisation, too few patterns, or a method but "exact" and "deblur".
    `method` names the method that was used.

    `misfit` is near 1 if the readings agree with the model, and otherwise `warning` says how they do not.
    They are those of the worst image in a stack. With another method, or no redundancy, both are None.

    >>> Reconstruction(np.zeros((4, 6)), None, "exact").image.shape
    (4, 6)
    """

    image: np.ndarray
    uncertainty: np.ndarray | None
    method: str
    misfit: float | None = None
    warning: str | None = None


def reconstruct(
    scan: Scan,
    readings: Readings,
    method: str | None = None,
    *,
    regularisation: float = 0.0,
    response: Response | None = None,
    minimum: float | None = None,
    maximum: float | None = None,
    counts: float | None = None,
    check: bool = True,
    progress: Callable[[float, float], None] | None = None,
) -> Reconstruction:
    """The image from raw `readings` with shape (frame, *positions, exposure, channel), in the bench's units.

    Readings are NaN where they are unmeasured or bad, and those are left out. Frames are read one at a
    time, and repeats are averaged. `method` is one of `demodulate`'s, "tv" (total variation), or the
    correlations "ghost" and "differential". It defaults to "exact", or to "tv" if the scan does not determine
    the image. `regularisation` is as in `demodulate`; for "tv" it is the weight of the variation, from about
    0.003 to 3, and 0 has it chosen from the readings.
    "poisson" gives a non-negative image from the likelihood of photon counts. `counts` is the number of
    photons in a reading of 1, and by default the scan's noise shows it. `minimum` and `maximum` bound the
    image of "tv" and "poisson".
    `response` is the modulator's measured curve; by default it is taken as linear.
    `check=False` skips the check of fit, and the uncertainty then takes the model on trust.
    `progress(done, total)` is called after each image of a stack.

    >>> scan = Scan((2, 3), mask="fibonacci:7")
    >>> light = scan.patterns(range(len(scan))).frames() / scan.encoding.top
    >>> readings = (light * [[1, 2, 3], [4, 5, 6]]).sum(axis=(1, 2))
    >>> reconstruct(scan, readings.reshape(*scan.shape, 1)).image.round(9)
    array([[1., 2., 3.],
           [4., 5., 6.]])
    """
    check_readings(scan, readings)
    response = response or Response()
    model = scan_model(scan, response)
    if method is None:
        method = _default_method(scan, model, readings)
    solver = Solver(model, method, Options(regularisation, minimum=minimum, maximum=maximum, counts=counts))
    if not model.peak:
        raise InputError("the patterns give no signal with this response curve. Check the calibration.")

    points = scan.shape[0] // scan.repeats
    image = np.empty((points, *scan.field, readings.shape[-1]))
    uncertainty = None
    verdicts = []
    for point, channel, agreement in agreements(scan, readings, response, model, range(points)):
        problem = agreement.problem
        solution = solver(problem)
        image[point, ..., channel] = solution.image
        if progress:
            progress(point * image.shape[-1] + channel + 1, points * image.shape[-1])
        if not solution.least_squares:
            continue
        if check:
            explanation = Explanation(agreement)
            verdicts.append(verdict(agreement, explanation, point * scan.repeats))
            variance = cell_variance(agreement, explanation)
        else:
            variance = problem.variance(problem.noise)
        if variance is None:
            continue
        if uncertainty is None:
            uncertainty = np.full(image.shape, np.nan)
        np.sqrt(variance, out=uncertainty[point, ..., channel], where=~np.isnan(solution.image))
    solver.report()
    return squeezed(Reconstruction(image, uncertainty, method, *worst_of(verdicts)), scan)


def agreements(
    scan: Scan, readings: Readings, response: Response, model: Model, points: Iterable[int]
) -> Iterator[tuple[int, int, Agreement]]:
    """Each channel of these points of a series, with its problem and its check of fit, as yet unsolved."""
    model_of = partial(scan_model, scan, response)
    checks = SumChecks(scan, response, model.ignores_surround)
    for point in points:
        for channel, combined in enumerate(combine(scan, readings, point)):
            sums = Sums(checks, combined)
            problem = Problem(model, combined.signal, combined, sums.spare_scatter, scan.encoding, model_of)
            yield point, channel, Agreement(scan, problem, sums)


def check_fit(scan: Scan, readings: Readings, response: Response | None, points: Iterable[int]) -> Verdict:
    """The worst verdict on these points of a series, whatever method their images are made by."""
    response = response or Response()
    found = agreements(scan, readings, response, scan_model(scan, response), points)
    return worst_of(verdict(each, Explanation(each), point * scan.repeats) for point, _, each in found)


def squeezed(stack: Reconstruction, scan: Scan) -> Reconstruction:
    """Arrays of shape (point, rows, cols, channel), less the axes that this scan has no use for."""
    points = slice(None) if scan.series else 0
    channels = slice(None) if stack.image.shape[-1] > 1 else 0
    uncertainty = stack.uncertainty
    if uncertainty is not None:
        uncertainty = uncertainty[points, ..., channels]
    return replace(stack, image=stack.image[points, ..., channels], uncertainty=uncertainty)


def _default_method(scan: Scan, model: Model, readings: Readings) -> str:
    """Least squares, unless the first image's readings leave it open."""
    model.check_solvable()
    if model.scanned:
        return "exact"
    measured = np.isfinite(next(combine(scan, readings, 0)).signal)
    if not measured.any():
        measured = ~measured
    return "exact" if model.determines_image(measured) else "tv"
