"""The check that the sums of each position's exposures allow, and the noise that it shows."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ....masks.scans.response import Response
from ....masks.scans.scan import Scan
from ...linear.variance import FEWEST_SPARE
from ...models.light import Light
from ...readings.noise import Scatter
from ...readings.signal import Combined, check_weights
from .check import Check, SteadySums
from .cross import CrossCheck
from .sets import BetweenMasks, EachMask

SAMPLED_VALUES = 256
STEADY = 1e-9
"""Light that differs by less than this is the same, to within rounding."""


def _floats(light: Light) -> bool:
    """Whether a dark level, or the light round the mask, adds a constant to this view."""
    return bool(light.surround) or abs(light.weights.sum()) > STEADY


class SumChecks:
    """Makes the checks that need no solve, for any set of good positions. The latest are kept.

    With `ignores_surround`, they use only what holds whatever lies round the field.
    """

    def __init__(self, scan: Scan, response: Response, ignores_surround: bool = False) -> None:
        self.scan = scan
        self._ignores_surround = ignores_surround
        self._signal = Light(scan.encoding, scan.encoding.weights, response)
        self._response = response
        self._good = np.zeros(0, bool)
        self._kept: dict[Callable[..., Check | None], Check | None] = {}

    def _latest(
        self, make: Callable[["SumChecks", np.ndarray], Check | None], good: np.ndarray
    ) -> Check | None:
        if not np.array_equal(self._good, good):
            self._good = good
            self._kept = {}
        if make not in self._kept:
            check = make(self, good)
            self._kept[make] = check if check and check.spare >= FEWEST_SPARE else None
        return self._kept[make]

    def over(self, good: np.ndarray) -> Check | None:
        """The check of the sums, or None if they say nothing."""
        return self._latest(SumChecks._of_sums, good)

    def between_masks(self, good: np.ndarray) -> Check | None:
        """The check of one mask's signal against another's, where the residual of a solve is none."""
        return self._latest(SumChecks._between_masks, good)

    def _between_masks(self, good: np.ndarray) -> Check | None:
        if self.scan.masks is None or len(self.scan.masks) == 1:
            return None
        if not self._ignores_surround and self.scan.edges != "open":
            return None
        kernels = [self._signal.kernel(mask) for mask in self.scan.masks]
        return BetweenMasks(self._signal.weights, kernels, good, _floats(self._signal))

    def _of_sums(self, good: np.ndarray) -> Check | None:
        scan = self.scan
        if scan.encoding.exposures == 1:
            return None
        sums = Light(scan.encoding, check_weights(scan), self._response)
        if scan.masks is None:
            return SteadySums(sums.weights, good) if self._is_steady(sums) else None
        kernels = [[light.kernel(mask) for light in (self._signal, sums)] for mask in scan.masks]
        if max(np.abs(of_sums).max() for _, of_sums in kernels) <= STEADY:
            return SteadySums(sums.weights, good)
        floating = [view for view, light in enumerate((self._signal, sums)) if _floats(light)]
        weights = np.array([self._signal.weights, sums.weights])
        wraps = scan.edges == "wrap"
        bounded = scan.edges == "full" and not self._ignores_surround
        if len(kernels) == 1:
            return CrossCheck(weights, kernels[0], good, floating, wraps, bounded)
        each = zip(kernels, np.moveaxis(good, -1, 0), strict=True)
        return EachMask([CrossCheck(weights, pair, own, floating, wraps, bounded) for pair, own in each])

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

    @cached_property
    def between_masks(self) -> tuple[Check, np.ndarray] | None:
        """That check and its residual, for a set of masks that has it."""
        check = self._checks.between_masks(np.isfinite(self._combined.signal))
        return check and (check, check(self._combined.exposures))

    def spare_scatter(self) -> Scatter | None:
        """The scatter that is best had without a solve. Full edges show it in the signal's own residual."""
        if self.between_masks:
            check, residual = self.between_masks
            return Scatter(residual[0] ** 2 * self._combined.taken, np.asarray(check.share))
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
    steps = np.diff(np.where(good, sums, np.nan).ravel(), append=np.nan).reshape(sums.shape)
    # Each sum is in two steps, so a step counts for less than an independent value.
    weight = np.isfinite(steps) * 2 / 3
    return Scatter(np.where(weight > 0, steps, 0) ** 2 / 2 * weight, weight)
