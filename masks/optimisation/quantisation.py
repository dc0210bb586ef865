"""From real arrays to whole numbers that a modulator can show."""

import numbers

import numpy as np
from scipy import fft

from ..errors import InputError
from ..huffman.correlation import padded

MAX_BITS = 16
"""As deep as the deepest modulator that a scan takes."""
_HEADROOM = 0.501
"""With just over half a level to spare, no cell is pushed past the peak by the errors that it receives."""
_TWEAK_WORK = 5_000_000
"""Cells times rounds: about a second."""
_FEWEST_ROUNDS = 40
_MOST_ROUNDS = 2000
_CELLS_PER_CHANGE = 128
"""At first, a round changes one cell in this many. This and the bounds on the rounds are choices."""
_LEAST_GAIN = 1e-12
"""A smaller relative gain is taken for rounding error, on which tweaking could go back and forth."""


def whole(name: str, value: object, least: int, most: int) -> int:
    """`value`, if it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r:.60}.")
    return int(value)


def diffuse(array: np.ndarray, peak: int) -> np.ndarray:
    """Scale `array` to ±`peak` and round it, handing each error on to the next cell along every axis.

    That moves the error to high frequencies, where pictures have little power.
    """
    reach = peak - _HEADROOM if peak > 1 else 1
    scaled = array * (reach / np.abs(array).max())
    wanted = np.pad(scaled, [(0, 1)] * array.ndim)
    places = np.indices(array.shape).reshape(array.ndim, -1)
    # Cells whose indices have the same sum hand nothing to each other, so each such front is rounded at once.
    fronts = places.sum(axis=0)
    order = np.ravel_multi_index(tuple(places[:, np.argsort(fronts, kind="stable")]), wanted.shape)
    flat = wanted.reshape(-1)
    for front in np.split(order, np.cumsum(np.bincount(fronts))[:-1]):
        rounded = np.clip(np.rint(flat[front]), -peak, peak)
        error = (flat[front] - rounded) / array.ndim
        flat[front] = rounded
        for stride in wanted.strides:
            flat[front + stride // wanted.itemsize] += error
    return wanted[tuple(map(slice, array.shape))].astype(np.int64)


def side_lobes(array: np.ndarray) -> float:
    """The side-lobe energy over the squared peak of the autocorrelation: one over the merit."""
    power = np.abs(np.asarray(fft.fftn(array, [padded(size, 2) for size in array.shape]))) ** 2
    return float(np.mean((power / power.mean() - 1) ** 2))


def _after_each_change(array: np.ndarray, peak: int) -> np.ndarray:
    """`side_lobes` after adding -1 or +1 to any one cell, with shape (2, *array.shape).

    `side_lobes` is sum(C^2) / C0^2 - 1. Adding d = ±1 to the cell x[n] turns C0 into C0 + 2 d x[n] + 1, and
    adds 4 d (cubic[n] + x[n]) + 2 folded[n] + 4 C0 + 1 to sum(C^2). Here `cubic` is C convolved with x, and
    `folded[n]` is x convolved with itself, at 2n.
    """
    grid = [padded(size, 2) for size in array.shape]
    spectrum = np.asarray(fft.rfftn(array, grid))
    values = array.astype(float)
    energy = (values**2).sum()
    cubic = np.asarray(fft.irfftn(np.abs(spectrum) ** 2 * spectrum, grid))[tuple(map(slice, array.shape))]
    folded = np.asarray(fft.irfftn(spectrum**2, grid))[tuple(slice(0, 2 * size, 2) for size in array.shape)]
    change = np.array([-1, 1]).reshape(2, *[1] * array.ndim)
    total = (cubic * values).sum() + 4 * change * (cubic + values) + 2 * folded + 4 * energy + 1
    centre = energy + 2 * change * values + 1
    allowed = (np.abs(values + change) <= peak) & (centre > 0)
    return np.where(allowed, total / np.maximum(centre, 1) ** 2 - 1, np.inf)


def tweaked(array: np.ndarray, peak: int) -> np.ndarray:
    """The paper's tweaking: keep the change of ±1 that most raises the merit, until none does.

    A large array takes several of the best changes at once while that helps, and the rounds are limited.
    """
    current = side_lobes(array)
    batch = max(1, array.size // _CELLS_PER_CHANGE)
    rounds = max(_FEWEST_ROUNDS, min(_MOST_ROUNDS, _TWEAK_WORK // array.size))
    for _ in range(rounds):
        after = _after_each_change(array, peak).reshape(2, -1)
        best = after.min(axis=0)
        cells = np.argsort(best, kind="stable")[:batch]
        cells = cells[best[cells] < current]
        trial = array.copy()
        trial.flat[cells] += np.where(after[:, cells].argmin(axis=0) == 0, -1, 1)
        if trial.any() and (lobes := side_lobes(trial)) < current * (1 - _LEAST_GAIN):
            array = trial
            current = lobes
        elif len(cells) > 1:
            batch = len(cells) // 2
        else:
            break
    return array
