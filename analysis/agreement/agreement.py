"""The general check of fit: one image's readings, put to every check that the scan allows."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...masks.errors import InputError
from ...masks.scans.scan import Scan
from ..linear.model import NEARLY_ALL
from ..linear.solver import dot, least_squares
from ..linear.variance import FEWEST_TO_CHECK
from ..methods.problem import Problem
from ..readings.signal import Combined
from .causes import Suspect, carry_over, drift
from .checks.check import Check, SparePositions
from .checks.sums import Sums
from .evidence import MEDIAN_SQUARE, Evidence, Known, ceiling, examine, sampled
from .jitter import jitter_misfit
from .probes import expected_bands
from .spectrum import Expected, bounds, white_bands

NEGLIGIBLE = 1e-4
"""A residual under this share of the signal's own rms is rounding, in the file or in the solve."""
ROUGH = 1e-3
"""The tolerance of a solve that only shows the shape of an error."""
SPARE_MARGIN = 1.5
"""The spare positions can all be among the very brightest, whose variance the sums' median falls short of."""
STEADY_MARGIN = 1.5
"""Dark exposures and a source's own flicker add a little noise to the sums that the signal does not have."""
MEDIAN_EFFICIENCY = 0.37
"""A median of squares is as certain as the mean of this share of them."""
STEP_SAMPLE = 2**12
"""The readings searched for the step of a converter or a counter."""
OFF_STEP = 0.01
"""The share of that step by which a reading may miss it, as when it is saved with few digits. A choice."""
STEP_SHARE = 0.2
"""A residual whose variance is under this share of a squared step can be rounding alone, which gives 1/12."""


@dataclass(frozen=True)
class Trial:
    """One check of the readings: its residual, what that shows, and the means to judge another."""

    check: Check
    residual: np.ndarray
    expected: Expected | None
    known: Known

    def judged(self, residual: np.ndarray) -> Evidence:
        return examine(residual, self.check.share, self.check.spare, self.expected, self.known)

    @cached_property
    def evidence(self) -> Evidence:
        return self.judged(self.residual)


class Limits(NamedTuple):
    """As in `Known`."""

    floor: float
    step: float


