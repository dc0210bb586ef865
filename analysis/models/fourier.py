"""The fast model of Fourier patterns, as they are shown: rounded, and bent by the modulator's response.

A fringe that is not a pure cosine also sees the multiples of its frequency. Frequencies that are multiples
of each other see the same ones, so one small matrix product serves each such group.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...masks.patterns.fourier import Fringes
from ..linear.fft import filtered
from ..linear.model import Operator
from .family import Transformed

EXACT_PERIOD = 4096
HARMONICS = 32
"""How many of a fringe's strongest harmonics are kept if it repeats after over `EXACT_PERIOD` places."""


class _Group(NamedTuple):
    """Frequencies of one period. Each is a `multiple` of one of a few generators.

    `places` (harmonic, generator) indexes the spectrum; `table` (step, multiple, harmonic) weights it.
    """

    members: np.ndarray
    multiple: np.ndarray
    generator: np.ndarray
    places: np.ndarray
    table: np.ndarray


class FringeModel(Transformed):
    def __init__(self, basis: Fringes, light: Operator) -> None:
        super().__init__(basis, light)
        self._frequencies, self._phases = basis.frequencies, basis.phases
        self._waves = light(basis.waves)
        self._place, self._mirror = (self._flat(sign * self._frequencies) for sign in (1, -1))
        self.peak = float(np.square(self._waves).mean()) * self.positions[0]

    def _flat(self, frequencies: np.ndarray) -> np.ndarray:
        return frequencies[0] % self.field[0] * self.field[1] + frequencies[1] % self.field[1]

    @cached_property
    def _groups(self) -> list[_Group]:
        sizes = np.array(self.field)[:, np.newaxis]
        periods = np.lcm(*(sizes // np.gcd(self._frequencies, sizes)))
        return [self._group(np.flatnonzero(periods == period), int(period)) for period in np.unique(periods)]

    def _group(self, members: np.ndarray, period: int) -> _Group:
        spectrum = np.fft.fft(self._waves[:, :: self._waves.shape[1] // period]) / period
        # The other half of the harmonics are the complex conjugates of these.
        harmonics = np.arange(period // 2 + 1)
        twice = np.where(2 * harmonics % period, 2, 1)
        if period > EXACT_PERIOD:
            strength = np.abs(spectrum[:, harmonics]).sum(axis=0)
            harmonics = np.argsort(-strength, kind="stable")[:HARMONICS]
            generators, generator, multiple = members, np.arange(len(members)), np.ones(len(members), int)
        else:
            generators, generator, multiple = self._generated(members, period)
        multiples, multiple = np.unique(multiple, return_inverse=True)
        inverses = [pow(value, -1, period) for value in multiples.tolist()]
        table = spectrum[:, np.outer(inverses, harmonics) % period] * twice[harmonics]
        places = self._flat(self._frequencies[:, np.newaxis, generators] * harmonics[:, np.newaxis])
        return _Group(members, multiple, generator, places, table)

    def _generated(self, members: np.ndarray, period: int) -> tuple[list[int], np.ndarray, np.ndarray]:
        """A few of the members, and for every member, which of them it is a multiple of and how often."""
        units = np.flatnonzero(np.gcd(np.arange(period), period) == 1)
        generator, multiple = np.full((2, self.cells), -1, np.int32)
        generators: list[int] = []
        for member, place in zip(members.tolist(), self._place[members].tolist(), strict=True):
            if generator[place] < 0:
                reached = self._flat(np.outer(self._frequencies[:, member], units))
                generator[reached], multiple[reached] = len(generators), units
                generators.append(member)
        return generators, generator[self._place[members]], multiple[self._place[members]]

    def forward(self, image: np.ndarray) -> np.ndarray:
        spectrum = np.fft.fft2(image).ravel().conj()
        signal = np.empty((len(self._place), len(self._phases)))
        for members, multiple, generator, places, table in self._groups:
            signal[members] = (table @ spectrum[places]).real[:, multiple, generator].T
        return signal.ravel()

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        signal, spectrum = signal.reshape(-1, len(self._phases)), np.zeros(self.cells, complex)
        for members, multiple, generator, places, table in self._groups:
            spread = np.zeros((*table.shape[:2], places.shape[1]))
            spread[:, multiple, generator] = signal[members].T
            np.add.at(spectrum, places.ravel(), np.tensordot(table, spread, ([0, 1], [0, 1])).ravel())
        return np.real(np.fft.ifft2(spectrum.reshape(self.field), norm="forward"))

    def _known(self, measured: np.ndarray) -> np.ndarray:
        """The places in the spectrum whose amplitude and phase the measured steps both give."""
        steps = measured.reshape(-1, len(self._phases))
        bunched = (steps * np.exp(4j * np.pi * self._phases)).sum(axis=1)
        least = steps.sum(axis=1) + np.where(self._place == self._mirror, bunched.real, -np.abs(bunched))
        known = np.zeros(self.cells, bool)
        known[self._place] = known[self._mirror] = least > 0.1
        return known.reshape(self.field)

    def _rank(self, measured: np.ndarray) -> int:
        return int(np.count_nonzero(self._known(measured)))

    def _band(self, measured: np.ndarray) -> Operator:
        # Rounding lets other frequencies in, but so faintly that fitting them would only magnify noise.
        weights = self._known(measured)[:, : self.field[1] // 2 + 1] / self._power
        return lambda image: filtered(image, weights, self.field, self.field)

    @cached_property
    def _power(self) -> np.ndarray:
        """The half spectrum of `normal`, if fringes were pure cosines."""
        each = self.cells * self._waves.var(axis=1).sum() / 2 or 1.0
        power = np.full((self.field[0], self.field[1] // 2 + 1), each)
        power[np.ix_(*([0, size // 2] if size % 2 == 0 else [0] for size in self.field))] *= 2
        power[0, 0] = np.square(self.forward(np.ones(self.field))).sum() / self.cells
        return power

    def _complete_variance(self) -> np.ndarray:
        share = self._known(np.ones(self.positions, bool)).mean()
        return np.full(self.field, share * np.mean(1 / self._power))
