"""Any SLM that slmsuite drives."""

import sys
from contextlib import redirect_stdout
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...masks import InputError, Patterns
from ...masks.errors import require
from ...masks.settings import AsTuple, Seconds
from ..core.library import library_faults
from ..core.modulator import Modulator
from ..core.modulator_settings import ModulatorSettings

Side = Annotated[int, Field(ge=1, le=16384)]
Numbers = Annotated[tuple[int | float, ...], AsTuple]
Option = Annotated[tuple[str, str | bool | int | float | Numbers], AsTuple]

CLASSES = {
    "hamamatsu": "Hamamatsu",
    "holoeye": "Holoeye",
    "meadowlark": "Meadowlark",
    "santec": "Santec",
    "screenmirrored": "ScreenMirrored",
    "simulated": "SimulatedSLM",
    "texasinstruments": "PLM",
}
"""The class in each module of `slmsuite.hardware.slms`. An experiment file can load no other."""
TOLD_THEIR_SIZE = ("hamamatsu", "simulated")
TOLD_THEIR_BITS = ("santec", "screenmirrored", "simulated")
OWN_KEYS = {"resolution": "resolution", "bitdepth": "bits", "wav_um": "wav_um", "settle_time_s": "settle"}
"""The keywords of slmsuite that have a key of their own."""


class SlmsuiteSettings(ModulatorSettings):
    model: Literal[
        "hamamatsu", "holoeye", "meadowlark", "santec", "screenmirrored", "simulated", "texasinstruments"
    ] = Field(examples=["hamamatsu"])
    """The module of `slmsuite.hardware.slms` that drives the SLM."""
    resolution: Annotated[tuple[Side, Side], AsTuple] = Field(examples=[[1024, 1272]])  # pyright: ignore
    """[rows, cols] of the SLM's pixels. One of any other size is refused."""
    wav_um: float = Field(ge=0.1, le=20, examples=[0.633])
    """The light's wavelength in micrometres, for which some SLMs choose their voltages."""
    bits: int = Field(default=8, ge=2, le=16)
    """The SLM's own bits of grey. One with any other number is refused."""
    settle: Seconds = 0.3
    """Seconds between sending a pattern and reading it. The default is slmsuite's."""
    options: Annotated[tuple[Option, ...], AsTuple] | None = None
    """[name, value] of each further keyword for slmsuite's class, such as [["display_number", 2]]."""

    @model_validator(mode="after")
    def _options_are_distinct(self) -> Self:
        names = [name for name, _ in self.options or ()]
        for name in names:
            if name in OWN_KEYS:
                raise ValueError(f"options cannot set {name}. Use the key {OWN_KEYS[name]}.")
            if names.count(name) > 1:
                raise ValueError(f"options has {name} twice.")
        return self


class Slmsuite(Modulator[SlmsuiteSettings]):
    """Sends grey levels as integers, which slmsuite neither wraps nor corrects.

    >>> Slmsuite(model="santec", resolution=(1200, 1920), bits=10, wav_um=0.633).settings.levels
    1024
    """

    Settings = SlmsuiteSettings
    emulator = "huffghost.devices.emulators.modulators.slmsuite:connect"
    _slm: Any = None

    def _class(self) -> Any:
        model = self.settings.model
        # On import, slmsuite ties its log to standard output, which `--json` keeps for the result.
        with redirect_stdout(sys.stderr):
            module = require(f"slmsuite.hardware.slms.{model}", "slmsuite")
        return getattr(module, CLASSES[model])

    def _keywords(self) -> dict[str, Any]:
        settings = self.settings
        keywords: dict[str, Any] = dict(settings.options or ())
        keywords["wav_um"] = settings.wav_um
        if settings.model in TOLD_THEIR_SIZE:
            # A resolution in slmsuite is (width, height).
            keywords["resolution"] = settings.resolution[::-1]
        if settings.model in TOLD_THEIR_BITS:
            keywords["bitdepth"] = settings.bits
        return keywords

    def _open(self) -> str:
        settings = self.settings
        with library_faults("slmsuite", "Check options, the cable, and that the maker's SDK is installed."):
            make = self.backend or self._class()
            slm = make(**self._keywords())
        self._slm = slm
        # slmsuite opens an SLM at zero phase, which is its highest grey level.
        self._dark()
        rows, cols = slm.shape
        if (rows, cols) != settings.resolution or slm.bitdepth != settings.bits:
            raise InputError(
                f"{self.name}: the SLM has resolution = [{rows}, {cols}] and bits = {slm.bitdepth}, but the "
                f"settings say {list(settings.resolution)} and {settings.bits}. Change them."
            )
        return f"{CLASSES[settings.model]} {slm.name}, {rows}x{cols} pixels of {slm.bitdepth} bits"

    def _close(self) -> None:
        slm = self._slm
        self._slm = None
        if slm is not None:
            with library_faults("slmsuite"):
                slm.close()

    def _blank(self) -> np.ndarray:
        # Only integers of the SLM's own type pass unchanged. Floats would be taken for phases.
        return np.zeros(self._slm.shape, self._slm.dtype)

    def _send(self, frame: np.ndarray) -> None:
        with library_faults("slmsuite"):
            self._slm.set_phase(frame, phase_correct=False, settle=False)

    def _show(self, patterns: Patterns) -> None:
        layout = self.settings.layout(patterns.field)
        frame = self._blank()
        frame[layout.window] = layout.pixels(patterns)[0]
        self._send(frame)

    def _dark(self) -> None:
        self._send(self._blank())