class Agreement:
    """Whether the readings of a `Problem` agree with its model. All is worked out on demand."""

    def __init__(self, scan: Scan, problem: Problem, sums: Sums) -> None:
        assert problem.combined
        self.scan = scan
        self.problem = problem
        self.combined: Combined = problem.combined
        self.sums = sums
        self.good = np.isfinite(self.combined.signal)

    @cached_property
    def exposures(self) -> np.ndarray:
        """The readings (*positions, exposure), and zero at a position that lacks any."""
        if self.good.all():
            return self.combined.exposures
        return np.where(self.good[..., np.newaxis], self.combined.exposures, 0)

    @cached_property
    def light(self) -> np.ndarray:
        """The brightness of each position, whichever way the detector reads."""
        return np.abs(self.combined.brightness)

    @cached_property
    def _limits(self) -> Limits:
        signal = sampled(self.combined.signal[self.good])
        weights = self.scan.encoding.weights
        readings = self.exposures[self.good] if not self.good.all() else self.exposures
        sample = readings.ravel()[:: readings.size // STEP_SAMPLE + 1 | 1]
        gaps = np.diff(np.unique(sample))
        step = 0.0
        if len(gaps) > 1:
            steps = gaps / gaps.min()
            if np.allclose(steps, np.rint(steps), rtol=0, atol=OFF_STEP):
                step = float(gaps.min()) * math.sqrt(dot(weights, weights))
        # The second term serves a signal that is the same everywhere.
        floor = NEGLIGIBLE**2 * (float(signal.var()) + NEGLIGIBLE * float(np.mean(sample**2)))
        return Limits(max(floor, STEP_SHARE * step**2), step)

    def _trial(self, check: Check, residual: np.ndarray, noise: float) -> Trial:
        expected = expected_bands(self.scan, check, self.exposures)
        known = Known(noise, *self._limits, self.light)
        return Trial(check, residual, expected, known)

    def _from_repeats(self, squares: np.ndarray | None, share: np.ndarray | float) -> float:
        """A variance that the noise of the mean is surely below, at the positions that have this share."""
        repeats = self.combined.repeats
        if repeats is None or squares is None or repeats.spare < FEWEST_TO_CHECK:
            return math.inf
        weight = share * self.good / np.max(share)
        return ceiling(weight * squares / self.combined.taken, weight * repeats.expected)

    def trial_of_sums(self, check: Check, residual: np.ndarray) -> Trial:
        repeats = self.combined.repeats
        # A source that flickers adds noise to the sums which the signal does not have, so both are asked.
        noise = max(
            self._from_repeats(repeats and repeats.squares, 1.0),
            self._from_repeats(self.combined.sum_squares, 1.0),
        )
        if math.isinf(noise) and len(residual) == 1:
            noise = self.signal_ceiling * STEADY_MARGIN
        return self._trial(check, residual, noise)

    @cached_property
    def signal_ceiling(self) -> float:
        """Where every position has the same light: a variance that the noise is below, from the signal alone.

        A typical value of the signal holds all of the noise, and so does its residual.
        """
        sample = sampled(self.combined.signal[self.good])
        variance = np.median(sample**2) / MEDIAN_SQUARE + self._limits.step**2
        variance /= bounds(MEDIAN_EFFICIENCY * len(sample))[0]
        if self._spare and not self.problem.model.scanned:
            check, residual = self._spare
            variance = min(variance, dot(residual, residual) / check.spare / bounds(check.spare)[0])
        return float(variance)

    @cached_property
    def of_sums(self) -> Trial | None:
        """Whether the sums agree with the signal."""
        check = self.sums.check
        if check is None or check.spare < FEWEST_TO_CHECK:
            return None
        return self.trial_of_sums(check, self.sums.residual)

    def solve(self, signal: np.ndarray) -> np.ndarray:
        """The image of any signal with the shape of the scan's, to a few digits."""
        model = self.problem.model
        if self.problem.inverse and not model.scanned:
            return self.problem.inverse.solve(signal)
        if model.enclosed:
            return least_squares(model, signal, tolerance=ROUGH)
        visited = model.padded(np.ones(signal.shape), 0.0) > 0
        fit = model.fit_gaps(model.padded(signal, 0.0), visited, noise=None, ridge=0.0)
        assert fit
        return fit.image

    @cached_property
    def _spare(self) -> tuple[Check, np.ndarray] | None:
        """The check of the spare positions and its residual, if there are enough to solve for."""
        problem = self.problem
        model = problem.model
        if model.ignores_surround or not model.enclosed:
            between = self.sums.between_masks
            return between if between and between[0].spare >= FEWEST_TO_CHECK else None
        if np.count_nonzero(self.good) - model.cells <= FEWEST_TO_CHECK:
            return None
        try:
            inverse = problem.inverse
        except InputError:
            return None  # It is too large to solve.
        if inverse and inverse.rank < model.cells:
            return None
        if not inverse and self.good.mean() < NEARLY_ALL:
            return None
        check = SparePositions(self.scan.encoding.weights, model, self.solve, self.good, self._constant())
        return check, check.of_residual(problem.least_residual)

    @cached_property
    def of_signal(self) -> Trial | None:
        """Whether the signal agrees with itself, at its spare positions."""
        if self._spare is None:
            return None
        check, residual = self._spare
        repeats = self.combined.repeats
        noise = self._from_repeats(repeats and repeats.squares, check.share)
        if self.of_sums is None and self.problem.model.exchangeable:
            noise = min(noise, self._without_flaws(check, residual))
        if self.of_sums is None:
            return self._trial(check, residual, noise)
        sums = self.of_sums.evidence
        noise = min(noise, SPARE_MARGIN * max(sums.bright, sums.noise))
        if len(self.good.shape) > len(self.scan.basis.positions):
            # No mask's own sums show how it stands to the others of a set.
            return self._trial(check, residual, noise)
        # The sums have far more to show of any structure, so only the size of this residual is tested.
        known = Known(noise, *self._limits, self.light)
        return Trial(check, residual, None, known)

    def _without_flaws(self, check: Check, residual: np.ndarray) -> float:
        """A variance that the noise is surely below: what is left once some likely flaws are fitted.

        Random patterns scramble the spectrum of a residual, so that drift, carry-over and losses on fine
        patterns would pass for noise.
        """
        unexplained = check.in_exposures(residual)
        suspect = Suspect(self.scan, check, self.exposures - unexplained, unexplained, lambda: np.zeros(0))
        shapes = drift(suspect) + carry_over(suspect)
        fineness = self.problem.model.fineness
        if fineness is not None:
            shapes.append(np.broadcast_to(fineness[:, np.newaxis], self.exposures.shape))
        seen = np.array([check(shape).ravel() for shape in shapes])
        left = residual.ravel() - np.linalg.lstsq(seen.T, residual.ravel())[0] @ seen
        spare = check.spare - len(seen)
        return dot(left, left) / spare / float(bounds(spare)[0])

    def _constant(self) -> np.ndarray | None:
        """The residual of a constant in the signal, if a dark level would leave one there."""
        if self.scan.encoding.name != "single":
            return None
        background = self.problem.least_squares.background
        if background:
            return background.trace * self.good
        left = self.good * (1 - self.problem.model.forward(self.solve(self.good * 1.0)))
        return left if dot(left, left) > ROUGH**2 * left.size else None

    @cached_property
    def of_repeats(self) -> Evidence | None:
        """Whether the last repeat agrees with the others, but for its brightness."""
        deviation = self.combined.deviation
        # The noise of dark and reference exposures is shared by neighbours, and differs between repeats.
        if deviation is None or len(self.scan.schedule.monitor_kinds):
            return None
        used = self.good & (self.combined.taken > 1) & np.isfinite(deviation)
        if np.count_nonzero(used) < FEWEST_TO_CHECK:
            return None
        design = np.stack([np.ones(np.count_nonzero(used)), self.combined.signal[used]], axis=1)
        residual = np.zeros((1, *used.shape))
        residual[0, used] = deviation[used] - design @ np.linalg.lstsq(design, deviation[used])[0]
        spare = len(design) - design.shape[1]
        white = white_bands(used.shape) * spare
        known = Known(math.inf, *self._limits, self.light)
        return examine(residual, 1.0, spare, Expected(white, white), known)

    @cached_property
    def of_jitter(self) -> Evidence | None:
        """The evidence of sums that otherwise agree, if their residual follows the slope of the readings."""
        sums = self.of_sums
        if sums is None or len(sums.residual) == 1 or not sums.evidence.agrees:
            return None
        if sums.evidence.energy <= self._limits.floor * sums.check.spare:
            return None
        misfit = jitter_misfit(sums.check, self.exposures, sums.residual, self.light)
        return sums.evidence._replace(misfit=misfit)

    @property
    def trials(self) -> list[Trial]:
        """The more telling comes first."""
        return [trial for trial in (self.of_sums, self.of_signal) if trial]

    @cached_property
    def worst(self) -> Evidence | None:
        """The evidence with the largest misfit, or None if the scan has nothing to check."""
        if not self.good.any():
            return None
        found = [trial.evidence for trial in self.trials]
        found += [evidence for evidence in (self.of_repeats, self.of_jitter) if evidence]
        return max(found, key=lambda evidence: evidence.misfit, default=None)
