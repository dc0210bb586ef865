"""Regions of any Micro-Manager camera, through pymmcore-plus."""

import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...masks import InputError, InstrumentError
from ...masks.errors import log, require
from ...masks.scans.channels import ChannelAxis
from ...masks.settings import AsTuple
from ..core.instrument import Address
from ..core.library import library_faults
from .base import EXPOSURE_TOLERANCE, ArrayBucket, ArraySettings

Start = Annotated[int, Field(ge=0, lt=2**16)]
Length = Annotated[int, Field(ge=1, le=2**16)]
Region = Annotated[tuple[Start, Start, Length, Length], AsTuple]
Property = Annotated[tuple[str, str | int | float], AsTuple]

# The share by which a camera may round a property's number. A choice.
PROPERTY_TOLERANCE = 0.01
# Deeper pixels are sums or floats, so their type's top is not the converter's.
MOST_CONVERTER_BITS = 16


class CameraSettings(ArraySettings):
    config: str = Field(min_length=1, examples=["MMConfig_demo.cfg"])
    """A Micro-Manager configuration: its full path, or its name in Micro-Manager's folder."""
    folder: Address | None = None
    """Micro-Manager's folder, which holds its adapters. By default, the one that pymmcore-plus finds."""
    label: str | None = None
    """The camera's label in the configuration. By default, the configuration's own choice."""
    regions: Annotated[tuple[Region, ...], Field(min_length=1, max_length=4096), AsTuple] | None = None
    """For each channel, the [top, left, rows, cols] of the pixels to sum. By default, the whole frame."""
    properties: Annotated[tuple[Property, ...], AsTuple] | None = None
    """[name, value] of each of the camera's properties to set, in order, such as [["Binning", 2]]."""

    @property
    def channel_count(self) -> int:
        return len(self.regions) if self.regions else 1


def _is_same(asked: str | float, taken: str) -> bool:
    """Whether a property holds what it was given. Micro-Manager rewrites numbers, such as 2 as 2.0000."""
    try:
        return math.isclose(float(asked), float(taken), rel_tol=PROPERTY_TOLERANCE)
    except ValueError:
        return str(asked) == taken


class Camera(ArrayBucket[CameraSettings]):
    """Snaps a frame, and reads the sum of the counts in each region.

    >>> Camera(config="MMConfig_demo.cfg", regions=[[0, 0, 8, 8], [0, 8, 8, 8]]).channel_count
    2
    """

    Settings = CameraSettings
    emulator = "huffghost.devices.emulators.buckets.camera:connect"
    _library = "Micro-Manager"
    _remedy = "Close other programs that hold the camera, and check that `mmcore list` shows its adapters."
    _core: Any = None
    _state: tuple[tuple[str, str], ...] = ()
    """Each of the camera's properties, once the settings are applied."""

    def _configuration(self, folders: list[str]) -> Path:
        """The library would look in the working folder, which differs from one run to the next."""
        config = Path(self.settings.config).expanduser()
        places = [config] if config.is_absolute() else [Path(folder, config) for folder in folders]
        for place in places:
            if place.is_file():
                return place
        searched = ", ".join(map(str, places)) or "Micro-Manager's folder, which was not found"
        raise InputError(f"{self.name}: there is no configuration at {searched}. Give its full path.")

    def _load(self) -> Any:
        if self.backend:
            self._core = self.backend
            return self._core
        folder = self.settings.folder
        if folder:
            folder = str(Path(folder).expanduser())
        core = require("pymmcore_plus", "camera").CMMCorePlus(mm_path=folder)
        self._core = core
        core.loadSystemConfiguration(self._configuration(core.getDeviceAdapterSearchPaths()))
        return core

    def _connect(self) -> str:
        settings = self.settings
        core = self._load()
        if settings.label:
            core.setCameraDevice(settings.label)
        label = core.getCameraDevice()
        if not label:
            raise InputError(f"{self.name}: {settings.config} chooses no camera. Name one with label.")
        self._set_properties(label)
        if core.getNumberOfCameraChannels() > 1:
            raise InputError(
                f"{self.name}: {label} gives several images at once. Name one camera with label."
            )
        # A crop left by another program would shift every region.
        core.clearROI()
        self._shape = (core.getImageHeight(), core.getImageWidth())
        self._bits = core.getImageBitDepth()
        self._find_regions()
        self._state = tuple((key, core.getProperty(label, key)) for key in core.getDevicePropertyNames(label))
        if self._bits > MOST_CONVERTER_BITS and settings.overload is None:
            log.warning("%s: %d-bit pixels do not show saturation. Set overload.", self.name, self._bits)
        rows, cols = self._shape
        adapter = f"{core.getDeviceLibrary(label)} {core.getDeviceName(label)}"
        return f"{adapter}, {rows}x{cols} pixels of {self._bits} bits"

    def _set_properties(self, label: str) -> None:
        core = self._core
        known = core.getDevicePropertyNames(label)
        properties = self.settings.properties or ()
        for key, value in properties:
            if key not in known:
                raise InputError(f"{self.name}: {label} has no property {key!r}. It has: {', '.join(known)}.")
            core.setProperty(label, key, value)
            core.waitForDevice(label)
        # They are read back last, since one property can change another.
        for key, value in properties:
            taken = core.getProperty(label, key)
            if not _is_same(value, taken):
                raise InputError(f"{self.name}: {label} took {taken!r} for {key} = {value!r}. Use another.")

    def _find_regions(self) -> None:
        height, width = self._shape
        self._windows = []
        for region in self.settings.regions or [(0, 0, height, width)]:
            top, left, rows, cols = region
            if top + rows > height or left + cols > width:
                raise InputError(
                    f"{self.name}: the region {list(region)} leaves the frame of {height} rows and {width} "
                    "columns. A region is [top, left, rows, cols], in pixels after binning."
                )
            self._windows.append((slice(top, top + rows), slice(left, left + cols)))
        if len(self._windows) > 1:
            self.channel_axis = ChannelAxis("region", "", tuple(range(len(self._windows))))

    def _close(self) -> None:
        core = self._core
        self._core = None
        if core is not None:
            with library_faults(self._library):
                core.unloadAllDevices()

    def _expose(self, exposure: float) -> None:
        core = self._core
        core.setExposure(1000 * exposure)
        core.waitForDevice(core.getCameraDevice())
        taken = core.getExposure() / 1000
        if not math.isclose(taken, exposure, rel_tol=EXPOSURE_TOLERANCE):
            raise InputError(f"{self.name}: it took {taken:g} s for exposure = {exposure:g} s. Use another.")

    def _frame(self) -> np.ndarray:
        self._core.snapImage()
        return self._core.getImage()

    def _channels(self, frame: np.ndarray) -> np.ndarray:
        if frame.shape[:2] != self._shape:
            raise InstrumentError(f"a frame has {frame.shape[:2]} pixels, where {self._shape} were expected.")
        top = 2**self._bits - 1
        if frame.dtype.kind == "u":
            top = min(top, np.iinfo(frame.dtype).max)
        sums = np.full(len(self._windows), np.inf)
        for channel, window in enumerate(self._windows):
            if not self._saturated(frame[window], top).any():
                sums[channel] = frame[window].sum(dtype=np.float64)
        return sums

    def describe(self) -> Any:
        keys = super().describe()
        keys[self.name]["camera_properties"] = [list(pair) for pair in self._state]
        return keys
