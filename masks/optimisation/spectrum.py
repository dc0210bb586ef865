"""Real sequences within ±1 that have a strong, flat spectrum. Each row of an array is one candidate."""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy import fft

from ..huffman.correlation import padded

Cost = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
History = deque[tuple[np.ndarray, np.ndarray, np.ndarray]]

POWER_FLOOR = 1e-4
"""A share of the greatest possible mean power, added so that a null has a finite cost. A choice."""
START_AMPLITUDE = 0.9
"""Candidates start a little inside ±1, where every value can still move both ways. A choice."""
_PICTURE_CORNER = 0.25
"""Radians per cell. Pictures keep most of their power below this frequency, so ripple there costs more."""

# The settings of the descent are choices. A change to any of them changes the designs.
_MEMORY = 5
"""The past steps from which L-BFGS estimates the curvature."""
_INSIDE = 0.9999
"""A value that starts at exactly ±1 has no gradient, and would stay there."""
_FIRST_STEP = 0.02
"""Radians, for the value with the steepest slope."""
_LONGEST_STEP = 0.5
"""Radians, for any one value."""
_RETREAT = 3
_LEAST_TRUST = 1e-6
"""A step that fails is tried again `_RETREAT` times shorter, down to this share of its length."""
_SAME_COST_PLACES = 4
"""Rows whose costs agree to this many decimal places have found the same minimum."""

# These only keep divisions finite.
_TINY = 1e-12
_LEAST_CURVATURE = 1e-18
_LEAST_CHANGE = 1e-300


def shares(length: int) -> np.ndarray:
    """The weights that turn a sum over a real transform of even `length` into the whole spectrum's mean."""
    weights = np.full(length // 2 + 1, 2 / length)
    weights[[0, -1]] /= 2
    return weights


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k", a, b)[:, np.newaxis]


def spectral_cost(length: int, sharpness: float, padding: int) -> Cost:
    """The logarithm of the noise variance, plus `sharpness` times the weighted side-lobe energy.

    With P = |FFT(x)|^2, E = sum(x^2) and means over frequency k:

        cost = log mean(1 / (P + floor)) + mean(weight(k) (P / E - 1)^2)

    The function that is returned gives each row's cost, and its gradient with respect to x.
    """
    grid = padded(length, padding)
    share = shares(grid)
    frequency = 2 * np.pi * np.fft.rfftfreq(grid)
    weight = sharpness * (1 + _PICTURE_CORNER**2 / (frequency**2 + (2 / length) ** 2))

    def cost(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spectrum = np.asarray(fft.rfft(rows, grid))
        power = np.real(spectrum) ** 2 + np.imag(spectrum) ** 2
        energy = _dot(rows, rows) + _TINY
        inverse = 1 / (power + POWER_FLOOR * length)
        noise = _dot(inverse, share)
        ripple = power / energy - 1
        pull = weight * ripple
        shared = pull * share
        # The derivative with respect to P. Its last term is from E, which is the mean of P.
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

    angle = np.arcsin(np.clip(rows, -_INSIDE, _INSIDE))
    value, gradient = at(angle)
    scale = _FIRST_STEP / (np.abs(gradient).max(axis=1, keepdims=True) + _TINY)
    trust = np.ones_like(scale)
    history: History = deque(maxlen=_MEMORY)
    for _ in range(steps):
        move = trust * _direction(gradient, scale, history)
        move /= np.maximum(1, np.abs(move).max(axis=1, keepdims=True) / _LONGEST_STEP)
        trial, slope = at(angle + move)
        change = slope - gradient
        curvature = _dot(move, change)
        convex = curvature > _LEAST_CURVATURE
        # A step along which the cost is not convex gets no weight in the history.
        inverse = np.where(convex, 1 / np.maximum(curvature, _LEAST_CURVATURE), 0)
        history.append((move, change, inverse))
        scale = np.where(convex, curvature / (_dot(change, change) + _LEAST_CHANGE), scale)
        # In place of a line search, a row that got worse stays put and takes a shorter step next time.
        better = trial < value
        trust = np.where(better, 1, np.maximum(trust / _RETREAT, _LEAST_TRUST))
        angle = np.where(better, angle + move, angle)
        value = np.minimum(trial, value)
        gradient = np.where(better, slope, gradient)
    _, distinct = np.unique(np.round(value[:, 0], _SAME_COST_PLACES), return_index=True)
    return np.sin(angle[distinct])


def _direction(gradient: np.ndarray, scale: np.ndarray, history: History) -> np.ndarray:
    """Minus the inverse Hessian times the gradient, by the two loops of L-BFGS."""
    direction = -gradient
    amounts = []
    for move, change, inverse in reversed(history):
        amounts.append(_dot(move, direction) * inverse)
        direction -= amounts[-1] * change
    direction *= scale
    for (move, change, inverse), amount in zip(history, reversed(amounts), strict=True):
        direction += (amount - _dot(change, direction) * inverse) * move
    return direction


def chirps(length: int, count: int) -> np.ndarray:
    """Sweeps from about zero frequency to about the highest, evenly varied in both ends and in phase.

    x = cos(pi (length t (first + (last - first) t / 2) + phase)), with t from 0 to 1 along the sequence.
    Its frequency rises linearly from `first` to `last`, in units of pi radians per cell.
    """
    # The fractional parts of the multiples of three unrelated irrational numbers fill a cube evenly.
    multiples = np.arange(1, count + 1)[:, np.newaxis]
    for_first, for_last, phase = multiples * np.sqrt([2, 3, 5]).reshape(3, 1, 1) % 1
    # Most good sweeps overshoot both ends of the band a little. The ranges here are choices.
    margin = min(9 / length, length**-0.5)
    first = (0.3 - 1.6 * for_first) * margin
    last = 1 + (1.6 * for_last - 0.2) * margin
    along = (np.arange(length) + 0.5) / length
    half_turns = length * along * (first + (last - first) * along / 2) + phase
    return START_AMPLITUDE * np.cos(np.pi * half_turns)
