"""A free-running spectrometer, in place of the module `seabreeze.spectrometers`."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from ...sim.sensor import Sensor
from ..parts.frames import OFFSET, TOP, Frames

PIXELS = 2048
COVERED = list(range(8))
RANGE = (340.0, 1020.0)
"""Nanometres, where the settings name no span."""


class Spectrometer:
    """The object's channels lie side by side over the span, on equal numbers of pixels."""

    model = "emulated"
    max_intensity = float(TOP)
    integration_time_micros_limits = (1000, 65_000_000)

    def __init__(self, sensor: Sensor, span: tuple[float, float] | None, serial: str | None) -> None:
        self.frames = Frames(sensor, free_running=True)
        self.serial_number = serial or "EMU00001"
        # As another program might leave it: waiting for a hardware trigger.
        self.mode = 3
        shortest, longest = span or RANGE
        place = np.linspace(0, 1, max(PIXELS, 2 * sensor.channels))
        # A grating's dispersion is not quite linear.
        place = place + 0.05 * place * (1 - place)
        if span:
            place = 1.2 * place - 0.1
        self._wavelengths = shortest + (longest - shortest) * place
        self._lit = np.flatnonzero((place >= 0) & (place <= 1))
        covered = COVERED if span else []
        self.f = SimpleNamespace(
            data_buffer=None,
            spectrum_processing=None,
            spectrometer=SimpleNamespace(get_electric_dark_pixel_indices=lambda: covered),
            nonlinearity_coefficients=SimpleNamespace(get_nonlinearity_coefficients=lambda: [1.0]),
        )

    def unplug(self) -> None:
        self.frames.unplug()

    def list_devices(self) -> list[Self]:
        return [self]

    def Spectrometer(self, device: Self) -> Self:
        return device

    def wavelengths(self) -> np.ndarray:
        return self._wavelengths

    def trigger_mode(self, mode: int) -> None:
        self.frames.answer()
        self.mode = mode

    def integration_time_micros(self, microseconds: int) -> None:
        self.frames.answer()
        self.frames.exposure = microseconds / 1e6

    def intensities(self) -> np.ndarray:
        if self.mode != 0:
            raise TimeoutError("Operation timed out")
        counts = self.frames.next()
        spectrum = np.full(len(self._wavelengths), float(OFFSET))
        channel = np.arange(len(self._lit)) * len(counts) // len(self._lit)
        spectrum[self._lit] = counts[channel]
        return spectrum

    def close(self) -> None:
        pass


@contextmanager
def connect(settings: dict[str, Any], sensor: Sensor) -> Iterator[dict[str, Any]]:
    yield {"backend": Spectrometer(sensor, settings.get("span"), settings.get("serial"))}
