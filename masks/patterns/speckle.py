"""Speckle patterns. Stored scans name them by seed, so their values must never change."""

import math

import numpy as np

from ..arguments import whole_number
from ..errors import InputError
from .encoding import Alphabet, rounded_alike
from .hashes import uniform
from .random import Seeded

SPECKLE_RANGE = 5
"""The multiple of the mean intensity that is fully on. Speckle is brighter in exp(-5), or 0.7%, of cells."""
_RIM = 1e-9
"""Keeps a frequency that lies exactly on the pupil's rim, however it was rounded."""


class Speckle(Seeded):
    """The intensity behind a round pupil of random phases, in grains about `grain` cells wide."""

    def __init__(self, field: tuple[int, int], count: int, seed: int, grain: float, top: int) -> None:
        super().__init__(field, count, seed)
        if not 1 <= grain <= max(field) / 2:
            raise InputError(f"grain must be from 1 cell to half of the field, not {grain:g}.")
        self.alphabet = Alphabet(0, top, 1)
        self.name = f"speckle:{count},seed={seed},grain={grain!r}"
        radius = np.hypot.outer(np.fft.fftfreq(field[0]), np.fft.fftfreq(field[1]))
        self._pupil = np.flatnonzero(radius <= 0.5 / grain + _RIM)

    def frames(self, position: np.ndarray) -> np.ndarray:
        """I = |FFT(exp(i phase))|^2 over the pupil. Its mean is the number of cells in the pupil."""
        turns = uniform(self.seed, position[:, np.newaxis], self._pupil)
        pupil = np.zeros((len(position), math.prod(self.field)), complex)
        pupil[:, self._pupil] = np.exp(2j * np.pi * turns)
        intensity = np.abs(np.fft.fft2(pupil.reshape(-1, *self.field))) ** 2
        light = intensity / (SPECKLE_RANGE * len(self._pupil))
        return rounded_alike(np.minimum(light, 1) * self.alphabet.high)


def from_spec(
    argument: str, field: tuple[int, int], top: int, *, seed: int = 0, grain: float = 1.0
) -> Speckle:
    count = whole_number(argument, "the count, as in speckle:1000,")
    return Speckle(field, count, seed, grain, top)
