"""What the models of one mask moved over the field share."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from ...linear.fft import Shape, filtered, transform
from ...linear.model import Model
from ...linear.separable import factors
from ...linear.solver import Operator

ROUNDING = 1e-10
"""A direct step counts as exact if what it leaves unexplained is under this share of the image's peak."""
UNSEEN = 1e-13
"""A coverage below this is the rounding error of the FFT."""


class Scanned(Model):
    """The image correlated with `kernel`, plus `background` times the image's total at every position."""

    scanned = True
    coupling = 0.0
    """The multiple of the image's total that the background adds to `normal`, beyond `stationary_power`."""

    def __init__(self, kernel: np.ndarray, field: Shape, positions: Shape, background: float) -> None:
        self.kernel = kernel
        self.field = field
        self.positions = positions
        self.background = background
        self.peak = float(np.square(kernel).sum())
        self.grid = positions

    @cached_property
    def factors(self) -> list[np.ndarray] | None:
        if self.background:
            return None
        return factors(self.kernel)

    @cached_property
    def contrast(self) -> float:
        return self.peak

    def _spectrum_of(self, kernel: np.ndarray) -> np.ndarray:
        """The filter that correlates an image with `kernel`."""
        return transform(kernel, self.grid).conj()

    @cached_property
    def _spectrum(self) -> np.ndarray:
        return self._spectrum_of(self.kernel)

    @cached_property
    def power(self) -> np.ndarray:
        """The half power spectrum of the kernel, on `grid`."""
        return np.abs(self._spectrum) ** 2

    @cached_property
    @abstractmethod
    def stationary_power(self) -> np.ndarray:
        """That of the circulant which is nearest to `normal`."""

    def spread(self, signal: np.ndarray) -> np.ndarray:
        """`adjoint` without the background."""
        return self._spread(signal, self._spectrum)

    def forward(self, image: np.ndarray) -> np.ndarray:
        correlation = filtered(image, self._spectrum, self.grid, self.positions)
        if self.background:
            correlation += self.background * image.sum()
        return correlation

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        return self.spread(signal) + self.background * signal.sum()

    def _spread(self, signal: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        return filtered(signal, spectrum.conj(), self.grid, self.field)

    def gathered(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._spread(values.astype(float), self._spectrum_of(weights))

    def within(self, cells: np.ndarray) -> np.ndarray:
        footprint = self._spectrum_of(np.ones(self.kernel.shape))
        others_covered = filtered(1.0 - cells, footprint, self.grid, self.positions)
        return others_covered < 0.5

    def coverage(self, measured: np.ndarray) -> np.ndarray:
        share = self.gathered(measured, self.kernel**2 / self.peak)
        return np.where(share > UNSEEN, share, 0.0)

    @property
    def crest(self) -> float:
        return float(np.abs(self._spectrum).max() ** 2 / self.peak)

    def _total(self, signal: np.ndarray) -> float:
        """The sum of the image. Every cell meets the whole kernel, so the sum of the signal gives it."""
        gain = self.kernel.sum() + self.background * signal.size
        if abs(gain) <= ROUNDING * math.sqrt(self.peak):
            return 0.0
        return float(signal.sum() / gain)

    def correlate(self, signal: np.ndarray) -> np.ndarray:
        if self.background:
            signal = signal - self.background * self._total(signal)
        return self.spread(signal) / self.peak


def circulant_inverse(power: np.ndarray, coupling: float, grid: Shape, field: Shape) -> Operator:
    """The inverse of a circulant with this spectrum, plus `coupling` times the image's total."""
    inverse = 1 / power

    def circulant(image: np.ndarray) -> np.ndarray:
        return filtered(image, inverse, grid, field)

    if coupling <= 0:
        return circulant
    uniform = circulant(np.ones(field))
    uniform /= 1 / coupling + uniform.sum()

    def with_background(image: np.ndarray) -> np.ndarray:
        """The background adds a matrix of rank one, which the Sherman-Morrison formula inverts."""
        result = circulant(image)
        return result - uniform * result.sum()

    return with_background


def spectral_mean(half: np.ndarray, grid: Shape) -> float:
    """The mean over all frequencies of an even function that is given on the half spectrum."""
    mirrored = half[..., 1 : (grid[-1] + 1) // 2]
    return float(half.sum() + mirrored.sum()) / math.prod(grid)
