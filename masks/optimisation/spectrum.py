"""Real sequences within ±1 that have a strong, flat spectrum. Each row of an array is one candidate."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from scipy import fft

Cost = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
History = deque[tuple[np.ndarray, np.ndarray, np.ndarray]]

_MEMORY = 5
_PICTURE_CORNER = 0.25
"""Radians per cell. Pictures keep most of their power below this frequency, so ripple there costs more."""


def shares(length: int) -> np.ndarray:
    """The weights that turn a sum over a real transform of even `length` into the whole spectrum's mean."""
    weights = np.full(length // 2 + 1, 2 / length)
    weights[[0, -1]] /= 2
    return weights


def padded(size: int, times: int) -> int:
    """An even length, quick to transform, of at least `times * size`."""
    return 2 * (fft.next_fast_len(math.ceil(times * size / 2), real=True) or 1)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k", a, b)[:, np.newaxis]


def spectral_cost(length: int, sharpness: float, padding: int) -> Cost:
    """The logarithm of the noise variance, plus `sharpness` times the weighted side-lobe energy."""
    grid = padded(length, padding)
    share = shares(grid)
    frequency = 2 * np.pi * np.fft.rfftfreq(grid)
    weight = sharpness * (1 + _PICTURE_CORNER**2 / (frequency**2 + (2 / length) ** 2))

    def cost(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spectrum = np.asarray(fft.rfft(rows, grid))
        power = np.real(spectrum) ** 2 + np.imag(spectrum) ** 2
        energy = _dot(rows, rows) + 1e-12
        inverse = 1 / (power + 1e-4 * length)
        noise = _dot(inverse, share)
        ripple = power / energy - 1
        pull = weight * ripple
        shared = pull * share
        slope = pull * (2 / energy) - inverse**2 / noise - 2 * _dot(shared, power) / energy**2
        gradient = 2 * np.asarray(fft.irfft(slope * spectrum, grid))[:, :length]
        return np.log(noise) + _dot(shared, ripple), gradient

    return cost


def descend(cost: Cost, rows: np.ndarray, steps: int) -> np.ndarray:
    """Lower the cost of every row by L-BFGS, and return them best first, one for each minimum found.

    Each value is written as a sine, to keep it within ±1. SciPy's L-BFGS-B takes one row at a time, and
    calls BLAS, where the number of threads can change the last bit of a sum and so the minimum found.
    """

    def at(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = cost(np.sin(angle))
        return value, gradient * np.cos(angle)

    # A value that starts at exactly ±1 has no gradient, and would stay there.
    angle = np.arcsin(np.clip(rows, -0.9999, 0.9999))
    value, gradient = at(angle)
    scale = 0.02 / (np.abs(gradient).max(axis=1, keepdims=True) + 1e-12)
    trust = np.ones_like(scale)
    history: History = deque(maxlen=_MEMORY)
    for _ in range(steps):
        move = trust * _direction(gradient, scale, history)
        move /= np.maximum(1, 2 * np.abs(move).max(axis=1, keepdims=True))
        trial, slope = at(angle + move)
        change = slope - gradient
        curvature = _dot(move, change)
        convex = curvature > 1e-18
        history.append((move, change, convex / np.maximum(curvature, 1e-18)))
        scale = np.where(convex, curvature / (_dot(change, change) + 1e-300), scale)
        # In place of a line search, a row that got worse stays put and takes a shorter step next time.
        better = trial < value
        trust = np.where(better, 1, np.maximum(trust / 3, 1e-6))
        angle, value = angle + better * move, np.minimum(trial, value)
        gradient = np.where(better, slope, gradient)
    _, distinct = np.unique(np.round(value[:, 0], 4), return_index=True)
    return np.sin(angle[distinct])


def _direction(gradient: np.ndarray, scale: np.ndarray, history: History) -> np.ndarray:
    direction, amounts = -gradient, []
    for move, change, inverse in reversed(history):
        amounts.append(_dot(move, direction) * inverse)
        direction -= amounts[-1] * change
    direction *= scale
    for (move, change, inverse), amount in zip(history, reversed(amounts), strict=True):
        direction += (amount - _dot(change, direction) * inverse) * move
    return direction


def chirps(length: int, count: int) -> np.ndarray:
    """Sweeps from about zero frequency to about the highest, evenly varied in both ends and in phase."""
    spread = np.arange(1, count + 1)[:, np.newaxis] * np.sqrt([2, 3, 5]).reshape(3, 1, 1) % 1
    # Most good sweeps overshoot both ends of the band a little.
    margin = min(9 / length, length**-0.5)
    first = (0.3 - 1.6 * spread[0]) * margin
    last = 1 + (1.6 * spread[1] - 0.2) * margin
    along = (np.arange(length) + 0.5) / length
    return 0.9 * np.cos(np.pi * (length * along * (first + (last - first) * along / 2) + spread[2]))
