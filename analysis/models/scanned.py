"""The linear models of one mask moved over the field."""

import math
from functools import cached_property, reduce

import numpy as np

from ...masks.errors import InputError
from ..linear.fft import Shape, corner, fast_grid, filtered, invert, transform
from ..linear.model import Estimate, Model, Operator
from ..linear.separable import BandedSolver, axis_solvers, factors, line_variance
from ..linear.variance import cell_variance, stretched

ROUNDING = 1e-10
"""A direct step counts as exact if what it leaves unexplained is under this share of the image's peak."""
NOISELESS = 1e-6
SAMPLE_CELLS = 2**12
FLAT = 1.1


class Scanned(Model):
    """The image correlated with `kernel`, plus `background` times the image's total at every position."""

    def __init__(self, kernel: np.ndarray, field: Shape, positions: Shape, background: float) -> None:
        self.kernel, self.field, self.positions, self.background = kernel, field, positions, background
        self.peak = float(np.square(kernel).sum())
        self._grid = positions

    @cached_property
    def factors(self) -> list[np.ndarray] | None:
        """The sequence along each axis, if the whole map is an outer product."""
        return None if self.background else factors(self.kernel)

    @cached_property
    def contrast(self) -> float:
        return self.peak

    def with_kernel(self, kernel: np.ndarray, positions: Shape) -> "Scanned":
        """A model with the same edges and no background."""
        return (WrappedEdges if isinstance(self, WrappedEdges) else FullEdges)(kernel, positions, 0.0)

    def _spectrum_of(self, kernel: np.ndarray) -> np.ndarray:
        return transform(kernel, self._grid).conj()

    @cached_property
    def _spectrum(self) -> np.ndarray:
        return self._spectrum_of(self.kernel)

    def forward(self, image: np.ndarray) -> np.ndarray:
        return filtered(image, self._spectrum, self._grid, self.positions) + self.background * image.sum()

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        return self._spread(signal, self._spectrum) + self.background * signal.sum()

    def _spread(self, signal: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        return filtered(signal, spectrum.conj(), self._grid, self.field)

    def gathered(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each cell, the sum over positions of `values`, with `weights` in place of the kernel."""
        return self._spread(values.astype(float), self._spectrum_of(weights))

    def within(self, cells: np.ndarray) -> np.ndarray:
        """The positions at which the mask covers none but these cells."""
        footprint = self._spectrum_of(np.ones(self.kernel.shape))
        return filtered(1.0 - cells, footprint, self._grid, self.positions) < 0.5

    def coverage(self, measured: np.ndarray) -> np.ndarray:
        share = self.gathered(measured, self.kernel**2 / self.peak)
        return np.where(share > 1e-13, share, 0.0)

    @property
    def crest(self) -> float:
        return float(np.abs(self._spectrum).max() ** 2 / self.peak)

    def _total(self, signal: np.ndarray) -> float:
        """The sum of the image. Every cell meets the whole kernel, so the sum of the signal gives it."""
        gain = self.kernel.sum() + self.background * signal.size
        return float(signal.sum() / gain) if abs(gain) > ROUNDING * math.sqrt(self.peak) else 0.0

    def correlate(self, signal: np.ndarray) -> np.ndarray:
        if self.background:
            signal = signal - self.background * self._total(signal)
        return self._spread(signal, self._spectrum) / self.peak


class WrappedEdges(Scanned):
    """Position (i, j) has the mask's top left at cell (i, j), and the mask wraps round the field."""

    wraps = True

    def __init__(self, kernel: np.ndarray, positions: Shape, background: float) -> None:
        super().__init__(kernel, positions, positions, background)

    @cached_property
    def _response(self) -> np.ndarray:
        response = self._spectrum.copy()
        response.flat[0] += self.background * math.prod(self.field)
        return response

    @cached_property
    def variance(self) -> np.ndarray:
        power = np.maximum(np.abs(self._response) ** 2, ROUNDING**2 * self.peak)
        return np.broadcast_to(_spectral_mean(1 / power, self._grid), self.field)

    def estimate(self, signal: np.ndarray, ridge: float) -> Estimate:
        magnitude = np.abs(self._response)
        blind = magnitude <= ROUNDING * math.sqrt(self.peak)
        if blind.any() and not ridge:
            raise InputError(
                f'with edges = "wrap", this mask\'s spectrum has zeros on a field of {self.field} cells, so '
                "the signal does not determine the image.\n"
                'Set regularisation (try 1e-6), or scan with another mask or with edges = "full".'
            )
        inverse = np.where(blind, 0, self._response.conj()) / (magnitude**2 + ridge)
        return Estimate(filtered(signal, inverse, self._grid, self.field), True)

    def preconditioner(self, ridge: float) -> Operator:
        inverse = 1 / (np.abs(self._response) ** 2 + ridge)
        return lambda image: filtered(image, inverse, self._grid, self.field)


class FullEdges(Scanned):
    """The mask visits every position at which it overlaps the field."""

    def __init__(self, kernel: np.ndarray, positions: Shape, background: float) -> None:
        field = tuple(count - size + 1 for count, size in zip(positions, kernel.shape, strict=True))
        super().__init__(kernel, field, positions, background)
        self._grid = fast_grid(positions)
        # The background adds this multiple of the image's total to every cell of `normal`.
        self._coupling = background * (2 * kernel.sum() + background * math.prod(positions))

    @property
    def band_kernel(self) -> np.ndarray:
        return self.kernel

    def _spectrum_of(self, kernel: np.ndarray) -> np.ndarray:
        return transform(np.flip(kernel), self._grid)

    @cached_property
    def _power(self) -> np.ndarray:
        return np.abs(self._spectrum) ** 2

    @cached_property
    def _axis_solvers(self) -> list[BandedSolver] | None:
        return axis_solvers(self.kernel, self.field)

    @cached_property
    def _sample(self) -> "FullEdges":
        """The same scan of a field just large enough to show both the borders and the middle."""
        side = round(SAMPLE_CELLS ** (1 / len(self.field)))
        size = np.array(self.kernel.shape)
        field = np.minimum(self.field, np.maximum(side, 2 * size))
        background = self.background * math.prod(self.field) / field.prod()
        return FullEdges(self.kernel, tuple((field + size - 1).tolist()), background)

    @cached_property
    def variance(self) -> np.ndarray:
        if self.factors and self._axis_solvers:
            return reduce(np.multiply.outer, map(line_variance, self.factors, self.field))
        if self._power.max() < FLAT * self._power.min():
            return np.broadcast_to(self._stationary_variance, self.field)
        growth = self._stationary_variance / self._sample._stationary_variance
        return growth * stretched(cell_variance(self._sample), self.field)

    @property
    def _stationary_variance(self) -> float:
        return _spectral_mean(1 / self._windowed_power, self._grid)

    @cached_property
    def misfit_share(self) -> np.ndarray:
        return stretched(self._sample.response.residual, self.positions)

    def normal(self, image: np.ndarray) -> np.ndarray:
        return filtered(image, self._power, self._grid, self.field) + self._coupling * image.sum()

    def estimate(self, signal: np.ndarray, ridge: float) -> Estimate:
        if not self.background:
            return self._deconvolve(signal, ridge)
        total = self._total(signal)
        image, exact = self._deconvolve(signal - self.background * total, ridge)
        consistent = abs(image.mean() - total / image.size) <= ROUNDING * _largest(image)
        return Estimate(image, bool(exact and consistent and total))

    def _deconvolve(self, signal: np.ndarray, ridge: float) -> Estimate:
        if not ridge and self._axis_solvers:
            for solver in reversed(self._axis_solvers):
                signal = solver.solve(signal)
            return Estimate(signal, True)
        power = self._power + ridge if ridge else self._power
        blind = power < 1e-12 * self.peak
        if blind.any() and not ridge:
            image, spill = self._divide_tilted(signal)
            if spill <= NOISELESS * _largest(image):
                return Estimate(image, spill <= ROUNDING * _largest(image))
        image, spill = self._divide(signal, self._spectrum, np.where(blind, np.inf, power))
        return Estimate(image, not (ridge or blind.any()) and spill <= ROUNDING * _largest(image))

    def _divide(
        self, signal: np.ndarray, spectrum: np.ndarray, power: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The quotient of the spectra, and its largest value outside the field.

        A quotient that is zero outside the field explains the whole signal, so nothing fits better.
        """
        quotient = transform(signal, self._grid)
        quotient *= spectrum.conj()
        quotient *= 1 / power
        padded = invert(quotient, self._grid)
        image = padded[corner(self.field)].copy()
        padded[corner(self.field)] = 0
        return image, _largest(padded)

    def _divide_tilted(self, signal: np.ndarray) -> tuple[np.ndarray, float]:
        """Divide under an exponential ramp, which commutes with convolution and moves the zeros."""
        rates = np.sqrt(2 + np.arange(signal.ndim))
        ramps = [
            np.exp(-rate * np.arange(size) / size) for rate, size in zip(rates, signal.shape, strict=True)
        ]
        tilt = reduce(np.multiply.outer, ramps)
        spectrum = transform(np.flip(self.kernel) * tilt[corner(self.kernel.shape)], self._grid)
        power = np.abs(spectrum) ** 2
        if power.min() < ROUNDING**2 * self.peak:
            return np.zeros(self.field), math.inf
        image, spill = self._divide(signal * tilt, spectrum, power)
        return image / tilt[corner(self.field)], spill

    def preconditioner(self, ridge: float) -> Operator:
        inverse = 1 / (self._windowed_power + ridge)

        def circulant(image: np.ndarray) -> np.ndarray:
            return filtered(image, inverse, self._grid, self.field)

        if self._coupling <= 0:
            return circulant
        uniform = circulant(np.ones(self.field))
        uniform /= 1 / self._coupling + uniform.sum()

        def with_background(image: np.ndarray) -> np.ndarray:
            """The Sherman-Morrison formula."""
            result = circulant(image)
            return result - uniform * result.sum()

        return with_background

    @property
    def slack(self) -> float:
        least = float((self._power / self._windowed_power).min())
        return 1 / min(least, 1) if least > 0 and self._coupling >= 0 else math.inf

    @cached_property
    def _windowed_power(self) -> np.ndarray:
        """The power spectrum at the field's resolution (T. Chan's circulant), which fills in its zeros."""
        grid = fast_grid(tuple(2 * size - 1 for size in self.kernel.shape))
        values = invert(np.abs(transform(self.kernel, grid)) ** 2 + 0j, grid)
        for axis, (size, cells) in enumerate(zip(self.kernel.shape, self.field, strict=True)):
            lag = np.arange(1 - min(size, cells), min(size, cells))
            kept = np.moveaxis(values, axis, -1)[..., lag] * (1 - np.abs(lag) / cells)
            values = np.zeros((*kept.shape[:-1], self._grid[axis]))
            values[..., lag] = kept
            values = np.moveaxis(values, -1, axis)
        return np.maximum(np.real(transform(values, self._grid)), 1e-14 * self.peak)


def _spectral_mean(half: np.ndarray, grid: Shape) -> float:
    """The mean over all frequencies of an even function that is given on the half spectrum."""
    return float(half.sum() + half[..., 1 : (grid[-1] + 1) // 2].sum()) / math.prod(grid)


def _largest(array: np.ndarray) -> float:
    return float(max(array.max(), -array.min()))
