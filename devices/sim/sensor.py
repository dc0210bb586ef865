"""A detector on the bench: light in, flawed readings out."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri, pdtr

from ...masks.patterns.hashes import uniform

if TYPE_CHECKING:
    from .bench import Bench

_READ, _SHOT, _TRIGGER = range(3)


def poisson(mean: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """The quantile `chance` of a Poisson distribution, so that a count follows from one random number."""
    z = ndtri(chance)
    count = np.maximum(np.rint(mean + np.sqrt(mean) * z + (z * z - 1) / 6), 0)
    # Above this mean the expansion is within a small fraction of the spread, and the exact sum is slow.
    exact = mean < 1e4
    k, m, u = count[exact], mean[exact], chance[exact]
    while (low := pdtr(k, m) < u).any():
        k += low
    while (high := (k > 0) & (pdtr(np.maximum(k - 1, 0), m) >= u)).any():
        k -= high
    count[exact] = k
    return count


class Sensor:
    """The bench's bucket, or its reference detector, which sees the source alone and reads 1.

    Readings have shape (count, channels), and an overload is infinity. Noise depends on the seed,
    the exposure's index and how often that exposure has been read, so a resumed scan equals an unbroken one.
    """

    def __init__(self, bench: "Bench", sees_object: bool) -> None:
        self.bench, self._sees_object = bench, sees_object
        self.channels = bench.scene.values.shape[2] if sees_object else 1
        self.full_scale = bench.full_scale if sees_object else 1.0
        """The ideal reading with everything lit."""
        self.listeners: list[Callable[[np.ndarray], None]] = []
        """Called with the readings of each burst of triggers, like an instrument on the trigger cable."""
        flaws = bench.settings
        self.saturation = flaws.saturation if sees_object else None
        if flaws.adc_bits and self.saturation is None:
            self.saturation = 1.25 * self.full_scale + flaws.dark
        self._late = np.full((flaws.lag if sees_object else 0, self.channels), flaws.dark)
        self._repeat = self._unindexed = self._triggers = 0
        self._lock = threading.Lock()

    def restart(self) -> None:
        self._repeat = 0

    def read(self, exposure: float | None = None) -> np.ndarray:
        """One reading of the light that arrives from now on, with one value for each channel."""
        exposure = exposure or self.bench.exposure
        return self._convert(*self.bench.light(self._sees_object, exposure), exposure)[0]

    def trigger(self, light: np.ndarray, index: np.ndarray, exposure: float) -> None:
        if not self.listeners:
            return
        readings, flaws = self._convert(light, index, exposure), self.bench.settings
        if flaws.missed_triggers or flaws.extra_triggers:
            # These faults belong to the moment and not to the exposure, or no retake could succeed.
            chance = uniform(flaws.seed, _TRIGGER, self._sees_object, self._triggers + np.arange(len(index)))
            self._triggers += len(index)
            counts = 1 - (chance < flaws.missed_triggers) + (chance > 1 - flaws.extra_triggers)
            readings = readings.repeat(counts, axis=0)
        for listener in self.listeners:
            listener(readings)

    def _convert(self, light: np.ndarray, index: np.ndarray, exposure: float) -> np.ndarray:
        flaws = self.bench.settings
        with self._lock:
            # The reference detector is taken to be bright enough for its own noise not to matter.
            if self._sees_object and (flaws.photon_rate or flaws.read_noise):
                light = self._noisy(light, index, exposure)
            readings = light + flaws.dark if self._sees_object else light
            if self.saturation:
                overloaded = readings >= self.saturation
                if flaws.adc_bits:
                    step = self.saturation / 2**flaws.adc_bits
                    readings = np.maximum(np.rint(readings / step), 0) * step
                readings = np.where(overloaded, np.inf, readings)
            if len(self._late):
                readings, self._late = np.split(np.concatenate([self._late, readings]), [len(readings)])
        return readings

    def _noisy(self, light: np.ndarray, index: np.ndarray, exposure: float) -> np.ndarray:
        flaws = self.bench.settings
        repeat = np.where(index < 0, self._unindexed + np.arange(len(index)), self._repeat)
        self._repeat, self._unindexed = self._repeat + 1, self._unindexed + len(index)
        keys = index[:, np.newaxis] + 1, repeat[:, np.newaxis], np.arange(self.channels)
        if flaws.photon_rate:
            photons = flaws.photon_rate * exposure
            light = poisson(np.maximum(light, 0) * photons, uniform(flaws.seed, _SHOT, *keys)) / photons
        if flaws.read_noise:
            light = light + flaws.read_noise * ndtri(uniform(flaws.seed, _READ, *keys))
        return light
