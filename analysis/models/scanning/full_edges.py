"""Full edges: the whole linear correlation, which has more positions than the field has cells."""

import math
from functools import cached_property, reduce

import numpy as np

from ...linear.arrays import peak_size
from ...linear.fft import Shape, corner, fast_grid, filtered, invert, transform
from ...linear.separable import BandedSolver, axis_solvers, line_variance
from ...linear.solver import Estimate, Operator
from ...linear.variance import cell_variance, stretched
from .scanned import ROUNDING, Scanned, circulant_inverse, spectral_mean

NOISELESS = 1e-6
"""A tilted division magnifies noise, so it is kept only if it spills less than this share of the peak."""
BLIND = 1e-12
"""A frequency with less than this share of C0 is a zero of the spectrum, and is not divided by."""
LEAST_POWER = 1e-14
"""The share of C0 below which the windowed spectrum is rounding error."""
SAMPLE_CELLS = 2**12
"""The size of the field on which the variance of a larger one is probed."""
FLAT = 1.1
"""A spectrum whose power varies by less than this ratio gives every cell the same variance."""


class FullEdges(Scanned):
    """The mask visits every position at which it overlaps the field."""

    def __init__(self, kernel: np.ndarray, positions: Shape, background: float) -> None:
        field = tuple(count - size + 1 for count, size in zip(positions, kernel.shape, strict=True))
        super().__init__(kernel, field, positions, background)
        self.grid = fast_grid(positions)
        self.coupling = background * (2 * kernel.sum() + background * math.prod(positions))

    def with_kernel(self, kernel: np.ndarray, positions: Shape) -> "FullEdges":
        return FullEdges(kernel, positions, 0.0)

    @property
    def band_kernel(self) -> np.ndarray:
        return self.kernel

    def _spectrum_of(self, kernel: np.ndarray) -> np.ndarray:
        return transform(np.flip(kernel), self.grid)

    @cached_property
    def stationary_power(self) -> np.ndarray:
        """The power spectrum at the field's resolution (T. Chan's circulant), which fills in its zeros.

        It is the transform of the kernel's autocorrelation under a triangle as wide as the field.
        """
        grid = fast_grid(tuple(2 * size - 1 for size in self.kernel.shape))
        lags = invert(np.abs(transform(self.kernel, grid)) ** 2 + 0j, grid)
        for axis, (size, cells) in enumerate(zip(self.kernel.shape, self.field, strict=True)):
            reach = min(size, cells)
            lag = np.arange(1 - reach, reach)
            tapered = np.moveaxis(lags, axis, -1)[..., lag] * (1 - np.abs(lag) / cells)
            widened = np.zeros((*tapered.shape[:-1], self.grid[axis]))
            widened[..., lag] = tapered
            lags = np.moveaxis(widened, -1, axis)
        return np.maximum(np.real(transform(lags, self.grid)), LEAST_POWER * self.peak)

    @cached_property
    def _axis_solvers(self) -> list[BandedSolver] | None:
        return axis_solvers(self.kernel, self.field)

    @cached_property
    def _sample(self) -> "FullEdges":
        """The same scan of a field just large enough to show both the borders and the middle."""
        side = round(SAMPLE_CELLS ** (1 / len(self.field)))
        size = np.array(self.kernel.shape)
        field = np.minimum(self.field, np.maximum(side, 2 * size))
        positions = tuple((field + size - 1).tolist())
        return FullEdges(self.kernel, positions, self.background * self.cells / field.prod())

    @cached_property
    def variance(self) -> np.ndarray:
        if self.factors and self._axis_solvers:
            return reduce(np.multiply.outer, map(line_variance, self.factors, self.field))
        sample = self._sample
        if self.power.max() < FLAT * self.power.min():
            return np.broadcast_to(sample._stationary_variance, self.field)
        sampled = cell_variance(sample, lambda: sample.noise_response)
        growth = self._stationary_variance / sample._stationary_variance
        return growth * stretched(sampled, self.field)

    @property
    def _stationary_variance(self) -> float:
        return spectral_mean(1 / self.stationary_power, self.grid)

    @cached_property
    def misfit_share(self) -> np.ndarray:
        return stretched(self._sample.noise_response.residual, self.positions)

    def normal(self, image: np.ndarray) -> np.ndarray:
        return filtered(image, self.power, self.grid, self.field) + self.coupling * image.sum()

    def estimate(self, signal: np.ndarray, ridge: float) -> Estimate:
        if not self.background:
            return self._deconvolve(signal, ridge)
        total = self._total(signal)
        image, exact, _ = self._deconvolve(signal - self.background * total, ridge)
        consistent = abs(image.mean() - total / image.size) <= ROUNDING * peak_size(image)
        return Estimate(image, bool(exact and consistent and total))

    def _deconvolve(self, signal: np.ndarray, ridge: float) -> Estimate:
        """Undo the kernel alone: axis by axis if it is an outer product, and otherwise by its spectrum."""
        if not ridge and self._axis_solvers:
            for solver in reversed(self._axis_solvers):
                signal = solver.solve(signal)
            return Estimate(signal, True)
        power = self.power + ridge if ridge else self.power
        least = float(power.min())
        is_blind = least < BLIND * self.peak
        if is_blind and not ridge:
            image, spill = self._divide_tilted(signal)
            if spill <= NOISELESS * peak_size(image):
                return Estimate(image, spill <= ROUNDING * peak_size(image))
        if is_blind:
            power = np.where(power < BLIND * self.peak, np.inf, power)
        image, spill = self._divide(signal, self._spectrum, power)
        if ridge or is_blind:
            return Estimate(image, False)
        return Estimate(image, spill <= ROUNDING * peak_size(image), _cropping_excess(least, power.max()))

    def _divide(
        self, signal: np.ndarray, spectrum: np.ndarray, power: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """X = K* Y / power, and the largest value that it spills outside the field.

        A quotient that is zero outside the field explains the whole signal, so nothing fits better.
        """
        quotient = transform(signal, self.grid)
        quotient *= spectrum.conj()
        quotient *= 1 / power
        padded = invert(quotient, self.grid)
        image = padded[corner(self.field)].copy()
        padded[corner(self.field)] = 0
        return image, peak_size(padded)

    def _divide_tilted(self, signal: np.ndarray) -> tuple[np.ndarray, float]:
        """Divide under an exponential ramp, which commutes with convolution and moves the zeros."""
        # Rates in no rational ratio, so that the ramps cannot cancel along a diagonal.
        rates = np.sqrt(2 + np.arange(signal.ndim))
        ramps = [
            np.exp(-rate * np.arange(size) / size) for rate, size in zip(rates, signal.shape, strict=True)
        ]
        tilt = reduce(np.multiply.outer, ramps)
        spectrum = transform(np.flip(self.kernel) * tilt[corner(self.kernel.shape)], self.grid)
        power = np.abs(spectrum) ** 2
        if power.min() < ROUNDING**2 * self.peak:
            return np.zeros(self.field), math.inf
        image, spill = self._divide(signal * tilt, spectrum, power)
        return image / tilt[corner(self.field)], spill

    def preconditioner(self, ridge: float) -> Operator:
        return circulant_inverse(self.stationary_power + ridge, self.coupling, self.grid, self.field)

    @property
    def slack(self) -> float:
        least = float((self.power / self.stationary_power).min())
        if least <= 0 or self.coupling < 0:
            return math.inf
        return 1 / min(least, 1)


def _cropping_excess(least: float, most: float) -> float:
    """The most by which a division's misfit exceeds the least, for a power spectrum P within these limits.

    Cropping the quotient's spill s leaves the misfit s'Ps. The spill and the field share no cell, so by
    Wielandt's inequality no change of the image removes more than ((most - least) / (most + least))^2 of it.
    """
    return (most - least) ** 2 / (4 * most * least)
