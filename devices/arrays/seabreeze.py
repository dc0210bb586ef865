"""An Ocean spectrometer, through python-seabreeze."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...masks import InputError, InstrumentError
from ...masks.errors import require
from ...masks.scans.channels import ChannelAxis
from ...masks.settings import AsTuple, Positive
from ..core.instrument import Address
from ..core.library import library_faults
from .base import ArrayBucket, ArraySettings

FREE_RUNNING = 0
"""The trigger mode that seabreeze calls normal."""
# The library rescales counts so that saturation is the converter's top, and rounding can leave them short.
ROUNDING = 0.5
BUFFERED_MODELS = ("QE-PRO", "QEPRO")
"""These give the oldest spectrum of a long buffer, so they cannot be used unless it can be cleared."""


class SeabreezeSettings(ArraySettings):
    channels: int = Field(ge=1, le=4096, examples=[1])
    """The bands into which the pixels of `span` are binned. As many as there are pixels keeps each apart."""
    span: Annotated[tuple[Positive, Positive], AsTuple] | None = None
    """[shortest, longest] wavelength to keep, in nanometres. By default, every pixel."""
    serial: Address | None = None
    """The spectrometer's serial number. Needed if several are attached."""
    library: Literal["cseabreeze", "pyseabreeze"] = "cseabreeze"
    """The backend of seabreeze. Some models are known to only one."""
    discard: int = Field(default=2, ge=2, le=1000)
    """The spectra to throw away, at least, before each reading: one that is waiting, and one in hand."""
    correct_dark: bool = False
    """Subtract the mean of the covered pixels from each spectrum."""
    correct_nonlinearity: bool = False
    """Apply the spectrometer's stored correction for nonlinearity."""

    @model_validator(mode="after")
    def _span_rises(self) -> Self:
        if self.span and self.span[0] >= self.span[1]:
            raise ValueError(f"span must be [shortest, longest] in nanometres, not {list(self.span)}.")
        return self

    @property
    def channel_count(self) -> int:
        return self.channels


