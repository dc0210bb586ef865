"""Light from beyond the field, in a scan whose full edges take the sample to end there."""

import math

import numpy as np

from ..linear.smoothness import likely_object
from ..linear.solver import dot
from ..linear.variance import FEWEST_TO_CHECK
from ..models.scanning.open_edges import OpenEdges
from .agreement import Agreement

QUIETER = 0.2
"""The sums' misfit comes from the border if the positions inside it have under this share of its power."""
LIKENESS = 0.5
LEAST_LIKENESS = 0.15
"""The share of the signal's residual that even light on each side must explain: alone, and with the sums."""
SURROUND_CONTRAST = 0.4
"""The standard deviation of a photograph is about this share of its mean."""


def _wider(agreement: Agreement) -> OpenEdges:
    """The same positions, over a field that holds every cell that they light."""
    model = agreement.problem.model
    assert model.band_kernel is not None
    return OpenEdges(model.band_kernel, model.positions, model.background)


def _effect(agreement: Agreement, wider: OpenEdges, surround: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error and the residual that an object gives by its part beyond the field."""
    surround[wider.interior] = 0
    signal = wider.forward(surround)[wider.visited] - wider.background * surround.sum()
    error = agreement.solve(signal)
    return error, signal - agreement.problem.model.forward(error)


def _likeness(agreement: Agreement) -> float:
    """The share of the signal's residual that even light on each of the four sides explains."""
    assert agreement.of_signal
    wider = _wider(agreement)
    seen = []
    for axis, inside in enumerate(wider.interior):
        for side in (slice(inside.start), slice(inside.stop, None)):
            surround = np.zeros(wider.field)
            np.moveaxis(surround, axis, 0)[side] = 1
            seen.append(_effect(agreement, wider, surround)[1].ravel())
    residual = agreement.of_signal.residual.ravel()
    fitted = np.linalg.lstsq(np.transpose(seen), residual)[0] @ seen
    return dot(fitted, fitted) / (dot(residual, residual) or 1.0)


def comes_from_beyond(agreement: Agreement) -> bool:
    """Whether light from round the field explains a misfit."""
    if agreement.problem.model.band_kernel is None or agreement.of_signal is None:
        return False
    sums = agreement.of_sums
    inner = sums and sums.check.unbounded()
    if sums and inner and inner.spare >= FEWEST_TO_CHECK:
        evidence = agreement.trial_of_sums(inner, inner(agreement.exposures)).evidence
        quieter = evidence.energy / inner.spare < QUIETER * sums.evidence.energy / sums.check.spare
        return (evidence.agrees or quieter) and _likeness(agreement) >= LEAST_LIKENESS
    if sums and not inner and not sums.evidence.agrees:
        return False  # Steady sums stay steady, whatever lies round the field.
    return _likeness(agreement) >= LIKENESS


def leak(agreement: Agreement) -> np.ndarray:
    """The error from a likely surround that leaves as large a residual as the signal has."""
    assert agreement.of_signal
    wider = _wider(agreement)
    texture = likely_object(wider.field, 1.0, np.random.default_rng(0))
    error, residual = _effect(agreement, wider, 1 + SURROUND_CONTRAST * texture / texture.std())
    return error * math.sqrt(agreement.of_signal.evidence.energy / dot(residual, residual))
