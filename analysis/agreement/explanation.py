"""Which flaws would explain a misfit. Each is fitted to the residual, and must leave little of it."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..linear.arrays import TINY
from ..linear.solver import dot
from ..readings.signal import weighted
from .agreement import Agreement, Trial
from .beyond import comes_from_beyond
from .causes import CAUSES, Cause, Suspect
from .evidence import Evidence

PROMISING = 0.3
"""A flaw that explains less of the misfit than this at the first step is not refined."""
REFINEMENTS = 3
WORTHWHILE = 0.1
"""Shapes of a flaw are dropped for as long as that adds no more than this share to what they all leave."""
COLLINEAR = 1e-8
AS_WELL = 3.0
"""Another flaw fits as well if it leaves no more than this multiple of what the best one leaves."""
LOCAL_ENERGY = 0.4
LOCAL_POSITIONS = 0.05
"""A misfit is local if outliers hold over the first share of it, in under the second of the positions."""
STRONG = 0.1
"""Outliers with less than this share of the worst one's square can be its echoes, and are not named."""


@dataclass(frozen=True)
class Attempt:
    """A flaw as fitted: the `error` that it adds to each reading, and what is left without it."""

    cause: Cause
    error: np.ndarray
    residual: np.ndarray
    evidence: Evidence
    explained: float

    @property
    def fits(self) -> bool:
        return self.explained >= (PROMISING if self.evidence.agrees else self.cause.explains)


def _sizes(seen: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The least-squares sizes of the fewest rows of `seen` that the residual calls for, and 0 for the others.

    A shape that a check barely sees would otherwise get any size at all, and bring a large error with it.
    """
    gram = seen @ seen.T
    pull = seen @ residual
    total = residual @ residual

    def fitted(rows: list[int]) -> np.ndarray:
        sizes = np.zeros(len(seen))
        sizes[rows] = np.linalg.lstsq(gram[np.ix_(rows, rows)], pull[rows], rcond=COLLINEAR)[0]
        return sizes

    kept = list(range(len(seen)))
    allowed = (1 + WORTHWHILE) * (total - fitted(kept) @ pull)
    while len(kept) > 1:
        fewer = [[row for row in kept if row != dropped] for dropped in kept]
        best = max(fewer, key=lambda rows: fitted(rows) @ pull)
        if total - fitted(best) @ pull > allowed:
            break
        kept = best
    return fitted(kept)


def _is_needed(attempt: Attempt, tried: list[Attempt]) -> bool:
    """Whether a flaw is seen directly, or else leaves clearly less than any that is."""
    if not attempt.cause.inferred:
        return True
    others = [other.evidence for other in tried if not other.cause.inferred]
    return all(not other.agrees and other.excess > AS_WELL * attempt.evidence.excess for other in others)


class Explanation:
    """For readings that do not agree with their model."""

    def __init__(self, agreement: Agreement) -> None:
        self.agreement = agreement
        failed = [trial for trial in agreement.trials if not trial.evidence.agrees]
        self.trial: Trial | None = failed[0] if failed else None

    def _attempt(self, trial: Trial, cause: Cause) -> Attempt | None:
        """Minimise |check(readings - shapes @ sizes)|^2 over the sizes.

        The shapes come from readings that agree with the model, so they share no noise with the residual.
        Each step takes better ones, from the readings less the error found so far.
        """
        agreement = self.agreement
        check = trial.check
        error = np.zeros(agreement.exposures.shape)
        residual = trial.residual
        for _ in range(1 if cause.local else REFINEMENTS):
            unexplained = check.in_exposures(residual)
            ideal = agreement.exposures - error - unexplained
            image = cache(
                lambda ideal=ideal: agreement.solve(weighted(ideal, agreement.scan.encoding.weights))
            )
            shapes = cause.shapes(Suspect(agreement.scan, check, ideal, unexplained, image))
            if not shapes:
                return None
            seen = np.array([check(shape).ravel() for shape in shapes])
            sizes = np.ones(1) if cause.local else _sizes(seen, trial.residual.ravel())
            error = np.tensordot(sizes, shapes, 1) * check.good[..., np.newaxis]
            residual = trial.residual - (sizes @ seen).reshape(residual.shape)
            explained = (trial.evidence.energy - dot(residual, residual)) / trial.evidence.excess
            if explained < PROMISING:
                break
        if np.abs(error).max() > np.abs(agreement.exposures).max():
            return None  # No flaw is larger than the light itself, so the check is blind to this one.
        before = trial.evidence
        after = trial.judged(residual)
        # With the flaw gone the noise shows better, so both excesses are taken over that.
        noise = min(before.energy - before.excess, after.energy - after.excess)
        explained = (before.energy - after.energy) / max(before.energy - noise, TINY)
        return Attempt(cause, error, residual, after, explained)

    @cached_property
    def attempts(self) -> list[Attempt]:
        """The flaws that fit about as well as the best one does, with that one first."""
        if self.trial is None or self.beyond_the_field:
            return []
        tried = [attempt for cause in CAUSES if (attempt := self._attempt(self.trial, cause))]
        fitting = [attempt for attempt in tried if attempt.fits and _is_needed(attempt, tried)]
        fitting.sort(key=lambda attempt: attempt.evidence.energy)
        if not fitting:
            return []
        best = fitting[0].evidence
        if best.agrees:
            return [attempt for attempt in fitting if attempt.evidence.agrees]
        return [attempt for attempt in fitting if attempt.evidence.excess <= AS_WELL * best.excess]

    @cached_property
    def beyond_the_field(self) -> bool:
        return self.trial is not None and comes_from_beyond(self.agreement)

    @cached_property
    def remainder(self) -> tuple[np.ndarray, Evidence] | None:
        """The residual that the best flaw leaves, and what that shows."""
        if self.attempts:
            return self.attempts[0].residual, self.attempts[0].evidence
        return self.trial and (self.trial.residual, self.trial.evidence)

    @cached_property
    def wrong_readings(self) -> np.ndarray | None:
        """The error of each reading that stands out from the remainder, if a few of them hold most of it."""
        if (
            self.trial is None
            or self.remainder is None
            or not self.trial.check.locates
            or self.beyond_the_field
        ):
            return None
        residual, evidence = self.remainder
        check = self.trial.check
        outliers = evidence.outliers
        if not outliers.any():
            return None
        left = residual[-1] - np.median(residual[-1])
        errors = left / np.maximum(check.share, TINY)
        if len(residual) == 1 and check.sees_sums:
            # Sums that depend on the pattern have outliers too, but the rest of them is no noise either.
            rest = self.trial.judged((left * ~outliers)[np.newaxis])
            return errors * outliers if rest.agrees else None
        if dot(errors * outliers, left) < LOCAL_ENERGY * evidence.excess:
            return None
        outliers = outliers & (errors**2 >= STRONG * np.max(errors**2 * outliers))
        if outliers.mean() > LOCAL_POSITIONS:
            return None
        return errors * outliers
