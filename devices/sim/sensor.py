"""A detector on the bench: light in, flawed readings out."""

import threading
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.special import ndtri, pdtr

from ...masks import Scan
from ...masks.patterns.hashes import uniform
from ..core.clock import Clock
from ..core.modulator_settings import ModulatorSettings
from .optics import Scene
from .settings import BenchSettings

# Keys that give each kind of noise its own stream of random numbers.
_READ, _SHOT, _TRIGGER = range(3)
# Above this mean the expansion is within a small fraction of the spread, and the exact sum is slow.
_EXACT_BELOW = 1e4
# A converter's range over the fully lit object's reading. A choice, which leaves room for noise and drift.
_ADC_HEADROOM = 1.25


def poisson(mean: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """The quantile `chance` of a Poisson distribution, so that a count follows from one random number.

    It is the least count k with P(X <= k) >= chance. The Cornish-Fisher expansion about the normal
    quantile z gives k = mean + z sqrt(mean) + (z² - 1) / 6, which is then stepped to the exact value.
    """
    z = ndtri(chance)
    count = np.maximum(np.rint(mean + np.sqrt(mean) * z + (z * z - 1) / 6), 0)
    small = mean < _EXACT_BELOW
    count[small] = _exact_quantile(count[small], mean[small], chance[small])
    return count


def _exact_quantile(count: np.ndarray, mean: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Step guesses to the quantile. `pdtr(k, mean)` is P(X <= k)."""
    while (too_low := pdtr(count, mean) < chance).any():
        count = count + too_low
    while True:
        one_fewer = np.maximum(count - 1, 0)
        too_high = (count > 0) & (pdtr(one_fewer, mean) >= chance)
        if not too_high.any():
            return count
        count = count - too_high


class BenchView(Protocol):
    """What a sensor, and an emulator that holds one, may read of the bench. `Bench` describes each."""

    settings: BenchSettings
    scene: Scene
    full_scale: float
    exposure: float
    _since: float
    _modulator: ModulatorSettings

    @property
    def scan(self) -> Scan | None: ...

    @property
    def clock(self) -> Clock: ...

    def light(
        self, sees_object: bool, exposure: float, window: tuple[float, float] | None = None
    ) -> tuple[np.ndarray, np.ndarray]: ...


class Sensor:
    """The bench's bucket, or its reference detector, which sees the source alone and reads 1.

    Readings have shape (count, channels), and an overload is infinity. Noise depends on the seed,
    the exposure's index and how often that exposure has been read, so a resumed scan equals an unbroken one.
    A detector's emulator is given one.

    >>> from huffghost.devices import Bench
    >>> Bench(np.ones((2, 3)), dark=0.25).bucket.read().tolist()
    [0.25]
    """

    def __init__(self, bench: BenchView, sees_object: bool) -> None:
        flaws = bench.settings
        self.bench = bench
        self._sees_object = sees_object
        self.channels = 1
        """The values in one reading."""
        self.full_scale = 1.0
        """The ideal reading with everything lit."""
        self.saturation: float | None = None
        """The reading at which it overloads."""
        lag = 0
        if sees_object:
            self.channels = bench.scene.values.shape[2]
            self.full_scale = bench.full_scale
            self.saturation = flaws.saturation
            lag = flaws.lag
        if flaws.adc_bits and self.saturation is None:
            self.saturation = _ADC_HEADROOM * self.full_scale + flaws.dark
        self.listeners: list[Callable[[np.ndarray], None]] = []
        """Called with the readings of each burst of triggers, like an instrument on the trigger cable."""
        self._late = np.full((lag, self.channels), flaws.dark)
        """The readings that a late detector has taken but not yet given."""
        self._repeat = 0
        """How often the exposures in hand have been read."""
        self._unindexed = 0
        """The readings so far, which stands in for `_repeat` outside a scan."""
        self._triggers = 0
        self._lock = threading.Lock()

    def restart(self) -> None:
        """For the bench: new exposures are in hand, and none of them has been read."""
        self._repeat = 0

    def read(self, exposure: float | None = None, after: float = 0.0) -> np.ndarray:
        """One reading of the light that arrives from now on, with one value for each channel.

        A moving plate is seen from `after` seconds on: for `exposure`, or without one for an instant.
        """
        window = (after, after + (exposure or 0.0))
        exposure = exposure or self.bench.exposure
        light, index = self.bench.light(self._sees_object, exposure, window)
        return self._convert(light, index, exposure)[0]

    def trigger(self, light: np.ndarray, index: np.ndarray, exposure: float) -> None:
        """For the bench: send the listeners a reading for each row of `light`."""
        if not self.listeners:
            return
        flaws = self.bench.settings
        readings = self._convert(light, index, exposure)
        if flaws.missed_triggers or flaws.extra_triggers:
            # These faults belong to the moment and not to the exposure, or no retake could succeed.
            moments = self._triggers + np.arange(len(index))
            self._triggers += len(index)
            chance = uniform(flaws.seed, _TRIGGER, self._sees_object, moments)
            missed = chance < flaws.missed_triggers
            doubled = chance > 1 - flaws.extra_triggers
            readings = readings.repeat(1 - missed + doubled, axis=0)
        for listener in self.listeners:
            listener(readings)

    def _convert(self, light: np.ndarray, index: np.ndarray, exposure: float) -> np.ndarray:
        """Light to readings: noise, the dark level, the converter, and then the lag."""
        flaws = self.bench.settings
        readings = light
        with self._lock:
            # The reference detector is taken to be bright enough for its own noise not to matter.
            if self._sees_object:
                if flaws.photon_rate or flaws.read_noise:
                    readings = self._noisy(readings, index, exposure)
                readings = readings + flaws.dark
            if self.saturation:
                overloaded = readings >= self.saturation
                if flaws.adc_bits:
                    step = self.saturation / 2**flaws.adc_bits
                    readings = np.maximum(np.rint(readings / step), 0) * step
                readings = np.where(overloaded, np.inf, readings)
            if len(self._late):
                queue = np.concatenate([self._late, readings])
                self._late = queue[len(readings) :]
                readings = queue[: len(readings)]
        return readings

    def _noisy(self, light: np.ndarray, index: np.ndarray, exposure: float) -> np.ndarray:
        """Poisson(light * photons) / photons + Normal(0, read_noise), where a reading of 1 is `photons`."""
        flaws = self.bench.settings
        repeat = np.where(index < 0, self._unindexed + np.arange(len(index)), self._repeat)
        self._repeat += 1
        self._unindexed += len(index)
        # A random number is a hash of these keys. The index -1, outside a scan, becomes the key 0.
        keys = (index[:, np.newaxis] + 1, repeat[:, np.newaxis], np.arange(self.channels))
        if flaws.photon_rate:
            photons = flaws.photon_rate * exposure
            mean = np.maximum(light, 0) * photons
            light = poisson(mean, uniform(flaws.seed, _SHOT, *keys)) / photons
        if flaws.read_noise:
            light = light + flaws.read_noise * ndtri(uniform(flaws.seed, _READ, *keys))
        return light
