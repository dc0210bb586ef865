"""How many photons a reading stands for, as the scan itself shows it."""

import math
from typing import NamedTuple

import numpy as np

from .problem import Problem

ROUNDING = 1e-9
"""Readings that differ by less than this share of the largest are the same reading."""
OFF_STEP = 0.02
ON_STEPS = 0.9
"""Readings come in steps if this share of the gaps between them is within `OFF_STEP` of whole steps."""
AGREEMENT = 3.0
"""Steps are photons only if the variance is within this ratio of their shot noise. A small scan shows its
variance no better than that, and the steps of a converter are far finer."""
LEAST_ROUGHNESS = 0.85
"""An image with less than this share of the roughness that shot noise would give it has no such noise."""
LEAST_EXCESS = 1.2
"""A variance within this ratio of the shot noise is no evidence of read noise. A choice."""
STEADY_SHIFT = 100.0
"""With a shift of this many times the largest reading, all readings have the same variance to 1%."""
SEED = 0x9E3779B9
"""Fixed, so that a scan always gives the same image, and unlike any that a simulation of it would use."""
QUIETEST = 1e-7
"""Noise below this share of the largest reading is rounding, as of single precision."""


class Photons(NamedTuple):
    """One reading y has the variance (y + shift) / counts, so (y + shift) counts is nearly a Poisson count.

    The shift stands for read noise. `origin` is what the user should be told of these values.
    """

    counts: float
    shift: float
    origin: str | None
    noisy: bool = True


def photons(problem: Problem, counts: float | None) -> Photons:
    """The noise of the readings: from `counts`, or else from their steps, or else from their scatter."""
    assert problem.combined
    found = _noise_law(problem, counts)
    exposures = problem.combined.exposures
    lowest = float(exposures[np.isfinite(exposures)].min())
    # A larger shift only weights the readings more evenly, whereas cutting off negative ones would bias them.
    return found._replace(shift=max(found.shift, -lowest))


def _noise_law(problem: Problem, counts: float | None) -> Photons:
    assert problem.combined
    assert problem.encoding
    combined = problem.combined
    measured = np.isfinite(combined.signal)
    largest = float(np.abs(combined.exposures[measured]).max())
    power = float(np.square(problem.encoding.weights).sum())
    light = combined.brightness[measured] / power
    mean = float(light.mean())
    variances = None
    variance = None
    if problem.noise is not None:
        noise = np.broadcast_to(problem.noise, problem.measured.shape)[problem.model.visited]
        variances = (noise * combined.taken)[measured] / power
        variance = float(variances.mean())

    shift = STEADY_SHIFT * largest
    if counts is not None:
        return _told(counts, variance, mean, shift)

    most_repeated = measured & (combined.taken == combined.taken[measured].max())
    step = _step(combined.exposures[most_repeated] * combined.taken[most_repeated, np.newaxis])
    if step and _steps_are_photons(problem, step, mean, variance):
        origin = _took(1 / step, "the steps between readings")
        return Photons(1 / step, _excess(variance, 1 / step, mean), origin)

    least = (QUIETEST * largest) ** 2
    if variances is None or variance is None:
        origin = (
            'Nothing in this scan shows its noise, so "poisson" took the readings to have none. If they are '
            "noisy, give the photons in a reading of 1 with --counts, or scan with repeats = 2."
        )
        return Photons(shift / least, shift, origin, noisy=False)
    if variance <= least:
        return Photons(shift / least, shift, 'The readings show no noise for "poisson" to smooth.', False)

    if np.ptp(variances) > ROUNDING * variance and mean > 0:
        slope = float(np.polynomial.polynomial.polyfit(light, variances, 1)[1])
        # A dark level that has no noise of its own would give a negative shift.
        slope = min(slope, variance / mean)
        if slope > variance / shift:
            origin = _took(1 / slope, "how the noise grows with brightness")
            return Photons(1 / slope, _excess(variance, 1 / slope, mean), origin)
    origin = (
        f'This scan does not show its noise growing with brightness, so "poisson" took it to be '
        f"{math.sqrt(variance):.2g} in every reading. If the readings count photons, give the number in a "
        "reading of 1 with --counts."
    )
    return Photons((shift + mean) / variance, shift, origin)


def _told(counts: float, variance: float | None, mean: float, most_shift: float) -> Photons:
    """The user's counts, with whatever other noise the scan shows."""
    shift = _excess(variance, counts, mean)
    if variance is None:
        return Photons(counts, shift, None)
    if shift > most_shift:
        # Shot noise is negligible, and so large a shift would round the readings away.
        return Photons((most_shift + mean) / variance, most_shift, None)
    doubt = None
    if AGREEMENT * variance * counts < mean:
        doubt = (
            f"The readings are steadier than {counts:.3g} photons in a reading of 1 would allow, so "
            '"poisson" may smooth too much. Check --counts, or leave it out.'
        )
    return Photons(counts, shift, doubt)


def _took(counts: float, evidence: str) -> str:
    return f'"poisson" took a reading of 1 to be {counts:.3g} photons, from {evidence}. --counts sets it.'


def _excess(variance: float | None, counts: float, mean: float) -> float:
    """The shift that accounts for whatever variance the shot noise of the mean reading does not."""
    if variance is None or variance * counts <= LEAST_EXCESS * mean:
        return 0.0
    return variance * counts - mean


def _step(values: np.ndarray) -> float | None:
    """The step that the values come in, if they do."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > ROUNDING * np.abs(values).max()]
    if not gaps.size:
        return None
    steps = gaps / gaps.min()
    whole = np.rint(steps)
    if np.mean(np.abs(steps - whole) <= OFF_STEP) < ON_STEPS:
        return None
    return float(gaps[whole == 1].mean())


def _steps_are_photons(problem: Problem, step: float, mean: float, variance: float | None) -> bool:
    """A converter gives steps too, and so does a simulation of an object that has few grey levels."""
    if variance is not None:
        return step * mean / AGREEMENT <= variance <= step * mean * AGREEMENT
    assert problem.combined
    assert problem.encoding
    inverse = problem.inverse
    if inverse is None:
        return True
    # With no redundancy, the image must at least be as rough as shot noise alone would make it.
    taken = problem.combined.taken[..., np.newaxis]
    exposures = np.nan_to_num(problem.combined.exposures, posinf=0, neginf=0)
    counted = np.maximum(exposures * taken / step, 0)
    noise = (np.random.default_rng(SEED).poisson(counted) - counted) * step / taken
    noise_image = inverse.solve(problem.model.padded(noise @ problem.encoding.weights, 0.0))
    return _roughness(inverse.solve(problem.signal)) >= LEAST_ROUGHNESS * _roughness(noise_image)


def _roughness(image: np.ndarray) -> float:
    """The size of the finest detail. The root keeps an object's few edges from counting for much."""
    for axis in np.flatnonzero(np.array(image.shape) > 1).tolist():
        image = np.diff(image, axis=axis)
    return float(np.sqrt(np.abs(image)).mean())
