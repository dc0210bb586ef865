"""How sharp an image is, whatever its brightness and its noise."""

from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

SMOOTHING = 0.7
"""The standard deviation in bins of a blur that is applied first. A choice: it takes out most of the energy
that white noise gives the steps, and still passes a sixth of the contrast of the finest stripes."""
MARGIN = 4.0
"""What noise adds to an energy is taken off with this much more, over the root of the number of bins. That
is about 1.5 standard deviations of its scatter, so that noise seldom raises the figure."""
LEAST_SIGNAL = 0.5
"""An image with less energy than this share of its noise's shows too little to judge. A choice."""
_REACH = 3
"""The bins over which that blur spreads."""

Ends = tuple[bool, bool]


@lru_cache(maxsize=8)
def _noise_gains(length: int, padding: tuple[int, int]) -> tuple[float, float]:
    """The energy that white noise of variance 1 along one axis has after the blur, and that of its steps."""
    impulses = np.pad(np.eye(length), [padding, (0, 0)])
    blurred = gaussian_filter1d(impulses, SMOOTHING, axis=0)
    return float(np.sum(blurred**2)), float(np.sum(np.diff(blurred, axis=0) ** 2))


def sharpness(image: np.ndarray, variance: float, at_edge: tuple[Ends, Ends]) -> float | None:
    """sqrt(sum |grad x|² / sum x²) of the image x, with what noise of this `variance` adds taken off both.

    Blur damps fine detail the most, so over the whole plane it can only lower this quotient. `at_edge` says
    whether the (top, bottom) and the (left, right) of the image are the field's own. It is dark beyond those,
    and that step counts too: blur would otherwise move it into the image, and seem to add detail.

    The result is None if the image has gaps, or holds little but noise. A border of NaN is left out.

    >>> whole = ((True, True), (True, True))
    >>> sharpness(np.eye(16), 0, whole) > sharpness(gaussian_filter(np.eye(16), 1), 0, whole)
    True
    """
    known = np.isfinite(image)
    lines = (known.any(axis=1), known.any(axis=0))
    image = image[np.ix_(*lines)]
    if image.size < 2 or not np.isfinite(image).all():
        return None
    padding = _REACH * (np.array(at_edge) & [np.take(line, [0, -1]) for line in lines])
    smooth = gaussian_filter(np.pad(image, padding), SMOOTHING)
    energy = np.sum(smooth**2)
    step_energy = sum(np.sum(np.diff(smooth, axis=axis) ** 2) for axis in (0, 1))

    down, steps_down = _noise_gains(image.shape[0], tuple(padding[0]))
    across, steps_across = _noise_gains(image.shape[1], tuple(padding[1]))
    variance *= 1 + MARGIN / np.sqrt(image.size)
    noise_energy = variance * down * across
    energy -= noise_energy
    step_energy -= variance * (steps_down * across + down * steps_across)
    if energy <= LEAST_SIGNAL * noise_energy:
        return None
    return float(np.sqrt(max(step_energy, 0) / energy))
