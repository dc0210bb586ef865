"""A 16-bit camera, in place of a Micro-Manager core that has loaded its configuration."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...sim.sensor import Sensor
from ..parts.frames import OFFSET, Frames

SMALLEST = (48, 64)
"""The sensor's (rows, cols). It is larger where the regions need that."""


class Core:
    """Each of the object's channels lights one region evenly. Where regions overlap, the later one shows."""

    def __init__(self, sensor: Sensor, settings: dict[str, Any]) -> None:
        self.frames = Frames(sensor, free_running=bool(settings.get("discard")))
        self._regions = settings.get("regions") or [(0, 0, *SMALLEST)]
        self._height = max(SMALLEST[0], *(top + rows for top, _, rows, _ in self._regions))
        self._width = max(SMALLEST[1], *(left + cols for _, left, _, cols in self._regions))
        self._properties = {key: "" for key, _ in settings.get("properties") or ()}
        self._label = "Camera"
        # As another program might leave it: without its first row and column.
        self._crop = 1
        self._image: np.ndarray | None = None

    def unplug(self) -> None:
        self.frames.unplug()

    def setCameraDevice(self, label: str) -> None:
        self._label = label

    def getCameraDevice(self) -> str:
        return self._label

    def getDeviceLibrary(self, label: str) -> str:
        return "emulated"

    def getDeviceName(self, label: str) -> str:
        return "camera"

    def getDevicePropertyNames(self, label: str) -> tuple[str, ...]:
        return tuple(self._properties)

    def setProperty(self, label: str, key: str, value: object) -> None:
        self._properties[key] = str(value)

    def getProperty(self, label: str, key: str) -> str:
        return self._properties[key]

    def waitForDevice(self, label: str) -> None:
        self.frames.answer()

    def getNumberOfCameraChannels(self) -> int:
        return 1

    def clearROI(self) -> None:
        self._crop = 0

    def getImageHeight(self) -> int:
        return self._height - self._crop

    def getImageWidth(self) -> int:
        return self._width - self._crop

    def getImageBitDepth(self) -> int:
        return 16

    def setExposure(self, milliseconds: float) -> None:
        self.frames.exposure = milliseconds / 1000

    def getExposure(self) -> float:
        return self.frames.exposure * 1000

    def snapImage(self) -> None:
        image = np.full((self._height, self._width), OFFSET, np.uint16)
        for (top, left, rows, cols), counts in zip(self._regions, self.frames.next(), strict=True):
            image[top : top + rows, left : left + cols] = counts
        self._image = image[self._crop :, self._crop :]

    def getImage(self) -> np.ndarray:
        if self._image is None:
            raise RuntimeError("Camera image buffer read failed")
        return self._image

    def unloadAllDevices(self) -> None:
        self._image = None


@contextmanager
def connect(settings: dict[str, Any], sensor: Sensor) -> Iterator[dict[str, Any]]:
    yield {"backend": Core(sensor, settings)}
