"""From one signal to its image, for the methods and patterns that need no mask."""

import math

import numpy as np

from ...masks.errors import log
from ...masks.scans.response import Response
from ...masks.scans.scan import Scan
from ..linear.model import Model
from ..models.dense import Dense
from ..models.family import Family, Inverse
from ..models.open_edges import OpenEdges
from ..models.walsh import RasterModel
from ..readings.background import Background, separable_background
from ..readings.noise import Scatter, signal_variance
from ..readings.signal import Combined, check_weights, shown_light
from .ghost import differential, ghost
from .table import Tally, check_regularisation
from .total_variation import least_variation

NEARLY_ALL = 0.98
"""Readings that hold this share of a scan's values are solved as the whole scan would be."""


def determines_image(model: Family, measured: np.ndarray) -> bool:
    """Whether the scan determines the image, and nearly enough of it was measured."""
    if isinstance(model, RasterModel):
        return True
    if np.count_nonzero(measured) < NEARLY_ALL * model.cells:
        return False
    rank = model.inverse(measured).rank
    if rank == model.cells or rank < NEARLY_ALL * model.cells:
        return rank == model.cells
    return model.inverse(np.ones_like(measured)).rank == model.cells


class Inverter:
    """Applies one method to one signal after another."""

    def __init__(
        self, scan: Scan, response: Response, model: Model, method: str, regularisation: float
    ) -> None:
        check_regularisation(method, regularisation)
        self._scan, self._response, self._model = scan, response, model
        self._method, self._regularisation = method, float(regularisation)
        self._tally, self._rank = Tally(), math.prod(scan.field)
        self._latest: tuple[Inverse, Background | None] | None = None

    def __call__(self, combined: Combined) -> tuple[np.ndarray, np.ndarray | None]:
        """The image, and the variance of each cell if it can be told."""
        model, signal = self._model, combined.signal
        if not self._tally.add(signal).any():
            return np.full(model.field, np.nan), None
        signal = model.padded(signal) if isinstance(model, OpenEdges) else signal
        measured = np.isfinite(signal)
        signal = np.where(measured, signal, 0)
        if self._method == "exact":
            assert isinstance(model, Family)
            return self._exact(model, signal, measured, combined)
        if self._method == "correlate":
            return model.correlate(signal) / measured.mean(), None
        if self._method == "tv":
            return self._total_variation(signal, measured, combined), None
        return {"ghost": ghost, "differential": differential}[self._method](model, signal, measured), None

    def _background(self, model: Family, measured: np.ndarray) -> Background | None:
        if self._scan.encoding.name != "single":
            return None
        inverse = model.inverse(measured)
        if self._latest is None or self._latest[0] is not inverse:
            spare = np.count_nonzero(measured) > inverse.rank
            found = separable_background(model, inverse.solve, measured, inverse.variance) if spare else None
            self._latest = inverse, found
        return self._latest[1]

    def _fit(
        self, model: Family, signal: np.ndarray, measured: np.ndarray, combined: Combined
    ) -> tuple[np.ndarray, float, np.ndarray | None]:
        """The least-squares image, the background, and the variance of the signal if anything shows it."""
        inverse, background = model.inverse(measured), self._background(model, measured)
        image, level = inverse.solve(signal), 0.0
        misfit = signal - model.forward(image)
        if background:
            level = background.level(misfit)
            image, misfit = image - level * background.image, misfit - level * background.trace
        count = np.count_nonzero(measured)
        spare = count - inverse.rank - bool(background) if inverse.rank == model.cells else 0
        residual = Scatter(measured * misfit**2 * combined.taken, measured * spare / count)
        return image, level, self._noise(combined, residual)

    def _noise(self, combined: Combined, residual: Scatter | None = None) -> np.ndarray | None:
        """From whichever has most to show: the repeats, the misfit or the pair sums."""
        found = [scatter for scatter in (combined.repeats, residual, self._sum_scatter(combined)) if scatter]
        best = max(found, key=lambda scatter: scatter.expected.sum(), default=None)
        variance = None if best is None else signal_variance(best, combined.brightness)
        return None if variance is None else variance / combined.taken

    def _sum_scatter(self, combined: Combined) -> Scatter | None:
        """The steps between neighbouring pair sums, if every pair holds the same light. They ignore drift."""
        scan, (low, high, step) = self._scan, self._scan.basis.alphabet
        if combined.sums is None or scan.mask is not None or scan.encoding.signs != 2:
            return None
        values = np.arange(low, high + 1, max(step, 1) * max(1, (high - low) // max(step, 1) // 256))
        if np.ptp(shown_light(scan, check_weights(scan), self._response)(values)) > 1e-9:
            return None
        steps = np.diff(combined.sums, append=np.nan)
        # Each sum is in two steps, so a step counts for less than an independent value.
        weight = np.isfinite(steps) * 2 / 3
        return Scatter(np.where(weight > 0, steps, 0) ** 2 / 2 * weight * combined.taken, weight)

    def _exact(
        self, model: Family, signal: np.ndarray, measured: np.ndarray, combined: Combined
    ) -> tuple[np.ndarray, np.ndarray | None]:
        image, level, noise = self._fit(model, signal, measured, combined)
        inverse, background = model.inverse(measured), self._background(model, measured)
        if self._regularisation:
            return model.inverse(measured, self._regularisation * model.contrast).solve(signal - level), None
        seen = np.where(model.coverage(measured) > 0, 1, np.nan) if isinstance(model, RasterModel) else 1.0
        biased = inverse.rank < model.cells and not isinstance(model, RasterModel)
        self._rank = min(self._rank, inverse.rank) if biased else self._rank
        if noise is None or biased:
            return image * seen, None
        local = model.coverage(noise) if np.ptp(noise) else noise.max()
        return image * seen, (inverse.variance() + (background.variance if background else 0)) * local * seen

    def _total_variation(self, signal: np.ndarray, measured: np.ndarray, combined: Combined) -> np.ndarray:
        model, level = self._model, 0.0
        if isinstance(model, Family) and np.count_nonzero(measured) > model.cells:
            _, level, noise = self._fit(model, signal, measured, combined)
        else:
            noise = self._noise(combined)
        typical = None if noise is None else float(noise.mean())
        validate = isinstance(model, Dense)
        return least_variation(model, signal - level, measured, self._regularisation, typical, validate)

    def report_missing(self) -> None:
        """Warn, once for all signals so far, of what the image lacks. Refuse if nothing was measured."""
        self._tally.report("")
        if self._rank < (cells := math.prod(self._scan.field)):
            log.warning(
                "The readings hold %s independent values for %s cells, so this is the image of least norm "
                'that fits them. Method "tv" estimates the rest.',
                f"{self._rank:,}",
                f"{cells:,}",
            )
