"""The check of one view of a scanned mask against another, which needs no solve."""

import math
from functools import cached_property

import numpy as np

from ...linear.fft import Shape, corner, fast_grid, filtered, invert, power_of, transform
from ...linear.solver import Operator, descend, dot
from .check import Check

BLIND = 1e-12
"""As a share of the mean power. It keeps a frequency that neither kernel passes from dividing by zero."""
SEEN = 100.0
"""A frequency with less than this multiple of `BLIND` leaves a hole in the residual's spectrum."""
SOFTENING = 0.01
"""A window fills in the zeros of the spectrum, so its preconditioner adds this share of the median."""
WINDOW_TOLERANCE = 1e-4
MOST_WINDOW_STEPS = 40
"""The solve for a partial window only whitens the noise. Ideal readings give zero at every step."""
ABSORBED = 1e-9
"""A constant that leaves less than this share of itself in the residual needs no fitting."""


class CrossCheck(Check):
    """The signal D and the sums S of a scanned mask are the same object through two kernels, H and B.

    So B * D - H * S = 0, whatever the object. With C that map, the residual is C' (C C')^-1 C (D, S).
    Only the *window* counts: the places at which C needs no reading that is missing. `bounded` says that no
    light comes from beyond the scanned positions, so that the readings there are known to be zero.
    A constant in any view of `floating`, such as a dark level, is fitted too.
    """

    def __init__(
        self,
        weights: np.ndarray,
        kernels: list[np.ndarray],
        good: np.ndarray,
        floating: list[int],
        wraps: bool,
        bounded: bool,
    ) -> None:
        self.weights = weights
        self.good = good
        self._kernels = kernels
        self._floating = floating
        self._wraps = wraps
        self._grid = good.shape if wraps else fast_grid(good.shape)
        signal_kernel, sum_kernel = kernels
        self._filters = [transform(np.flip(kernel), self._grid) for kernel in (sum_kernel, -signal_kernel)]
        powers = [power_of(spectrum) for spectrum in self._filters]
        self._power = powers[0] + powers[1]
        blind = BLIND * self._power.mean()
        sees_all = self._power.min() > SEEN * blind
        self._power += blind
        self._inverse_power = 1 / self._power
        self.share = dot(powers[1], self._inverse_power) / self._power.size
        self._whole = bool(good.all()) and (wraps or bounded)
        self.white = bool(self._whole and sees_all)
        self.spare = good.size
        if not self._whole:
            self.window = self._usable(kernels[0].shape, wraps or bounded)
            self.spare = min(int(self.window.sum()), int(good.sum()))

    def unbounded(self) -> "CrossCheck":
        return CrossCheck(self.weights, self._kernels, self.good, self._floating, self._wraps, bounded=False)

    def _usable(self, size: Shape, closed: bool) -> np.ndarray:
        footprint = transform(np.ones(size), self._grid)
        window = filtered(1.0 - self.good, footprint, self._grid, self._grid) < 0.5
        if not closed:
            inside = np.zeros(self._grid, bool)
            inside[tuple(slice(n - 1, count) for n, count in zip(size, self.good.shape, strict=True))] = True
            window &= inside
        return window

    def _mismatch(self, views: np.ndarray) -> np.ndarray:
        """The spectrum of C times the views."""
        signal, sums = (transform(view, self._grid) for view in views)
        signal *= self._filters[0]
        sums *= self._filters[1]
        signal += sums
        return signal

    def _multipliers(self, mismatch: np.ndarray) -> np.ndarray:
        """The spectrum of (C C')^-1 times a mismatch, within the window."""
        grid = self._grid
        if self._whole:
            return mismatch * self._inverse_power

        def through(spectrum: np.ndarray) -> Operator:
            return lambda values: self.window * filtered(values, spectrum, grid, grid)

        precondition = through(1 / (self._power + SOFTENING * np.median(self._power)))
        wanted = self.window * invert(mismatch.copy(), grid)
        goal = WINDOW_TOLERANCE * dot(wanted, precondition(wanted))
        found = descend(
            through(self._power), precondition, np.zeros(grid), wanted, goal, most=MOST_WINDOW_STEPS
        )
        return transform(found, grid)

    def _spectrum_of_ones(self) -> np.ndarray:
        if not self.good.all():
            return transform(self.good * 1.0, self._grid)
        rows, cols = self.good.shape
        return np.outer(np.fft.fft(np.ones(rows), self._grid[0]), np.fft.rfft(np.ones(cols), self._grid[1]))

    @cached_property
    def _constants(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The mismatch of each floating constant, and the multipliers that measure its size in another."""
        found = []
        for view in self._floating:
            mismatch = _less(self._spectrum_of_ones() * self._filters[view], found, self._grid)
            multipliers = self._multipliers(mismatch)
            size = _inner(multipliers, mismatch, self._grid)
            if size > ABSORBED * self.good.size:
                multipliers *= 1 / size
                found.append((mismatch, multipliers))
        return found

    def __call__(self, exposures: np.ndarray) -> np.ndarray:
        # Constants go before the whitening, since that is inexact and they can be far larger than the noise.
        mismatch = _less(self._mismatch(self.views(exposures)), self._constants, self._grid)
        multipliers = self._multipliers(mismatch)
        inside = corner(self.good.shape)
        residual = np.empty((len(self._filters), *self.good.shape))
        for view, spectrum in enumerate(self._filters):
            product = spectrum.conj()
            product *= multipliers
            residual[view] = invert(product, self._grid)[inside]
        return residual


def _inner(first: np.ndarray, second: np.ndarray, grid: Shape) -> float:
    """The sum of the products of two real arrays, from their half spectra."""
    whole = 2 * dot(first.view(float), second.view(float))
    # These columns have no mirror image.
    columns = [0] if grid[-1] % 2 else [0, -1]
    for column in columns:
        whole -= np.vdot(first[:, column], second[:, column]).real
    return float(whole) / math.prod(grid)


def _less(mismatch: np.ndarray, constants: list[tuple[np.ndarray, np.ndarray]], grid: Shape) -> np.ndarray:
    """The mismatch without these constants. It is overwritten."""
    for constant, multipliers in constants:
        mismatch -= constant * _inner(multipliers, mismatch, grid)
    return mismatch
