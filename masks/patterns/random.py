"""Random patterns. Stored scans name them by seed, so their values must never change."""

import math

import numpy as np

from ..arguments import whole_number
from ..errors import InputError
from .basis import WholeField
from .encoding import Alphabet
from .hashes import random_words

MAX_COUNT = 10**9
"""As many as a scan may have exposures."""
_WORD_BITS = 64


class Seeded(WholeField):
    """Patterns that depend on a seed and their position alone."""

    def __init__(self, field: tuple[int, int], count: int, seed: int) -> None:
        if seed < 0:
            raise InputError(f"seed must be a whole number from 0 up, not {seed}.")
        super().__init__(field, count, MAX_COUNT)
        self.seed = seed


class RandomBinary(Seeded):
    """Each cell is lit with a chance of one half."""

    alphabet = Alphabet(0, 1, 1)

    def __init__(self, field: tuple[int, int], count: int, seed: int) -> None:
        super().__init__(field, count, seed)
        self.name = f"random:{count},seed={seed}"

    def frames(self, position: np.ndarray) -> np.ndarray:
        cells = math.prod(self.field)
        word_count = math.ceil(cells / _WORD_BITS)
        words = random_words(self.seed, position[:, np.newaxis], np.arange(word_count))
        bits = np.unpackbits(words.astype("<u8").view(np.uint8), axis=1, count=cells, bitorder="little")
        return bits.reshape(-1, *self.field).view(np.int8)


def from_spec(argument: str, field: tuple[int, int], top: int, *, seed: int = 0) -> RandomBinary:
    count = whole_number(argument, "the count, as in random:1000,")
    return RandomBinary(field, count, seed)
