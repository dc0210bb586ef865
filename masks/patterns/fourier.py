"""Fourier patterns: sinusoidal fringes in three or four phase steps."""

import math
from functools import cached_property

import numpy as np

from ..arguments import optional_whole_number, whole_number
from ..errors import InputError
from .basis import WholeField
from .encoding import Alphabet, rounded_alike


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
        if pairs:
            self.phases = np.arange(2) / steps
            self.alphabet = Alphabet(-(top // 2), top // 2, 1)
        else:
            self.phases = np.arange(steps) / steps
            self.alphabet = Alphabet(0, top, 1)
        self.period = math.lcm(*field)
        # Frequencies come in conjugate pairs, but for zero and, along an even side, the highest.
        real = (2 - field[0] % 2) * (2 - field[1] % 2)
        super().__init__(field, count, (math.prod(field) + real) // 2)
        self.name = f"fourier:{steps},count={self.positions[0]},pairs={str(pairs).lower()}"
        self.positions = (self.positions[0] * len(self.phases),)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """The cycles over the field, down and across, with shape (2, count). None is negative."""
        rows, cols = self.field
        u, v = np.divmod(np.arange(rows * cols), cols)
        conjugate = (-u % rows) * cols + (-v % cols)
        kept = u * cols + v <= conjugate
        u = u[kept]
        v = v[kept]
        # The squared frequency, times (rows * cols) ** 2 to keep it whole.
        radius = (np.minimum(u, rows - u) * cols) ** 2 + (np.minimum(v, cols - v) * rows) ** 2
        first = np.argsort(radius, kind="stable")[: self.positions[0] // len(self.phases)]
        return np.array([u[first], v[first]])

    @cached_property
    def waves(self) -> np.ndarray:
        """The value at each phase step and at each of the `period` places in one cycle."""
        low, high, _ = self.alphabet
        cosine = np.cos(2 * np.pi * (np.arange(self.period) / self.period + self.phases[:, np.newaxis]))
        return rounded_alike((high + low + (high - low) * cosine) / 2)

    def frames(self, position: np.ndarray) -> np.ndarray:
        frequency, step = np.divmod(position, len(self.phases))
        down = self._places(self.frequencies[0, frequency], self.field[0])
        across = self._places(self.frequencies[1, frequency], self.field[1])
        place = (down[:, :, np.newaxis] + across[:, np.newaxis]) % self.period
        return self.waves[step[:, np.newaxis, np.newaxis], place]

    def _places(self, cycles: np.ndarray, size: int) -> np.ndarray:
        """How far through its cycle each wave is at each of `size` cells, in steps of 1 / `period`."""
        return np.outer(cycles, np.arange(size)) % size * (self.period // size)


def from_spec(
    argument: str, field: tuple[int, int], top: int, *, count: str = "", pairs: bool = True
) -> Fringes:
    steps = whole_number(argument or "4", "the number of steps")
    return Fringes(steps, field, top, optional_whole_number(count, "count"), pairs)
