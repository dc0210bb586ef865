"""A set of masks, each scanned over the same positions."""

from functools import cached_property

import numpy as np

from ...gaps.direct import fill_few
from ...gaps.iterative import iterate
from ...linear.model import Fit, Inverse, Model
from ...linear.solver import Estimate, Operator
from .open_edges import OpenEdges
from .scanned import ROUNDING, Scanned, circulant_inverse

DARK_SURROUND = 1e-4
"""A fit that leaves only the noise and this share of the signal, its own error, needs no surround."""


class MaskSet(Model):
    """The signals of its `members`, side by side on a last position axis.

    The set is *complementary* if their autocorrelations add to a delta, as those of a Golay pair do. Then
    A'A = C0, so one correlation is the least-squares image, and light from beyond the field cancels from it.
    """

    scanned = True

    def __init__(self, members: list[Scanned]) -> None:
        first = members[0]
        self.members = members
        self.field = first.field
        self.positions = (*first.positions, len(members))
        self.peak = sum(member.peak for member in members)
        self.wraps = first.wraps
        self.background = first.background
        self.enclosed = first.enclosed
        self.interior = first.interior
        self.visited = first.visited
        self._power = np.sum([member.power for member in members], axis=0)
        self.complementary = not self.background and np.ptp(self._power) <= ROUNDING * self.peak
        self.ignores_surround = bool(self.complementary and not self.wraps)

    def forward(self, image: np.ndarray) -> np.ndarray:
        return np.stack([member.forward(image) for member in self.members], axis=-1)

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        return np.sum([member.adjoint(signal[..., k]) for k, member in enumerate(self.members)], axis=0)

    def coverage(self, measured: np.ndarray) -> np.ndarray:
        held = [member.peak * member.coverage(measured[..., k]) for k, member in enumerate(self.members)]
        return np.sum(held, axis=0) / self.peak

    def within(self, cells: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.members[0].within(cells)[..., np.newaxis], self.positions)

    def correlate(self, signal: np.ndarray) -> np.ndarray:
        if self.background:
            # Every cell meets the whole of every kernel, so the sum of the signal gives that of the image.
            signal = signal - self.background * signal.sum() * self.cells / self.totals.sum()
        spread = [member.spread(signal[..., k]) for k, member in enumerate(self.members)]
        return np.sum(spread, axis=0) / self.peak

    @cached_property
    def contrast(self) -> float:
        return self.peak

    @property
    def crest(self) -> float:
        return float(self._power.max() / self.peak)

    @cached_property
    def variance(self) -> np.ndarray:
        if self.complementary:
            return np.broadcast_to(1 / self.peak, self.field)
        return super().variance

    def estimate(self, signal: np.ndarray, ridge: float) -> Estimate:
        if self.complementary:
            return Estimate(self.adjoint(signal) / (self.peak + ridge), True)
        return Estimate(self.preconditioner(ridge)(self.adjoint(signal)), False)

    def preconditioner(self, ridge: float) -> Operator:
        power = np.sum([member.stationary_power for member in self.members], axis=0)
        coupling = sum(member.coupling for member in self.members)
        return circulant_inverse(power + ridge, coupling, self.members[0].grid, self.field)

    def _inverse(self, measured: np.ndarray, ridge: float) -> Inverse | None:
        return super()._inverse(measured, ridge) if self.enclosed else None

    def fit_gaps(
        self, signal: np.ndarray, measured: np.ndarray, noise: float | None, ridge: float
    ) -> Fit | None:
        """With open edges, only the cells that meet the whole of every mask come back."""
        if self.enclosed:
            return self._fit_any_surround(signal, measured, noise, ridge) if self.ignores_surround else None
        inside = self.inside
        if self.complementary and measured[self.visited].all():
            image = self.estimate(signal * measured, ridge).image
            return Fit(image, self.variance * (noise or 0.0), inside, noise)
        fit = iterate(self, signal, measured, noise, ridge)
        if measured[self.visited].all():
            return fit._replace(known=inside)
        return fit._replace(known=fit.known & inside)

    def _fit_any_surround(
        self, signal: np.ndarray, measured: np.ndarray, noise: float | None, ridge: float
    ) -> Fit:
        """Beside a gap, light from beyond the field no longer cancels. So any such light is solved for."""
        fit = None if ridge else fill_few(self, signal, measured, noise)
        fit = fit or iterate(self, signal, measured, noise, ridge)
        residual = (signal - self.forward(fit.image))[measured]
        if np.mean(residual**2) <= (noise or 0.0) + DARK_SURROUND**2 * np.mean(signal[measured] ** 2):
            return fit
        wider = MaskSet([OpenEdges(member.kernel, member.positions, 0.0) for member in self.members])
        found = iterate(wider, wider.padded(signal, 0.0), wider.padded(measured, 0) > 0, noise, ridge)
        inside = wider.interior
        # The simulated errors are pooled over neighbours, which does no justice to a cell that lacks nothing.
        whole = self.coverage(measured) > 1 - ROUNDING
        variance = np.where(whole, self.variance * (found.noise or 0.0), found.variance[inside])
        return Fit(found.image[inside], variance, found.known[inside] | whole, found.noise)

    def leaky_variance(self, fit: Fit, measured: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The fit's own variance, with this noise in place of the one that it assumed."""
        from_noise = self.variance * self.coverage(noise / noise.max()) * noise.max() if noise.any() else 0.0
        return np.maximum(fit.variance - self.variance * (fit.noise or 0.0), 0) + from_noise
