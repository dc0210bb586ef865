"""How signed values become non-negative grey levels, and how the readings combine again."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..errors import InputError, choose

ENCODINGS = ("pair", "single", "split", "signed")
PEDESTALS = ("footprint", "field")
MAX_PLANES = 16
"""The most bits in a grey level, or bit planes on a binary modulator. A choice: as deep as a 16-bit image."""
_IDEAL_LEVELS = 2**31
"""The levels of an ideal modulator: a signed level then fits an int32."""
_CELLS_PER_ENTRY = 4
"""A look-up table is used if there are this many cells for each of its entries. It changes only the speed."""


def rounded_alike(values: np.ndarray) -> np.ndarray:
    """The nearest whole numbers. Rounding twice settles exact halves alike on every platform."""
    return np.rint(values.round(6)).astype(np.int32)


class Alphabet(NamedTuple):
    """The values of a mask or a stack: `low`, `low + step`, ... `high`."""

    low: int
    high: int
    step: int

    @classmethod
    def of(cls, array: np.ndarray) -> Self:
        low = int(array.min())
        high = int(array.max())
        step = 0
        # Sorting millions of Python integers is slow, and the first few nearly always settle the step.
        values = array.flat if array.dtype == object else np.unique(array)
        for value in values:
            step = math.gcd(step, int(value) - low)
            if step == 1:
                break
        return cls(low, high, step)


@dataclass(frozen=True)
class Encoding:
    """The exposures taken at one position.

    Each value is shown as one whole number per *sign* (two for `pair` and `split`). A grey-scale modulator
    multiplies that number by a whole factor, so no value is rounded. A binary one shows it plane by plane,
    least significant first.
    """

    name: str
    pedestal: str
    alphabet: Alphabet
    kappa: int
    levels: int | None
    """The modulator's grey levels. None is an ideal modulator with just as many as are needed."""

    @classmethod
    def of(
        cls, alphabet: Alphabet, name: str | None, pedestal: str, kappa: int | None, levels: int | None
    ) -> Self:
        """Fill in the defaults and refuse what cannot be shown."""
        signed = alphabet.low < 0
        if not name:
            name = "pair" if signed else "single"
        choose("encoding", name, ENCODINGS)
        choose("pedestal", pedestal, PEDESTALS)
        peak = max(-alphabet.low, alphabet.high)
        if kappa is None:
            kappa = peak if signed or name == "pair" else 0
        least = {"pair": peak, "single": max(0, -alphabet.low)}.get(name, 0)
        if kappa < least:
            raise InputError(f"kappa = {kappa} would leave a pattern negative. It must be at least {least}.")
        if name == "signed" and levels == 2:
            # Readings that are already differences have had their bit planes combined too.
            levels = None
        return cls(name, pedestal, alphabet, kappa, levels)

    @property
    def signs(self) -> int:
        return 2 if self.name in ("pair", "split") else 1

    def _shown(self, values: np.ndarray) -> list[np.ndarray]:
        """The whole numbers that stand for `values`, one array for each sign."""
        if self.name == "split":
            return [np.maximum(values, 0), np.maximum(-values, 0)]
        if self.name == "pair":
            if self.alphabet.low >= 0:
                # A pattern that is already non-negative is shown as it is, then its complement.
                return [values, self.kappa - values]
            return [self.kappa + values, self.kappa - values]
        if self.name == "signed":
            return [values]
        return [self.kappa + values]

    @property
    def _surround(self) -> int:
        return self.kappa if self.pedestal == "field" else 0

    @cached_property
    def _range(self) -> tuple[int, int]:
        """The common factor of all that is shown, and the largest value once it is divided out."""
        ends = self._shown(np.array(self.alphabet[:2], dtype=object))
        shown = [self._surround, *(abs(int(value)) for sign in ends for value in sign)]
        unit = math.gcd(self.alphabet.step, *shown) or 1
        return unit, max(1, max(shown) // unit)

    @property
    def needed(self) -> int:
        """The grey levels that it takes to show the patterns exactly."""
        return self._range[1] + 1

    @property
    def top(self) -> int:
        """The level that is fully on."""
        return (self.levels or self.needed) - 1

    @property
    def planes(self) -> int:
        if self.levels == 2:
            return self._range[1].bit_length()
        return 1

    @property
    def exposures(self) -> int:
        return self.signs * self.planes

    @property
    def available(self) -> int:
        """The most grey levels that the modulator can give, by bit planes if it is binary."""
        if self.levels is None:
            return _IDEAL_LEVELS
        if self.levels == 2:
            return 2**MAX_PLANES
        return self.levels

    @property
    def fits(self) -> bool:
        """Whether the modulator can show the patterns exactly."""
        return self.needed <= self.available

    def _grey(self, shown: list[np.ndarray]) -> np.ndarray:
        unit, largest = self._range
        if self.levels == 2:
            return np.array([((sign // unit) >> plane) & 1 for sign in shown for plane in range(self.planes)])
        return np.array(shown) // unit * (self.top // largest)

    def grey(self, values: np.ndarray) -> np.ndarray:
        """The level of each value in each exposure, with shape (exposures, *values.shape)."""
        return self._grey(self._shown(values.astype(np.int64)))

    def converted(self, values: np.ndarray, convert: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`convert(grey(values))` for a function that treats every cell alike, by a table if that is less."""
        low, high, _ = self.alphabet
        if high - low >= values.size // _CELLS_PER_ENTRY:
            return convert(self.grey(values))
        table = convert(self.grey(np.arange(low, high + 1)))
        return table.take(np.subtract(values, low, dtype=np.intp), axis=-1)

    @property
    def surround(self) -> np.ndarray:
        """The level outside the mask in each exposure."""
        return self._grey([np.array(self._surround)] * self.signs)

    @property
    def weights(self) -> np.ndarray:
        """What each exposure's reading is multiplied by to give the position's signal."""
        planes = 2.0 ** np.arange(self.planes)
        return np.concatenate([planes, -planes][: self.signs]) / planes.sum()
