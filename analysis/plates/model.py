"""The model of a scan with a real plate. The same tiles on a perfect grid precondition its solve."""

import functools
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...masks.errors import log
from ..gaps.simulation import spared_cells
from ..linear.fft import Shape, fast_grid, filtered, invert, power_of, transform
from ..linear.model import Fit, Inverse, Model
from ..linear.smoothness import roughness
from ..linear.solver import Estimate, Operator, descend, dot, multiple
from .optics import Optics, folded

SMOOTHING = 1e-3
"""The penalty on steps, as a share of C0, where the readings leave cells open. It moves a cell that they
settle by about this share of a step. With less, the solve is slow."""
SLOPE_RIDGE = 1e-2
"""The penalty on the slopes within cells, as a share of C0. On two photographs, a third of it gained under
5% and took half as long again."""
SLOPE_GAIN = 2e-2
"""Roughly the share of C0 with which a slope enters a swept signal. It bears on the speed alone."""
TOLERANCE = 1e-4
"""Of such a solve. It leaves less error than the penalty does."""
ROUGH = 1e-2
"""The tolerance of a solve that only shows the size of an error."""
MOST_PROBES = 4
"""Each source of error is simulated up to this many times."""
MOST_STEPS = 1000
LEAST_POWER = 1e-6
"""As a share of C0. The preconditioner must not trust a zero of the spectrum, which a real scan fills in."""
SLACK = 10.0
"""Allows for a real scan having a tenth of the perfect grid's gain at some frequency. A choice."""
UNSEEN = 1e-12
"""A coverage below this is the rounding error of the FFT."""


