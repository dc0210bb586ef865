"""Random numbers that depend on a seed and a counter alone, so that any one can be had without the others."""

import numpy as np


def _mix(state: np.ndarray) -> np.ndarray:
    # The output function of the SplitMix64 generator.
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def random_words(*keys: int | np.ndarray) -> np.ndarray:
    """A random 64-bit word for each combination of the keys, which broadcast together.

    Stored scans name their random patterns by seed, so these values must never change.
    """
    state = np.zeros(1, np.uint64)
    for key in keys:
        counter = np.atleast_1d(key).astype(np.uint64) + np.uint64(1)
        state = _mix(state + counter * np.uint64(0x9E3779B97F4A7C15))
    return state


def uniform(*keys: int | np.ndarray) -> np.ndarray:
    """Like `random_words`, but spread evenly over the open interval from 0 to 1."""
    return ((random_words(*keys) >> np.uint64(12)) + 0.5) / 2.0**52
