"""From a scan's raw readings to its image."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ..masks.errors import InputError, choose
from ..masks.scans.response import Response
from ..masks.scans.scan import Scan
from .linear.model import Model
from .linear.solver import least_squares
from .methods.exact import NEARLY_ALL, Inverter, determines_image
from .methods.table import MASK_METHODS, METHODS, Demodulator
from .models.dense import Dense
from .models.family import Family
from .models.scanned import Scanned
from .models.table import scan_model
from .readings.background import Background, separable_background
from .readings.noise import Scatter, residual_scatter, signal_variance, sum_scatter
from .readings.signal import Combined, Readings, check_weights, combine, shown_kernel


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """An image, in the units in which an ideal reading is `sum(image * level / top)`.

    `image` has shape (rows, cols), with a leading axis if the scan has a series and a trailing one if there
    is more than one channel. `uncertainty` is one standard deviation, in the same shape and units. It is
    None if the scan has no redundancy to show its noise, or if the image has a bias that it would not cover:
    with open edges, regularisation, too few patterns, or a method other than "exact" and "deblur".
    `method` names the method that was used.

    >>> Reconstruction(np.zeros((4, 6)), None, "exact").image.shape
    (4, 6)
    """

    image: np.ndarray
    uncertainty: np.ndarray | None
    method: str


def reconstruct(
    scan: Scan,
    readings: Readings,
    method: str | None = None,
    *,
    regularisation: float = 0.0,
    response: Response | None = None,
) -> Reconstruction:
    """The image from raw `readings` with shape (frame, *positions, exposure, channel), in the bench's units.

    Readings are NaN where they are unmeasured or bad, and those are left out. Frames are read one at a
    time, and repeats are averaged. `method` is one of `demodulate`'s, "tv" (total variation), or the
    correlations "ghost" and "differential". It defaults to "exact", or to "tv" if the scan does not determine
    the image. `regularisation` is as in `demodulate`; for "tv" it is the weight of the variation, from about
    0.003 to 1, and 0 has it chosen from the readings.
    `response` is the modulator's measured curve; by default it is taken as linear.

    >>> scan = Scan((2, 3), mask="fibonacci:7")
    >>> light = scan.patterns(range(len(scan))).frames() / scan.encoding.top
    >>> readings = (light * [[1, 2, 3], [4, 5, 6]]).sum(axis=(1, 2))
    >>> reconstruct(scan, readings.reshape(*scan.shape, 1)).image.round(9)
    array([[1., 2., 3.],
           [4., 5., 6.]])
    """
    shape = getattr(readings, "shape", None)
    if not shape or tuple(shape[:-1]) != scan.shape or not shape[-1]:
        found = f"shape {tuple(shape)}" if shape is not None else f"type {type(readings).__name__}"
        raise InputError(
            f"the readings have {found}, but this scan needs an array of shape "
            f"({', '.join(map(str, scan.shape))}, channels): (frame, *positions, exposure, channel)."
        )
    if method is not None:
        choose("method", method, METHODS)
    response = response or Response()
    model = scan_model(scan, response)
    _check_method(model, method)
    if not model.peak:
        raise InputError("the patterns give no signal with this response curve. Check the calibration.")
    method = method or _default_method(scan, model, readings)
    if isinstance(model, Scanned) and method in MASK_METHODS:
        solver = Demodulator(model, method, regularisation)
        fitted = method == "exact" and solver.unbiased and scan.encoding.name == "single"
        background = cache(lambda: _mask_background(model) if fitted else None)
        solve = partial(_solve, scan, response, model, solver, background)
    else:
        solve = solver = Inverter(scan, response, model, method, regularisation)
    image = np.empty((scan.shape[0] // scan.repeats, *scan.field, shape[-1]))
    uncertainty = None
    for point in range(len(image)):
        for channel, combined in enumerate(combine(scan, readings, point)):
            image[point, ..., channel], variance = solve(combined)
            if variance is not None:
                uncertainty = np.full(image.shape, np.nan) if uncertainty is None else uncertainty
                uncertainty[point, ..., channel] = np.sqrt(variance)
    solver.report_missing()
    kept = (slice(None) if scan.series else 0, ..., slice(None) if shape[-1] > 1 else 0)
    return Reconstruction(image[kept], None if uncertainty is None else uncertainty[kept], method)


def _default_method(scan: Scan, model: Model, readings: Readings) -> str:
    if not isinstance(model, Family):
        return "exact"
    measured = np.isfinite(next(combine(scan, readings, 0)).signal)
    return "exact" if determines_image(model, measured if measured.any() else ~measured) else "tv"


def _check_method(model: Model, method: str | None) -> None:
    if isinstance(model, Dense) and method in (None, "exact", "tv"):
        model.check_solvable()
    if not isinstance(model, Scanned):
        if method in ("deblur", "border"):
            raise InputError(f'method "{method}" is for a scanned mask. Use "exact", "tv" or "differential".')
    elif method == "border" and not model.background:
        raise InputError(
            'method "border" removes the pedestal of encoding = "single" with pedestal = "field", and this '
            'scan has none to remove. Use "correlate" or "exact".'
        )


def _mask_background(model: Scanned) -> Background | None:
    if model.positions == model.field:
        return None
    everywhere = np.ones(model.positions, bool)
    return separable_background(model, partial(least_squares, model), everywhere, lambda: model.variance)


def _level_with_gaps(model: Scanned, constant: Background, signal: np.ndarray, noise: float | None) -> float:
    """A fit with gaps absorbs a share of the constant. A second fit, without the rest, shows what share."""

    def left(offset: float) -> float:
        _, fit = Demodulator(model, "exact", 0.0)(signal - offset, noise)
        assert fit
        return constant.level(np.where(np.isfinite(signal), signal - offset - model.forward(fit.image), 0))

    first = left(0.0)
    share = 1 - left(first) / first if first else 1.0
    return first / share if share > 0.1 else first


def _solve(
    scan: Scan,
    response: Response,
    model: Scanned,
    demodulator: Demodulator,
    background: Callable[[], Background | None],
    combined: Combined,
) -> tuple[np.ndarray, np.ndarray | None]:
    """One image, and the variance of each cell if it can be told."""
    signal, measured = combined.signal, np.isfinite(combined.signal)
    if not measured.any() or (measured.all() and not demodulator.unbiased):
        return demodulator(signal).image, None
    spare = signal.size - math.prod(scan.field)
    noise = _noise_before_solving(scan, response, model, combined, spare)
    level = None if noise is None else float(noise[measured].mean())
    constant = background() if measured.mean() >= NEARLY_ALL else None
    if constant and not measured.all():
        signal = signal - _level_with_gaps(model, constant, signal, level)
    image, fit = demodulator(signal, level)
    if not demodulator.unbiased or (fit and fit.noise is None):
        return image, None
    added = constant.variance if constant else 0.0
    if constant and not fit:
        offset = constant.level(signal - model.forward(image))
        signal, image = signal - offset, image - offset * constant.image
    if noise is None and spare > 0:
        squares, expected = residual_scatter(model, signal, fit.image if fit else image)
        if fit:
            expected = expected * measured * model.within(fit.known)
        noise = _per_position(Scatter(squares * combined.taken, expected), combined)
    if noise is None or (fit and not np.ptp(noise)):
        return image, np.where(fit.known, fit.variance + added * (fit.noise or 0), np.nan) if fit else None
    largest = noise.max()
    local = largest * (model.coverage(noise / largest) if np.ptp(noise) else 1)
    if fit:
        variance = fit.variance + model.variance * (local - fit.noise) + added * local
        return image, np.where(fit.known, variance, np.nan)
    return image, (model.variance + added) * local


def _noise_before_solving(
    scan: Scan, response: Response, model: Scanned, combined: Combined, spare: int
) -> np.ndarray | None:
    """The variance of the signal from repeats, or from sums if the fit will leave no residual.

    Sums come last because, unlike the signal, they keep a modulator's nonlinearity.
    """
    if combined.repeats and combined.repeats.expected.sum() >= max(spare, combined.signal.size / 10):
        return _per_position(combined.repeats, combined)
    if spare > 0 or combined.sums is None:
        return None
    kernel, _ = shown_kernel(scan, check_weights(scan), response)
    squares, expected = sum_scatter(model, combined.signal, kernel, combined.sums)
    return _per_position(Scatter(squares * combined.taken, expected), combined)


def _per_position(scatter: Scatter, combined: Combined) -> np.ndarray | None:
    """The variance of the mean over repeats, from the scatter of a single frame."""
    variance = signal_variance(scatter, combined.brightness)
    return None if variance is None else variance / combined.taken