class Seabreeze(ArrayBucket[SeabreezeSettings]):
    """Reads the mean counts of each band of pixels. The bands' mean wavelengths are its channel axis.

    >>> Seabreeze(channels=16, span=(400, 720)).channel_count
    16
    """

    Settings = SeabreezeSettings
    emulator = "huffghost.devices.emulators.buckets.seabreeze:connect"
    _library = "seabreeze"
    _remedy = "Close OceanView, check the cable, and run seabreeze_os_setup once on this computer."
    _spectrometer: Any = None

    def _spectrometers(self) -> Any:
        """The module `seabreeze.spectrometers`, on the chosen backend."""
        backends = require("seabreeze.backends", "seabreeze")
        if backends.BackendConfig.requested != self.settings.library:
            backends.use(self.settings.library)
        return require("seabreeze.spectrometers", "seabreeze")

    def _chosen(self, attached: list[Any]) -> Any:
        serial = self.settings.serial
        matches = [device for device in attached if serial in (None, device.serial_number)]
        if len(matches) == 1:
            return matches[0]
        if not attached:
            raise InstrumentError(
                f"{self.settings.library} finds no spectrometer. {self._remedy} Or try the other library."
            )
        listed = ", ".join(f"{device.serial_number!r} ({device.model})" for device in attached)
        raise InstrumentError(f"set serial to one of the attached spectrometers: {listed}.")

    def _connect(self) -> str:
        library = self.backend or self._spectrometers()
        spectrometer = library.Spectrometer(self._chosen(library.list_devices()))
        self._spectrometer = spectrometer
        features = spectrometer.f
        if spectrometer.model in BUFFERED_MODELS and features.data_buffer is None:
            raise InstrumentError(
                f"{self.settings.library} cannot clear the buffer of a {spectrometer.model}, so its spectra "
                'would be old. Use library = "cseabreeze".'
            )
        # Another program may have left it waiting for a trigger, smoothing or averaging.
        spectrometer.trigger_mode(FREE_RUNNING)
        if features.spectrum_processing is not None:
            features.spectrum_processing.set_boxcar_width(0)
            features.spectrum_processing.set_scans_to_average(1)
        self._top = float(spectrometer.max_intensity)
        self._find_bands(np.asarray(spectrometer.wavelengths(), float))
        self._find_corrections(features)
        return f"Ocean {spectrometer.model} {spectrometer.serial_number}"

    def _find_bands(self, wavelengths: np.ndarray) -> None:
        settings = self.settings
        if not (np.diff(wavelengths) > 0).all():
            raise InstrumentError("its wavelengths do not rise from pixel to pixel. Restore its calibration.")
        covered = f"{wavelengths[0]:.2f} to {wavelengths[-1]:.2f} nm"
        shortest, longest = settings.span or (wavelengths[0], wavelengths[-1])
        if shortest < wavelengths[0] or longest > wavelengths[-1]:
            raise InputError(f"{self.name}: span = [{shortest:g}, {longest:g}], but it covers {covered}.")
        self._pixels = np.flatnonzero((shortest <= wavelengths) & (wavelengths <= longest))
        count = len(self._pixels)
        if count < settings.channels:
            raise InputError(
                f"{self.name}: channels = {settings.channels}, but it has {count} pixels from "
                f"{shortest:g} to {longest:g} nm. Use fewer channels, or a wider span."
            )
        self._band = np.arange(count) * settings.channels // count
        self.channel_axis = ChannelAxis("wavelength", "nm", tuple(self._band_means(wavelengths).tolist()))

    def _find_corrections(self, features: Any) -> None:
        settings = self.settings
        self._covered = list(features.spectrometer.get_electric_dark_pixel_indices())
        if settings.correct_dark and not self._covered:
            raise InputError(f"{self.name}: it has no covered pixels. Set correct_dark = false.")
        if not settings.correct_nonlinearity:
            return
        self._coefficients = []
        if features.nonlinearity_coefficients is not None:
            self._coefficients = list(features.nonlinearity_coefficients.get_nonlinearity_coefficients())
        if not any(self._coefficients):
            raise InputError(f"{self.name}: it stores no such correction. Set correct_nonlinearity = false.")

    def _close(self) -> None:
        spectrometer = self._spectrometer
        self._spectrometer = None
        if spectrometer is not None:
            with library_faults(self._library):
                spectrometer.close()

    def _expose(self, exposure: float) -> None:
        microseconds = round(exposure * 1e6)
        least, most = self._spectrometer.integration_time_micros_limits
        if not least <= microseconds <= most:
            raise InputError(
                f"{self.name}: exposure = {exposure:g} s, but it takes {least / 1e6:g} to {most / 1e6:g} s."
            )
        self._spectrometer.integration_time_micros(microseconds)

    def _flush(self) -> None:
        buffer = self._spectrometer.f.data_buffer
        if buffer is not None:
            buffer.clear()

    def _frame(self) -> np.ndarray:
        return np.asarray(self._spectrometer.intensities(), float)

    def _band_means(self, spectrum: np.ndarray) -> np.ndarray:
        # Bands can differ by one pixel, which would show as a ripple in their sums.
        return np.bincount(self._band, spectrum[self._pixels]) / np.bincount(self._band)

    def _corrected(self, counts: np.ndarray) -> np.ndarray:
        """x / P(x), where x is the counts above the covered pixels' and P the stored polynomial.

        The library can do this itself, but its result no longer shows which pixels were saturated.
        """
        dark = counts[self._covered].mean() if self._covered else 0.0
        light = counts - dark
        if self.settings.correct_nonlinearity:
            light = light / np.polynomial.polynomial.polyval(light, self._coefficients)
        if self.settings.correct_dark:
            return light
        return light + dark

    def _channels(self, frame: np.ndarray) -> np.ndarray:
        saturated = self._saturated(frame, self._top - ROUNDING)
        return self._band_means(np.where(saturated, np.inf, self._corrected(frame)))
