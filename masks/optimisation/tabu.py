"""A search for sequences of a few levels, where rounding a real one would ruin its spectrum."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from .spectrum import padded, shares

_PADDING = 8
_WORK = 240_000_000
"""Trial changes times frequencies, for one sequence: about half a second."""


def legendre(length: int) -> Iterator[np.ndarray]:
    """Legendre sequences of periods near `length`, cut where their merit is highest: a quarter turn in."""
    for prime in range(max(3, int(0.85 * length)), int(1.1 * length) + 4):
        if all(prime % factor for factor in range(2, math.isqrt(prime) + 1)):
            signs = np.full(prime, -1)
            signs[np.arange(prime) ** 2 % prime] = 1
            centre = (3 * prime - 2 * length) // 4
            reach = min(prime // 8 + 1, 16)
            for turn in range(centre - reach, centre + reach + 1):
                yield signs[(np.arange(length) + turn) % prime]


def search(starts: np.ndarray, peak: int, step: int, sharpness: float) -> np.ndarray:
    """The best sequence within ±`peak` that changes of ±`step` reach from the best of `starts`.

    Each round takes the best change to a cell that has not changed lately, even if it is for the worse.
    The cost is the logarithm of the noise variance plus `sharpness` times the side-lobe energy.
    """
    length = len(starts[0])
    grid = padded(length, _PADDING)
    share = shares(grid).astype(np.float32)
    floor = np.float32(1e-4 * length * peak**2)
    angle = 2 * np.pi / grid * np.outer(np.arange(length), np.arange(len(share)))
    cosine, sine = (step * np.cos(angle)).astype(np.float32), (-step * np.sin(angle)).astype(np.float32)

    def cost(power: np.ndarray) -> np.ndarray:
        total = np.log(np.einsum("...k,k", 1 / (power + floor), share))
        if sharpness:
            energy = np.einsum("...k,k", power, share) + floor
            total += sharpness * (np.einsum("...k,k", power**2, share) / energy**2 - 1)
        return total

    def walk(sequence: np.ndarray, rounds: int) -> Iterator[tuple[float, np.ndarray]]:
        free = np.zeros(length)
        for turn in range(rounds):
            spectrum = np.asarray(fft.rfft(sequence, grid)).astype(np.complex64)
            allowed = (np.abs(sequence + np.array([[-step], [step]])) <= peak) & (free <= turn)
            sides, cells = np.nonzero(allowed)
            if not len(cells):
                return
            signs = (2 * sides - 1).astype(np.float32)[:, np.newaxis]
            cross = cosine[cells] * (2 * spectrum.real) + sine[cells] * (2 * spectrum.imag)
            costs = cost(np.abs(cross * signs + (np.abs(spectrum) ** 2 + step**2)))
            best = costs.argmin()
            sequence = sequence.copy()
            sequence[cells[best]] += step * (2 * sides[best] - 1)
            free[cells[best]] = turn + 2 + (7 * turn) % min(11, length // 3 + 1)
            yield float(costs[best]), sequence

    costs = cost(np.abs(np.asarray(fft.rfft(starts, grid))) ** 2)
    ranked = np.argsort(costs, kind="stable")
    found = [(float(costs[ranked[0]]), starts[ranked[0]])]
    rounds = min(_WORK // angle.size, 60 * length)
    chosen = ranked[: max(1, rounds // 30)]
    for index in chosen:
        found += walk(starts[index], rounds // len(chosen))
    return min(found, key=lambda pair: pair[0])[1]
