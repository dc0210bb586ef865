"""What drivers on a video cable share: their keys' types, and checking the screen that a window covers."""

from typing import Annotated, Any, NamedTuple, Protocol

from pydantic import Field

from ...masks import InstrumentError
from ...masks.errors import log
from ...masks.settings import AsTuple
from ..core.instrument import Address, Instrument

Place = Annotated[int, Field(ge=-(2**15), lt=2**15)]
Corner = Annotated[tuple[Place, Place], AsTuple]
Monitor = Annotated[int, Field(ge=0)] | Address

RATE_TOLERANCE = 1
"""Hertz. A screen's rate is reported as a whole number, so 59.94 may come as 59 or as 60."""
SHORTEST_SWAP = 0.8
"""Frames. A swap that waits for the frame takes one; Psychtoolbox's self-test also allows 20 % less."""


class ScreenSettings(Protocol):
    monitor: int | str | None
    corner: tuple[int, int] | None
    resolution: tuple[int, int]
    refresh_rate: float
    timeout: float


class OpenScreen(NamedTuple):
    name: str
    is_synchronised: bool
    """Whether a swap waits for the start of a frame."""


def open_screen(window: Any, driver: Instrument[Any]) -> OpenScreen:
    """Open the window where the driver's settings say, and refuse a screen in another mode."""
    settings: ScreenSettings = driver.settings
    request = {"monitor": settings.monitor, "corner": settings.corner, "size": settings.resolution}
    screen = window.open(request, driver.wait, settings.timeout)
    name = screen["name"]
    rows, cols = screen["size"]
    rate = screen["rate"]
    if (rows, cols) != settings.resolution:
        raise InstrumentError(
            f"screen {name!r} has [{rows}, {cols}] pixels, but resolution = {list(settings.resolution)}. "
            "Check monitor, and set the screen to the panel's own mode with no scaling."
        )
    # The rate is 0 where it is unknown.
    if rate and abs(rate - settings.refresh_rate) > RATE_TOLERANCE:
        raise InstrumentError(
            f"screen {name!r} runs at {rate} Hz, but refresh_rate = {settings.refresh_rate:g}. "
            "Change one of them."
        )
    for notice in screen["notices"]:
        log.warning("%s: %s", driver.name, notice)
    frames_per_swap = screen["swap"] * settings.refresh_rate
    return OpenScreen(name, frames_per_swap > SHORTEST_SWAP)
