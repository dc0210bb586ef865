"""Random patterns. Stored scans name them by seed, so their values must never change."""

import math

import numpy as np

from ..errors import InputError
from .basis import WholeField
from .encoding import Alphabet
from .hashes import random_words, uniform

MAX_COUNT = 10**9
SPECKLE_RANGE = 5
"""The multiple of the mean intensity that is fully on."""


class Seeded(WholeField):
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
        words = random_words(self.seed, position[:, np.newaxis], np.arange(-(-cells // 64)))
        bits = np.unpackbits(words.astype("<u8").view(np.uint8), axis=1, count=cells, bitorder="little")
        return bits.reshape(-1, *self.field).view(np.int8)


class Speckle(Seeded):
    """The intensity behind a round pupil of random phases, in grains about `grain` cells wide."""

    def __init__(self, field: tuple[int, int], count: int, seed: int, grain: float, top: int) -> None:
        super().__init__(field, count, seed)
        if not 1 <= grain <= max(field) / 2:
            raise InputError(f"grain must be from 1 cell to half of the field, not {grain:g}.")
        self.alphabet, self.name = Alphabet(0, top, 1), f"speckle:{count},seed={seed},grain={grain!r}"
        radius = np.hypot.outer(*map(np.fft.fftfreq, field))
        self._pupil = np.flatnonzero(radius <= 0.5 / grain + 1e-9)

    def frames(self, position: np.ndarray) -> np.ndarray:
        pupil = np.zeros((len(position), math.prod(self.field)), complex)
        pupil[:, self._pupil] = np.exp(2j * np.pi * uniform(self.seed, position[:, np.newaxis], self._pupil))
        light = np.abs(np.fft.fft2(pupil.reshape(-1, *self.field))) ** 2 / (SPECKLE_RANGE * len(self._pupil))
        return np.rint((np.minimum(light, 1) * self.alphabet.high).round(6)).astype(np.int32)
