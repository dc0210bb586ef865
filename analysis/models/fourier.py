"""The fast model of Fourier patterns, as they are shown: rounded, and bent by the modulator's response.

A fringe that is not a pure cosine also sees the multiples of its frequency. Frequencies that are multiples
of each other see the same ones, so one small matrix product serves each such group.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...masks.patterns.fourier import Fringes
from ..linear.fft import filtered
from ..linear.solver import Operator
from .family import Transformed

EXACT_PERIOD = 4096
"""Up to this period every harmonic is kept. The table for that grows as the square of the period."""
HARMONICS = 32
"""How many of a fringe's strongest harmonics are kept if it repeats after over `EXACT_PERIOD` places."""
LEAST_WEIGHT = 0.1
"""Steps that leave part of a frequency unknown give it a weight of 0, and others at least 0.5."""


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
    """signal[f, step] = the sum over harmonics h of c[step, h] * conj(X[h f]).

    X is the image's spectrum, and c holds the Fourier coefficients of one period of the fringe as shown.
    """

    def __init__(self, basis: Fringes, light: Operator) -> None:
        super().__init__(basis, light)
        self._frequencies = basis.frequencies
        self._phases = basis.phases
        self._waves = light(basis.waves)
        self._place = self._flat(self._frequencies)
        self._mirror = self._flat(-self._frequencies)
        self.peak = float(np.square(self._waves).mean()) * self.positions[0]

    def _flat(self, frequencies: np.ndarray) -> np.ndarray:
        """The places in the flattened spectrum of frequencies (2, ...), in cycles down and across."""
        rows, cols = self.field
        return (frequencies[0] % rows) * cols + frequencies[1] % cols

    @cached_property
    def _groups(self) -> list[_Group]:
        sizes = np.array(self.field)[:, np.newaxis]
        down, across = sizes // np.gcd(self._frequencies, sizes)
        periods = np.lcm(down, across)
        return [self._group(np.flatnonzero(periods == period), int(period)) for period in np.unique(periods)]

    def _group(self, members: np.ndarray, period: int) -> _Group:
        stride = self._waves.shape[1] // period
        spectrum = np.fft.fft(self._waves[:, ::stride]) / period
        # The other half of the harmonics are the complex conjugates of these.
        harmonics = np.arange(period // 2 + 1)
        own_conjugate = 2 * harmonics % period == 0
        copies = np.where(own_conjugate, 1, 2)
        if period > EXACT_PERIOD:
            strength = np.abs(spectrum[:, harmonics]).sum(axis=0)
            harmonics = np.argsort(-strength, kind="stable")[:HARMONICS]
            # Multiples do not share their strongest harmonics, so each member is its own generator.
            generators = members
            generator = np.arange(len(members))
            multiple = np.ones(len(members), int)
        else:
            generators, generator, multiple = self._generated(members, period)
        multiples, multiple = np.unique(multiple, return_inverse=True)
        # Harmonic h of a generator is harmonic h / m, modulo the period, of its multiple m.
        inverses = [pow(value, -1, period) for value in multiples.tolist()]
        table = spectrum[:, np.outer(inverses, harmonics) % period] * copies[harmonics]
        places = self._flat(self._frequencies[:, np.newaxis, generators] * harmonics[:, np.newaxis])
        return _Group(members, multiple, generator, places, table)

    def _generated(self, members: np.ndarray, period: int) -> tuple[list[int], np.ndarray, np.ndarray]:
        """A few of the members, and for every member, which of them it is a multiple of and how often."""
        # The multiples that keep a frequency's period.
        units = np.flatnonzero(np.gcd(np.arange(period), period) == 1)
        # By place in the spectrum, with -1 where no generator has reached yet.
        generator = np.full(self.cells, -1, np.int32)
        multiple = np.full(self.cells, -1, np.int32)
        places = self._place[members]
        generators: list[int] = []
        for member, place in zip(members.tolist(), places.tolist(), strict=True):
            if generator[place] < 0:
                reached = self._flat(np.outer(self._frequencies[:, member], units))
                generator[reached] = len(generators)
                multiple[reached] = units
                generators.append(member)
        return generators, generator[places], multiple[places]

    def forward(self, image: np.ndarray) -> np.ndarray:
        spectrum = np.fft.fft2(image).ravel().conj()
        signal = np.empty((len(self._place), len(self._phases)))
        for members, multiple, generator, places, table in self._groups:
            values = (table @ spectrum[places]).real  # (step, multiple, generator)
            signal[members] = values[:, multiple, generator].T
        return signal.ravel()

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        signal = signal.reshape(-1, len(self._phases))
        spectrum = np.zeros(self.cells, complex)
        for members, multiple, generator, places, table in self._groups:
            values = np.zeros((*table.shape[:2], places.shape[1]))  # (step, multiple, generator)
            values[:, multiple, generator] = signal[members].T
            amplitudes = np.tensordot(table, values, ([0, 1], [0, 1]))  # (harmonic, generator)
            np.add.at(spectrum, places.ravel(), amplitudes.ravel())
        return np.real(np.fft.ifft2(spectrum.reshape(self.field), norm="forward"))

    def _known(self, measured: np.ndarray) -> np.ndarray:
        """The places in the spectrum whose amplitude and phase the measured steps both give.

        For n steps at phases p, the normal matrix of a frequency's cosine and sine has the eigenvalues
        (n + |b|) / 2 and (n - |b|) / 2, where b is the sum of exp(2ip). Its weight is twice the smaller.
        """
        steps = measured.reshape(-1, len(self._phases))
        bunched = (steps * np.exp(4j * np.pi * self._phases)).sum(axis=1)
        count = steps.sum(axis=1)
        # A frequency that is its own mirror has no sine, so only the weight of its cosine counts.
        is_real = self._place == self._mirror
        weight = np.where(is_real, count + bunched.real, count - np.abs(bunched))
        determined = weight > LEAST_WEIGHT
        known = np.zeros(self.cells, bool)
        known[self._place] = determined
        known[self._mirror] = determined
        return known.reshape(self.field)

    def _rank(self, measured: np.ndarray) -> int:
        return int(np.count_nonzero(self._known(measured)))

    def _band(self, measured: np.ndarray) -> Operator:
        # Rounding lets other frequencies in, but so faintly that fitting them would only magnify noise.
        known = self._known(measured)[:, : self._power.shape[1]]
        weights = np.where(known, 1 / self._power, 0.0)
        return lambda image: filtered(image, weights, self.field, self.field)

    @cached_property
    def _power(self) -> np.ndarray:
        """The half spectrum of `normal`, if fringes were pure cosines."""
        rows, cols = self.field
        each = self.cells * self._waves.var(axis=1).sum() / 2
        if each == 0:  # Fringes without contrast, as on a field of one cell.
            each = 1.0
        power = np.full((rows, cols // 2 + 1), each)
        power[np.ix_(_own_mirrors(rows), _own_mirrors(cols))] *= 2
        power[0, 0] = np.square(self.forward(np.ones(self.field))).sum() / self.cells
        return power

    def _complete_variance(self) -> np.ndarray:
        share = self._known(np.ones(self.positions, bool)).mean()
        return np.full(self.field, share * np.mean(1 / self._power))


def _own_mirrors(size: int) -> list[int]:
    """The frequencies along an axis that equal their own negatives."""
    if size % 2 == 0:
        return [0, size // 2]
    return [0]
