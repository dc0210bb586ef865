"""One signal to be solved. Its gaps, background and noise are handled here, once for every method."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...masks.patterns.encoding import Encoding
from ..gaps.direct import fill_few, fill_rows
from ..gaps.iterative import iterate
from ..linear.background import Background
from ..linear.model import NEARLY_ALL, Fit, Inverse, Model
from ..readings.noise import Scatter, signal_variance
from ..readings.signal import Combined

FEWEST_REPEATED = 0.1
"""Repeats of a smaller share of the positions are no fair sample of the noise of a fit across gaps."""
SAME_NOISE = 1.5
"""Two estimates of one variance can differ by this ratio. A fit across gaps then keeps its own."""
LEAST_ABSORBED = 0.1
"""Where a fit across gaps leaves less of a constant than this, dividing by that share would only be noise."""


class LeastSquares(NamedTuple):
    """An image that is finite everywhere, with the constant `level` that was fitted along with it.

    `background` is the response to that constant, and `gaps` the fit if there was no linear solver.
    """

    image: np.ndarray
    level: float
    background: Background | None
    gaps: Fit | None


class Problem:
    """A signal, and all that a method may want to know of it. Nothing is worked out until it is asked for.

    `signal` has the shape of the model's positions, and is zero where it is not `measured`. `combined` holds
    the readings behind it, and `sums()` the scatter of their sums. `model_of(weights)` is the model of any
    other weighted sum of the `encoding`'s exposures. A bare signal has none of these.
    """

    def __init__(
        self,
        model: Model,
        signal: np.ndarray,
        combined: Combined | None = None,
        sums: Callable[[], Scatter | None] = lambda: None,
        encoding: Encoding | None = None,
        model_of: Callable[[np.ndarray], Model] | None = None,
    ) -> None:
        self.model = model
        self.combined = combined
        self._sums = sums
        self.encoding = encoding
        self.model_of = model_of
        # Stray light cancels between the exposures of a pair, but not from a single one.
        self._free_constant = encoding is not None and encoding.name == "single"
        signal = model.padded(signal)
        self.measured = np.isfinite(signal)
        self.signal = signal if self.measured.all() else np.where(self.measured, signal, 0)
        self.notices: list[str] = []
        """What the user should be told of the solve. Many signals give each sentence once."""
        self.judged = False
        """Whether a fit across gaps has chosen which cells get a value."""

    # Gaps

    @cached_property
    def inverse(self) -> Inverse | None:
        """The linear solver over the measured positions, if the model has one."""
        return self.model.inverse(self.measured)

    def fit_gaps(self, ridge: float = 0.0, level: float = 0.0) -> Fit:
        """The fit across gaps to the signal less `level`, by the quickest way that suits them."""
        self.judged = True
        measured = self.measured
        signal = np.where(measured, self.signal, self.signal[measured].mean()) - level
        noise = self._noise_for_gaps
        fit = self.model.fit_gaps(signal, measured, noise, ridge)
        if fit is None and not ridge:
            fit = fill_rows(self.model, signal, measured, noise)
            fit = fit or fill_few(self.model, signal, measured, noise)
        return fit or iterate(self.model, signal, measured, noise, ridge)

    def without_gaps(self, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The image from a linear `solve` that needs a whole signal."""
        if self.inverse:
            image = solve(self.signal)
            return image if self.measured.all() else image / self.measured.mean()
        fit = self.fit_gaps()
        image = solve(self.model.forward(fit.image))
        return np.where(fit.known, image, np.nan)

    # The background

    @cached_property
    def least_squares(self) -> LeastSquares:
        """The x and c that minimise |Ax + c - signal|^2 over the measured positions. c is 0 unless free."""
        background = self._background()
        if not self.inverse:
            level = self._level_across_gaps(background) if background else 0.0
            fit = self.fit_gaps(level=level)
            return LeastSquares(fit.image, level, background, fit)
        image = self.inverse.solve(self.signal)
        level = 0.0
        if background:
            level = background.level(self.signal - self.model.forward(image))
            image = image - level * background.image
        return LeastSquares(image, level, background, None)

    def _background(self) -> Background | None:
        if not (self._free_constant and self.model.enclosed):
            return None
        inverse = self.inverse
        if inverse is None and self.measured.mean() >= NEARLY_ALL:
            inverse = self.model.inverse(np.ones_like(self.measured))
        return inverse and inverse.background

    def _level_across_gaps(self, background: Background) -> float:
        """A fit with gaps absorbs a share of the constant. A second fit, without the rest, shows how much."""

        def left(level: float) -> float:
            return background.level(self.residual(self.fit_gaps(level=level).image, level))

        first = left(0.0)
        if not first:
            return 0.0
        share = 1 - left(first) / first
        return first / share if share > LEAST_ABSORBED else first

    def residual(self, image: np.ndarray, level: float = 0.0) -> np.ndarray:
        """What this image and constant leave of the signal, and zero where it is not measured."""
        residual = self.signal - self.model.forward(image)
        if level:
            residual -= level
        residual *= self.measured
        return residual

    @cached_property
    def least_residual(self) -> np.ndarray:
        """What `least_squares` leaves."""
        return self.residual(self.least_squares.image, self.least_squares.level)

    # The noise

    @cached_property
    def _own_scatter(self) -> Scatter | None:
        """From the repeats or the sums, whichever has more to show. Neither needs a solve."""
        if self.combined is None:
            return None
        repeats = self.combined.repeats
        if repeats and repeats.spare >= repeats.expected.size:
            return repeats
        found = [scatter for scatter in (repeats, self._sums()) if scatter]
        return max(found, key=lambda scatter: scatter.spare, default=None)

    def variance_from(self, scatter: Scatter) -> np.ndarray | None:
        """The variance of the mean over repeats, from the scatter of a single frame."""
        assert self.combined
        variance = signal_variance(scatter, self.combined.brightness)
        if variance is None:
            return None
        variance = variance / self.combined.taken
        return self.model.padded(variance, float(variance.mean()))

    @cached_property
    def _noise_for_gaps(self) -> float | None:
        """The mean variance, unless the fit's own residual will show it better."""
        scatter = self._own_scatter
        spare = self.signal[self.model.visited].size - self.model.cells
        if scatter is None:
            return None
        if (
            spare > 0
            and not self.model.ignores_surround
            and scatter.spare < max(spare, FEWEST_REPEATED * scatter.expected.size)
        ):
            return None
        noise = self.variance_from(scatter)
        return None if noise is None else float(noise[self.measured].mean())

    def _residual_scatter(self) -> Scatter | None:
        """The scatter of one frame as the spare positions show it, if they show more than the repeats do."""
        assert self.combined
        if self.model.ignores_surround or not self.model.enclosed:
            return None
        inverse = self.inverse
        spare = self.signal[self.model.visited].size - self.model.cells
        if inverse:
            if inverse.rank != self.model.cells:
                return None
            spare = np.count_nonzero(self.measured) - inverse.rank
        if spare <= (self._own_scatter.spare if self._own_scatter else 0):
            return None
        fit = self.least_squares
        share = self.model.misfit_share
        if fit.gaps:
            expected = share * (spare / share.sum()) * self.measured * self.model.within(fit.gaps.known)
        else:
            expected = share * self.measured
            expected *= (spare - bool(fit.background)) / expected.sum()
        return Scatter(self.least_residual**2 * self.combined.taken, expected)

    @cached_property
    def noise(self) -> np.ndarray | None:
        """The variance of the signal at each position, or None if nothing shows it."""
        if self.combined is None:
            return None
        scatter = self._residual_scatter() or self._own_scatter
        return scatter and self.variance_from(scatter)

    def variance(self, noise: np.ndarray | None) -> np.ndarray | None:
        """The variance of each cell of `least_squares` for this `noise`. None if it would miss a bias."""
        model = self.model
        inverse = self.inverse
        if inverse and not inverse.determined:
            return None
        fit = self.least_squares
        if fit.gaps and not model.enclosed:
            return None if noise is None else model.leaky_variance(fit.gaps, self.measured, noise)
        added = fit.background.variance if fit.background else 0.0
        local = None
        if noise is not None:
            largest = noise.max()
            local = largest * model.coverage(noise / largest) if np.ptp(noise) else largest
        if inverse:
            return None if local is None else (inverse.variance() + added) * local
        assert fit.gaps
        if fit.gaps.noise is None:
            return None
        if local is None or (not np.ndim(local) and local < SAME_NOISE * fit.gaps.noise):
            return fit.gaps.variance + added * fit.gaps.noise
        # The fit took the noise to be the same everywhere, and knew of no misfit.
        return fit.gaps.variance + model.variance * (local - fit.gaps.noise) + added * local

    @property
    def known(self) -> np.ndarray | None:
        """The cells of `least_squares` that get a value, if some do not."""
        if self.inverse:
            return self.inverse.known
        assert self.least_squares.gaps
        return self.least_squares.gaps.known
