"""A search for sequences of a few levels, where rounding a real one would ruin its spectrum."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from ..huffman.correlation import padded
from .spectrum import POWER_FLOOR, shares

# The settings of the search are choices. A change to any of them changes the designs.
PADDING = 8
"""Frequencies for each cell, so that a dip between those of the plain DFT is seen."""
_WORK = 240_000_000
"""Trial changes times frequencies, for one sequence: about half a second."""
_ROUNDS_PER_CELL = 60
"""Ends the search of a short sequence before `_WORK` does."""
_ROUNDS_PER_START = 30
_SHORTEST_PERIOD = 0.85
_LONGEST_PERIOD = 1.1
"""The primes that are tried, as multiples of the length."""
_MOST_TURNS = 16
"""Rotations tried on either side of the quarter turn."""


def legendre(length: int) -> Iterator[np.ndarray]:
    """Legendre sequences of periods near `length`, cut where their merit is highest: a quarter turn in."""
    shortest = max(3, int(_SHORTEST_PERIOD * length))
    # Three more give even the shortest lengths a prime.
    longest = int(_LONGEST_PERIOD * length) + 3
    for prime in range(shortest, longest + 1):
        if all(prime % factor for factor in range(2, math.isqrt(prime) + 1)):
            signs = np.full(prime, -1)
            signs[np.arange(prime) ** 2 % prime] = 1
            centre = (3 * prime - 2 * length) // 4
            reach = min(prime // 8 + 1, _MOST_TURNS)
            for turn in range(centre - reach, centre + reach + 1):
                yield signs[(np.arange(length) + turn) % prime]


def _tenure(turn: int, length: int) -> int:
    """The turns, 2 to 12, until a cell may change again. They vary, to keep the walk out of cycles."""
    return 2 + (7 * turn) % min(11, length // 3 + 1)


def search(starts: np.ndarray, peak: int, step: int, sharpness: float) -> np.ndarray:
    """The best sequence within ±`peak` that changes of ±`step` reach from the best of `starts`.

    Each round takes the best change to a cell that has not changed lately, even if it is for the worse.
    The cost is the logarithm of the noise variance plus `sharpness` times the side-lobe energy.
    """
    length = len(starts[0])
    grid = padded(length, PADDING)
    share = shares(grid).astype(np.float32)
    floor = np.float32(POWER_FLOOR * length * peak**2)
    angle = 2 * np.pi / grid * np.outer(np.arange(length), np.arange(len(share)))
    # The spectrum D of one step in each cell. A change turns |F|^2 into |F|^2 + step^2 ± 2 Re(F conj(D)).
    cosine = (step * np.cos(angle)).astype(np.float32)
    sine = (-step * np.sin(angle)).astype(np.float32)

    def cost(power: np.ndarray) -> np.ndarray:
        total = np.log(np.einsum("...k,k", 1 / (power + floor), share))
        if sharpness:
            energy = np.einsum("...k,k", power, share) + floor
            total += sharpness * (np.einsum("...k,k", power**2, share) / energy**2 - 1)
        return total

    def walk(sequence: np.ndarray, rounds: int) -> Iterator[tuple[float, np.ndarray]]:
        free = np.zeros(length)  # The turn from which each cell may change again.
        changes = np.array([[-step], [step]])
        for turn in range(rounds):
            spectrum = np.asarray(fft.rfft(sequence, grid)).astype(np.complex64)
            allowed = (np.abs(sequence + changes) <= peak) & (free <= turn)
            sides, cells = np.nonzero(allowed)
            if not len(cells):
                return
            signs = (2 * sides - 1).astype(np.float32)[:, np.newaxis]
            cross = cosine[cells] * (2 * spectrum.real) + sine[cells] * (2 * spectrum.imag)
            costs = cost(np.abs(cross * signs + (np.abs(spectrum) ** 2 + step**2)))
            best = costs.argmin()
            sequence = sequence.copy()
            sequence[cells[best]] += step * (2 * sides[best] - 1)
            free[cells[best]] = turn + _tenure(turn, length)
            yield float(costs[best]), sequence

    costs = cost(np.abs(np.asarray(fft.rfft(starts, grid))) ** 2)
    ranked = np.argsort(costs, kind="stable")
    found = [(float(costs[ranked[0]]), starts[ranked[0]])]
    rounds = min(_WORK // angle.size, _ROUNDS_PER_CELL * length)
    chosen = ranked[: max(1, rounds // _ROUNDS_PER_START)]
    for index in chosen:
        found += walk(starts[index], rounds // len(chosen))
    return min(found, key=lambda pair: pair[0])[1]
