"""The variance of each cell of a least-squares image, from its noise and its misfit together."""

import numpy as np
import scipy.ndimage

from ..linear.solver import dot, multiple
from ..readings.noise import Scatter
from ..readings.signal import weighted
from .agreement import Agreement
from .beyond import leak
from .evidence import MEDIAN_SQUARE
from .explanation import Explanation

DARK_BORDER = 0.05
"""Spare positions with under this share of the light of a typical lit one say nothing of its shot noise."""
LEAST_OF_SUMS = 1 / 16
"""In the tuning set, the sums' misfit was seldom over four times the rms error that it left in the signal."""
POOLED_CELLS = 5
"""A fitted error is only roughly in the right cells, so its square is averaged over this many each way."""


def cell_variance(agreement: Agreement, explanation: Explanation) -> np.ndarray | None:
    """A flaw that explains the misfit adds the error that it gives. The rest counts as noise."""
    problem = agreement.problem
    if agreement.worst is None or agreement.worst.agrees or explanation.trial is None:
        return problem.variance(_honest_noise(agreement))
    if explanation.beyond_the_field:
        error = leak(agreement)
        noise = np.asarray(explanation.trial.evidence.noise)
    else:
        error = None
        if explanation.attempts:
            error = agreement.solve(weighted(explanation.attempts[0].error, agreement.scan.encoding.weights))
        noise = _unexplained(agreement, explanation)
    total = problem.variance(noise)
    if total is None or error is None:
        return total
    # No scan can see an error of overall gain, so none is counted.
    inside = problem.model.interior
    image = problem.least_squares.image
    if not explanation.beyond_the_field:
        image = image - error
    error = error - image * multiple(image[inside], error[inside])
    return total + scipy.ndimage.uniform_filter(error**2, POOLED_CELLS).clip(0)


def _honest_noise(agreement: Agreement) -> np.ndarray | None:
    """The problem's own noise, unless that comes from spare positions too dark to show any shot noise."""
    problem = agreement.problem
    spare = agreement.of_signal
    sums = agreement.of_sums
    if spare and sums and len(sums.residual) > 1 and not agreement.combined.repeats:
        light = agreement.light - agreement.light.min(where=agreement.good, initial=np.inf)
        light *= agreement.good
        at_border = dot(light, np.asarray(spare.check.share)) / spare.check.spare
        if at_border * light.sum() < DARK_BORDER * dot(light, light):
            scatter = agreement.sums.scatter()
            return scatter and problem.variance_from(scatter)
    return problem.noise


def _unexplained(agreement: Agreement, explanation: Explanation) -> np.ndarray | None:
    """The variance of the signal at each position, from what the best flaw leaves of the misfit."""
    problem = agreement.problem
    taken = agreement.combined.taken
    assert explanation.remainder
    residual, evidence = explanation.remainder
    wrong = explanation.wrong_readings
    spare = agreement.of_signal
    if spare:
        left = spare.residual
        if explanation.attempts:
            left = left - spare.check(explanation.attempts[0].error)
        noise = problem.variance_from(Scatter(left[0] ** 2 * taken, np.asarray(spare.check.share)))
        if noise is not None and len(residual) > 1 and not explanation.attempts and wrong is None:
            noise = _near_the_sums(noise, evidence.energy / evidence.spare)
    elif wrong is not None:
        noise = np.asarray(min(evidence.noise, evidence.bright))
    elif agreement.scan.mask is not None and len(residual) > 1:
        scatter = agreement.sums.scatter(residual)
        noise = problem.variance_from(scatter) if scatter else problem.noise
    else:
        noise = _apart_from_sums(agreement, residual[0])
    repeats = agreement.combined.repeats
    repeated = repeats and problem.variance_from(repeats)
    # A flaw that changes between repeats is in their scatter too, and must not be counted twice.
    if repeated is not None and (noise is None or not explanation.attempts):
        noise = repeated if noise is None else np.maximum(noise, repeated)
    if noise is not None and wrong is not None and explanation.trial and explanation.trial.check.sees_sums:
        # One wrong reading moves the signal as far as it moves the sum.
        noise = noise + problem.model.padded(wrong**2, 0.0)
    return noise


def _near_the_sums(noise: np.ndarray, of_sums: float) -> np.ndarray:
    """The noise from the spare positions, brought within the range that the sums' own misfit allows.

    Those positions lie along the border. They overstate wrong tiles, and miss them if the border is dark.
    """
    mean = float(noise.mean())
    least = LEAST_OF_SUMS * of_sums
    if mean < least:
        return noise + (least - mean)
    return noise * min(1.0, of_sums / mean)


def _apart_from_sums(agreement: Agreement, sums: np.ndarray) -> np.ndarray:
    """The noise of a signal whose sums vary for reasons that cancel from it.

    The typical step between sums and the typical signal each hold all of the noise, so the lesser is taken.
    """
    steps = np.diff(sums[agreement.good])
    signal = agreement.combined.signal[agreement.good]
    noise = min(np.median(steps**2) / 2, np.median(signal**2)) / MEDIAN_SQUARE
    repeats = agreement.combined.repeats
    repeated = repeats and agreement.problem.variance_from(repeats)
    return np.asarray(noise if repeated is None else min(noise, repeated.mean()))
