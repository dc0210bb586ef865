"""The check that the sums of each position's exposures allow, and the noise that it shows."""

from functools import cached_property

import numpy as np

from ...masks.scans.response import Response
from ...masks.scans.scan import Scan
from ..linear.variance import FEWEST_SPARE
from ..models.light import Light
from ..readings.noise import Scatter
from ..readings.signal import Combined, check_weights
from .checks import Check, CrossCheck, SteadySums

SAMPLED_VALUES = 256
STEADY = 1e-9
"""Light that differs by less than this is the same, to within rounding."""


class SumChecks:
    """Makes the check of a scan's sums for any set of good positions. The latest is kept."""

    def __init__(self, scan: Scan, response: Response) -> None:
        self.scan = scan
        self.response = response
        self._latest: tuple[np.ndarray, Check | None] | None = None

    def over(self, good: np.ndarray) -> Check | None:
        """The check, or None if the sums say nothing."""
        if self._latest is None or not np.array_equal(self._latest[0], good):
            check = self._made(good)
            self._latest = good, check if check and check.spare >= FEWEST_SPARE else None
        return self._latest[1]

    def _made(self, good: np.ndarray) -> Check | None:
        scan = self.scan
        if scan.encoding.exposures == 1:
            return None
        signal = Light(scan.encoding, scan.encoding.weights, self.response)
        sums = Light(scan.encoding, check_weights(scan), self.response)
        if scan.mask is None:
            return SteadySums(sums.weights, good) if self._is_steady(sums) else None
        kernels = [light.kernel(scan.mask) for light in (signal, sums)]
        if np.abs(kernels[1]).max() <= STEADY:
            return SteadySums(sums.weights, good)
        floating = [
            view
            for view, light in enumerate((signal, sums))
            if light.surround or abs(light.weights.sum()) > STEADY
        ]
        weights = np.array([signal.weights, sums.weights])
        return CrossCheck(weights, kernels, good, floating, scan.edges == "wrap", scan.edges == "full")

    def _is_steady(self, sums: Light) -> bool:
        """Whether every value of the patterns is shown with the same summed light."""
        low, high, step = self.scan.basis.alphabet
        step = max(step, 1)
        stride = step * max(1, (high - low) // step // SAMPLED_VALUES)
        return bool(np.ptp(sums(np.arange(low, high + 1, stride))) <= STEADY)


class Sums:
    """The check of one image's sums. Nothing is worked out until it is asked for."""

    def __init__(self, checks: SumChecks, combined: Combined) -> None:
        self._checks = checks
        self._combined = combined

    @cached_property
    def check(self) -> Check | None:
        return self._checks.over(np.isfinite(self._combined.signal))

    @cached_property
    def residual(self) -> np.ndarray:
        assert self.check
        return self.check(self._combined.exposures)

    def spare_scatter(self) -> Scatter | None:
        """The `scatter`, but None with full edges, whose spare positions show the signal's own noise."""
        scan = self._checks.scan
        return None if scan.mask is not None and scan.edges == "full" else self.scatter()

    def scatter(self, residual: np.ndarray | None = None) -> Scatter | None:
        """The scatter of one frame that a residual shows. By default it is that of the readings."""
        if self.check is None:
            return None
        check = self.check
        residual = self.residual if residual is None else residual
        if len(residual) == 1:
            squares, expected = _steps(residual[0], check.good)
        else:
            squares = np.square(residual).sum(axis=0)
            expected = check.good * (check.spare / np.count_nonzero(check.good))
        scatter = Scatter(squares * self._combined.taken, expected)
        # A partial window piles its residual up in the middle, which would pass for growth with brightness.
        return scatter if check.white else scatter.pooled()


def _steps(sums: np.ndarray, good: np.ndarray) -> Scatter:
    """The steps between neighbouring sums that should all be equal. They ignore drift and dark exposures."""
    steps = np.diff(np.where(good, sums, np.nan), append=np.nan)
    # Each sum is in two steps, so a step counts for less than an independent value.
    weight = np.isfinite(steps) * 2 / 3
    return Scatter(np.where(weight > 0, steps, 0) ** 2 / 2 * weight, weight)
