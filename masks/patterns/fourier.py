"""Fourier patterns: sinusoidal fringes in three or four phase steps."""

import math
from functools import cached_property

import numpy as np

from ..errors import InputError
from .basis import WholeField
from .encoding import Alphabet


class Fringes(WholeField):
    """Each frequency of a half plane in turn, from the lowest, at each of `phases` (in turns).

    In `pairs`, four steps are a signed cosine and sine, whose complements the encoding supplies.
    """

    def __init__(self, steps: int, field: tuple[int, int], top: int, count: int | None, pairs: bool) -> None:
        if steps not in (3, 4):
            raise InputError("there are 3 or 4 phase steps. Use fourier:3 or fourier:4.")
        if top < 2:
            raise InputError("fringes need at least 3 grey levels.")
        pairs = pairs and steps == 4
        self.phases = np.arange(2 if pairs else steps) / steps
        self.alphabet = Alphabet(-(top // 2), top // 2, 1) if pairs else Alphabet(0, top, 1)
        self.period = math.lcm(*field)
        real = (2 - field[0] % 2) * (2 - field[1] % 2)
        super().__init__(field, count, (math.prod(field) + real) // 2)
        self.name = f"fourier:{steps},count={self.positions[0]},pairs={str(pairs).lower()}"
        self.positions = (self.positions[0] * len(self.phases),)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """The cycles over the field, down and across, with shape (2, count). None is negative."""
        rows, cols = self.field
        u, v = np.divmod(np.arange(rows * cols), cols)
        kept = u * cols + v <= -u % rows * cols + -v % cols
        u, v = u[kept], v[kept]
        radius = (np.minimum(u, rows - u) * cols) ** 2 + (np.minimum(v, cols - v) * rows) ** 2
        first = np.argsort(radius, kind="stable")[: self.positions[0] // len(self.phases)]
        return np.array([u[first], v[first]])

    @cached_property
    def waves(self) -> np.ndarray:
        """The value at each phase step and at each of the `period` places in one cycle."""
        low, high, _ = self.alphabet
        cosine = np.cos(2 * np.pi * (np.arange(self.period) / self.period + self.phases[:, np.newaxis]))
        # Rounding twice settles exact halves alike on every platform.
        return np.rint(((high + low + (high - low) * cosine) / 2).round(6)).astype(np.int32)

    def frames(self, position: np.ndarray) -> np.ndarray:
        frequency, step = np.divmod(position, len(self.phases))
        down, across = (
            np.outer(cycles, np.arange(size)) % size * (self.period // size)
            for cycles, size in zip(self.frequencies[:, frequency], self.field, strict=True)
        )
        place = (down[:, :, np.newaxis] + across[:, np.newaxis]) % self.period
        return self.waves[step[:, np.newaxis, np.newaxis], place]