class PlateModel(Model):
    """The sum, over one mask's exposures, of `weights` times the reading, averaged over the repeats.

    `samplers` place each tile, as `Optics.sampler` makes them. `cells` (tile, rows, cols) is the light of the
    tiles in whole cells, and `corners` (position, 2) says roughly where on the canvas those begin.
    `interior` indexes the cells that come back, unless the canvas holds all the light. `slopes` are those of
    `Canvas.slopes` along some axes. `tick` is called for every pass over the readings.
    """

    scanned = True
    tolerance = TOLERANCE
    """Of the solve for the image of a complete scan, if the readings leave cells open."""
    rough = ROUGH
    probes = MOST_PROBES

    def __init__(
        self,
        optics: Optics,
        samplers: list,
        weights: np.ndarray,
        positions: Shape,
        cells: np.ndarray,
        corners: np.ndarray,
        interior: tuple[slice, ...] | None,
        slopes: np.ndarray,
        tick: Callable[[], None],
    ) -> None:
        self.optics = optics
        self.samplers = samplers
        self.weights = weights
        self.positions = positions
        self.field = optics.canvas.shape
        self.wraps = optics.canvas.wraps
        self.background = float(weights @ optics.surround[: len(weights)])
        self._kernels = np.tensordot(weights, cells.reshape(-1, len(weights), *cells.shape[1:]), (0, 1))
        self.peak = float(np.square(self._kernels).sum())
        self._grid = self.field
        if not self.wraps:
            self._grid = fast_grid(tuple((self.field + 2 * np.array(cells.shape[1:])).tolist()))
        self._corners = np.ravel_multi_index(tuple(corners.T), self._grid, mode="wrap")
        self._slopes = slopes
        self._tick = tick
        if interior:
            self.enclosed = False
            self.interior = interior

    def forward(self, image: np.ndarray) -> np.ndarray:
        return self.read(self.optics.canvas.spread(image))

    def read(self, fine: np.ndarray, single: bool = False) -> np.ndarray:
        """The signal of an object that is given on the fine grid, in `single` precision if that is enough."""
        return self.optics.read(fine, self.samplers, self.weights, single).reshape(self.positions)

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        return self.optics.canvas.gather(self.project(signal))

    def project(self, signal: np.ndarray, single: bool = False) -> np.ndarray:
        """The transpose of `read`."""
        self._tick()
        by_mask = signal.reshape(-1, len(self._kernels))
        return self.optics.project(by_mask, self.samplers, self.weights, single)

    def is_smoothed(self, measured: np.ndarray) -> bool:
        """Whether these readings leave something of the image open."""
        return self._always_smoothed or not measured.all()

    @property
    def _always_smoothed(self) -> bool:
        """Whether even a complete scan does. A blur can wipe out its finest detail."""
        return bool(len(self._slopes)) or not self.enclosed

    def _inverse(self, measured: np.ndarray, ridge: float) -> Inverse | None:
        inverse = super()._inverse(measured, ridge)
        if inverse is None or not self.is_smoothed(measured):
            return inverse
        # The model keeps this. A strong reference back would hold its large arrays until the next collection.
        model = weakref.proxy(self)
        return replace(inverse, solve=lambda signal: model.smoothest(signal, measured, ridge, TOLERANCE))

    def _spectrum(self, kernel: np.ndarray) -> np.ndarray:
        return transform(folded(kernel, self._grid), self._grid)

    def coverage(self, measured: np.ndarray) -> np.ndarray:
        share = np.zeros(self.field)
        for kernel, values in zip(self._kernels, measured.reshape(-1, len(self._kernels)).T, strict=True):
            placed = np.bincount(self._corners, values, self._grid[0] * self._grid[1]).reshape(self._grid)
            share += filtered(placed, self._spectrum(kernel**2 / self.peak), self._grid, self.field)
        return np.where(share > UNSEEN, share, 0.0)

    @cached_property
    def contrast(self) -> float:
        return self.peak

    @cached_property
    def _power(self) -> np.ndarray:
        """The kernels' power spectrum, at the field's resolution unless it wraps (T. Chan's circulant)."""
        power = np.sum([power_of(self._spectrum(kernel)) for kernel in self._kernels], axis=0)
        if not self.wraps:
            lags = [np.abs(np.fft.fftfreq(size, 1 / size)) for size in self._grid]
            triangles = [(1 - lag / size).clip(0) for lag, size in zip(lags, self.field, strict=True)]
            tapered = invert(power + 0j, self._grid) * functools.reduce(np.multiply.outer, triangles)
            power = np.real(transform(tapered, self._grid))
        return np.maximum(power, LEAST_POWER * self.peak)

    @property
    def crest(self) -> float:
        return float(self._power.max() / self.peak)

    @property
    def slack(self) -> float:
        return SLACK

    def preconditioner(self, ridge: float) -> Operator:
        inverse = 1 / (self._power + ridge)
        return lambda image: filtered(image, inverse, self._grid, self.field)

    def estimate(self, signal: np.ndarray, ridge: float) -> Estimate:
        """One preconditioned step, of the length that fits best."""
        image = self.preconditioner(ridge)(self.adjoint(signal))
        fitted = self.forward(image)
        return Estimate(image * multiple(fitted, signal), False)

    def correlate(self, signal: np.ndarray) -> np.ndarray:
        if self.background:
            # The pedestal holds the object's total, which the sum of the signal gives.
            total = signal.sum() / (self.totals.sum() / self.cells)
            signal = signal - self.background * total
            return (self.adjoint(signal) - self.background * signal.sum()) / self.peak
        return super().correlate(signal)

    def smoothest(
        self, signal: np.ndarray, measured: np.ndarray, ridge: float = 0.0, tolerance: float = ROUGH
    ) -> np.ndarray:
        """The x that minimises |M (Ax + Bz - signal)|^2 + ridge |x|^2 + s |Dx|^2 + r |z|^2.

        M marks `measured`. D takes the steps between cells, and s is 0 unless the image `is_smoothed`.
        z is each cell's slope along some axes, and B gives its signal. Rows and tiles that lie differently
        on the grid see that slope differently, and without z it would end up in x.
        """
        smoothing = SMOOTHING * self.peak * self.is_smoothed(measured)
        everywhere = np.ones(self.field, bool)
        canvas = self.optics.canvas
        is_rough = tolerance >= ROUGH
        precondition_image = self.preconditioner(ridge + smoothing)

        # The unknowns are layers: first x, and then z for each axis that has slopes.
        def adjoint(values: np.ndarray) -> np.ndarray:
            return canvas.gather_layers(self.project(values, is_rough), self._slopes)

        def normal(layers: np.ndarray) -> np.ndarray:
            result = adjoint(measured * self.read(canvas.spread_layers(layers, self._slopes), is_rough))
            result[0] += ridge * layers[0] + smoothing * roughness(layers[0], everywhere)
            result[1:] += SLOPE_RIDGE * self.peak * layers[1:]
            return result

        def precondition(layers: np.ndarray) -> np.ndarray:
            result = layers / ((SLOPE_RIDGE + SLOPE_GAIN) * self.peak)
            result[0] = precondition_image(layers[0])
            return result

        # A mask can be nearly blind to the level, so the search starts from a flat image.
        flat = measured * self.totals
        level = dot(flat, signal) / (dot(flat, flat) + SMOOTHING * self.peak * flat.size)
        gradient = adjoint(measured * signal - level * flat)
        gradient[0] -= ridge * level
        layers = np.zeros(gradient.shape)
        layers[0] = level
        goal = tolerance**2 * dot(gradient, precondition(gradient))
        image = descend(normal, precondition, layers, gradient, goal, most=MOST_STEPS)[0]
        if dot(gradient, precondition(gradient)) > goal > 0 and not is_rough:
            log.warning(
                "The solve with measured tiles or positions did not converge in %s steps, so the image is "
                'approximate. Give a regularisation, or use method "tv".',
                MOST_STEPS,
            )
        return image

    @cached_property
    def variance(self) -> np.ndarray:
        if not self._always_smoothed:
            return super().variance
        return np.broadcast_to(np.mean(1 / (self._power + SMOOTHING * self.peak)), self.field)

    def fit_gaps(
        self, signal: np.ndarray, measured: np.ndarray, noise: float | None, ridge: float
    ) -> Fit | None:
        """The `smoothest` image, if even a complete scan would be smoothed. Otherwise None."""
        if not self._always_smoothed:
            return None
        image = self.smoothest(signal, measured, ridge, self.tolerance if measured.all() else TOLERANCE)
        known = spared_cells(self, self.smoothest, signal, image, measured, noise)
        return Fit(image, np.full(self.field, np.nan), known, None)


class OpenPlateModel(PlateModel):
    """Light also comes from cells that the readings do not settle, and the smoothest of those is taken."""

    def _inverse(self, measured: np.ndarray, ridge: float) -> None:
        return None

    @cached_property
    def misfit_share(self) -> np.ndarray:
        return np.ones(self.positions)

    def within(self, cells: np.ndarray) -> np.ndarray:
        return np.full(self.positions, cells[self.interior].all())


class ComplementaryPlateModel(OpenPlateModel):
    """With a Golay pair, the cells round the field take most of the steps, and hardly touch the field.

    So its solves stop sooner. In trials the image's error had settled by this tolerance, in a quarter of
    the steps.
    """

    tolerance = 1e-3
    rough = 3e-2
    probes = 2
