"""The keys of a GRBL stage, and the timing that follows from them."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ...masks import InputError
from ...masks.settings import Seconds
from ..core.instrument import Address
from .stage_settings import DECIMALS, Length, Pair, StageSettings


class GrblSettings(StageSettings):
    port: Address = Field(examples=["/dev/ttyACM0"])
    """The serial port, such as "/dev/ttyUSB0" or "COM3"."""
    baud: int = Field(default=115200, gt=0, le=10**8)
    """Bits a second; always 8N1."""
    speed: Length = Field(default=5.0, ge=0.001, le=10**4)
    """The feed rate, in mm a second."""
    acceleration: Length | None = 10.0
    """The controller's $120 and $121, in mm a second squared, for durations and time-outs."""
    home: bool = True
    """Home the stage on connecting. Without homing, positions count from where the board last started."""
    stands_at: Pair | None = None
    """Without homing: the [x, y] at which the stage stands on connecting. By default what the board says."""
    home_timeout: float = Field(default=120.0, gt=0, le=3600)
    """Seconds to wait for homing."""
    boot_time: Seconds = 2.5
    """Seconds to wait for a board that reboots as the port opens."""
    retries: int = Field(default=2, ge=0, le=100)
    """How often a command is sent again after a garbled reply."""

    @model_validator(mode="after")
    def _one_zero(self) -> Self:
        if self.home and self.stands_at:
            raise ValueError("stands_at is for home = false. A homed stage finds its own position.")
        return self

    @property
    def keeps_zero(self) -> bool:
        return self.home

    def check_limits(self, points: np.ndarray) -> None:
        super().check_limits(points)
        # Which side of zero an axis lies on is known only once the board is connected.
        for axis, values in zip("xy", points.round(DECIMALS).T, strict=True):
            if self.home and values.min() < 0 < values.max():
                raise InputError(
                    f"{axis} must travel from {values.min():g} to {values.max():g} mm, but GRBL's machine "
                    "coordinates are all negative after homing, or on some boards all positive. "
                    "Give tiles as MPos shows them."
                )

    def ramp_time(self, speed: float) -> float:
        if self.acceleration is None:
            return 0.0
        return speed / self.acceleration

    def _distance(self, step: np.ndarray) -> np.ndarray:
        # GRBL moves both axes along one straight line, and the feed rate is along that line.
        return np.linalg.norm(step, axis=-1)
