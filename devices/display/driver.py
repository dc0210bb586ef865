"""An SLM or a projector that the computer sees as a second screen."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...masks import Patterns, Scan
from ...masks.errors import log
from ...masks.settings import AsTuple, Seconds
from ..core.modulator import Modulator
from ..core.modulator_settings import ModulatorSettings
from .link import BLACK, WindowLink
from .screen import Corner, Monitor, open_screen

Side = Annotated[int, Field(ge=1, le=16384)]

WHITE = 255
ROUNDING = 1e-3
"""Frames added before rounding down, so that a time of just whole frames counts as missing the boundary."""


class DisplaySettings(ModulatorSettings):
    resolution: Annotated[tuple[Side, Side], AsTuple] = Field(examples=[[1080, 1920]])  # pyright: ignore
    """[rows, cols] of the panel's own pixels. A screen in any other mode is refused."""
    bits: int = Field(default=8, ge=1, le=8)
    """Bits of grey, spread over 0 to 255. With 1, only black and white are shown."""
    settle: Seconds = 0.02
    """Seconds that the panel takes to follow a frame that has reached it."""
    monitor: Monitor | None = None
    """The screen's name, or its number; 0 is the main screen. By default, the only other one."""
    corner: Corner | None = None
    """[row, col] on the desktop for a borderless window, where the panel is part of one wide screen."""
    refresh_rate: float = Field(default=60.0, ge=1, le=2000)
    """Frames a second."""
    latency: int = Field(default=2, ge=0, le=100)
    """Frames that pass between the buffer swap and the image reaching the panel."""
    timeout: float = Field(default=10.0, gt=0, le=3600)
    """Seconds to wait for the window."""

    def change_time(self, scan: Scan, index: np.ndarray) -> float:
        busy = self.settle + scan.exposure
        # A swap waits for the first frame boundary after the reading.
        frames = self.latency + math.floor(busy * self.refresh_rate + ROUNDING) + 1
        return len(index) * (frames / self.refresh_rate - busy)


def grey_bytes(levels: np.ndarray, top: int) -> np.ndarray:
    """Levels from 0 to `top` as the nearest of the values 0 to 255.

    >>> grey_bytes(np.arange(4), 3).tolist()
    [0, 85, 170, 255]
    """
    greys = np.rint(np.arange(top + 1) * WHITE / top).astype(np.uint8)
    return greys[levels]


class Display(Modulator[DisplaySettings]):
    """Shows each pattern pixel for pixel, and waits for the swap, the latency and the settling time.

    >>> Display(resolution=(1080, 1920), cell=8).latency.get()
    2
    """

    Settings = DisplaySettings
    emulator = "huffghost.devices.emulators.modulators.display:connect"
    _window: Any = None
    _synchronised = True
    """Whether a swap waits for the start of a frame."""

    def _open(self) -> str:
        self._window = self.backend or WindowLink()
        name, self._synchronised = open_screen(self._window, self)
        if not self._synchronised:
            log.warning(
                "%s: swaps on screen %r do not wait for the frame, so each pattern gets one frame more. "
                "Turn on vsync in the graphics driver.",
                self.name,
                name,
            )
        self._dark()
        rows, cols = self.settings.resolution
        return f"screen {name}, {rows}x{cols} pixels"

    def _close(self) -> None:
        if self._window:
            self._window.close()
        self._window = None

    def _draw(self, origin: tuple[int, int], pixels: np.ndarray) -> None:
        frames = self.settings.latency
        if not self._synchronised:
            frames += 1
        self._window.show(origin, pixels, frames / self.settings.refresh_rate)

    def _show(self, patterns: Patterns) -> None:
        layout = self.settings.layout(patterns.field)
        top = patterns.top
        if layout.share:
            # Each pixel is then either on or off.
            top = 1
        self._draw(layout.origin, grey_bytes(layout.pixels(patterns)[0], top))

    def _dark(self) -> None:
        self._draw(BLACK.origin, BLACK.pixels)
