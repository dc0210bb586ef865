"""The base of every bucket detector."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from ophyd.status import StatusBase
from pydantic import Field

from ...masks import Block, InstrumentError, Scan, TriggerError
from ...masks.scans.channels import AXIS_KEY, ChannelAxis
from ...masks.settings import Positive
from .instrument import Instrument, InstrumentSettings, placeholder

# Seconds, for a bucket that is triggered with no scan in hand. It is a scan's default exposure.
DEFAULT_EXPOSURE = 0.001


class BucketSettings(InstrumentSettings):
    """The keys of `[detector]` that every driver takes, and the detector's limits and timing."""

    lag: int = Field(default=0, ge=0, le=64)
    """How many readings late the detector answers. That many extra are taken, so each meets its pattern."""

    @property
    def channel_count(self) -> int:
        """The values in one reading."""
        return 1

    @property
    def unit(self) -> str:
        return ""

    @property
    def full_scale(self) -> float | None:
        """The largest reading that is not an overload, where that is known."""
        return None

    def check_settle(self, settle: float) -> None:
        """Raise InputError if a trigger that comes `settle` seconds into a pattern is too early."""

    def read_time(self, exposure: float) -> float:
        """The seconds that one reading takes in a step scan."""
        return exposure


class GenericSettings(BucketSettings):
    """For a driver that cannot know what kind of detector it reads."""

    channels: int = Field(default=1, ge=1, le=4096)
    """The values in a reading."""
    overload: Positive | None = None
    """A reading this large is flagged as overloaded: 1023 for a 10-bit converter."""

    @property
    def channel_count(self) -> int:
        return self.channels

    @property
    def full_scale(self) -> float | None:
        return self.overload


BucketSettingsT = TypeVar("BucketSettingsT", bound=BucketSettings)


class Bucket(Instrument[BucketSettingsT]):
    """Reads the total light. An overload is reported as infinity, and an invalid reading as NaN.

    A driver supplies `_measure`, and for fly scans `_arm`, `_collect` and `_disarm`.
    """

    Settings = BucketSettings
    _hooks = ("_measure",)
    _fly_hooks = ("_arm", "_collect")
    channel_axis: ChannelAxis | None = None
    """What the channels stand for. A driver may set it in `_open`, and it is stored with the image."""

    def __init__(self, *, name: str = "bucket", **keywords: Any) -> None:
        super().__init__(name=name, **keywords)
        self.block: Block | None = None
        self._readings = np.zeros((0, 1))
        """The last reading or block, with shape (count, channels)."""
        self._ended = 0.0
        """When it ended, on the clock."""
        self.light_window: tuple[float, float] | None = None
        """When the light of the last stepped reading began and ended. A sweeping stage places it by that."""

    @placeholder
    def _measure(self, exposure: float) -> ArrayLike:
        """Take one reading of the light that arrives from now on, with one value for each channel."""
        raise NotImplementedError

    @placeholder
    def _arm(self, count: int, scan: Scan) -> None:
        """Get ready for `count` triggers."""
        raise NotImplementedError

    @placeholder
    def _collect(self, count: int, scan: Scan) -> ArrayLike:
        """Every reading triggered since `_arm`. The block has ended; the base class checks the count."""
        raise NotImplementedError

    def _disarm(self) -> None:
        """Abandon a block. Also called when none is in hand."""

    def _light_window(self, began: float, exposure: float) -> tuple[float, float]:
        """When the light fell that `_measure` has just read, on the clock. It was called at `began`."""
        return began, began + exposure

    @property
    def channel_count(self) -> int:
        return self.settings.channel_count

    @property
    def full_scale(self) -> float | None:
        return self.settings.full_scale

    def _shaped(self, values: ArrayLike) -> np.ndarray:
        return np.asarray(values, float).reshape(-1, self.channel_count)

    def measure(self, exposure: float) -> np.ndarray:
        """One reading outside a plan, as the instrument gives it: `lag` is not applied."""
        self.open()
        return self._call(lambda: self._shaped(self._measure(exposure))[0])

    def trigger(self) -> Any:
        def step() -> None:
            exposure = self.block.scan.exposure if self.block else DEFAULT_EXPOSURE
            began = self.clock.now()
            self._readings = self._shaped(self._measure(exposure))
            self.light_window = self._light_window(began, exposure)
            # A late detector answers for this pattern only after `lag` readings of the one before.
            for _ in range(self.settings.lag):
                self._readings = self._shaped(self._measure(exposure))
            self._ended = self.clock.now()

        return self._start(step)

    def prepare(self, block: Block) -> StatusBase:
        """Note the exposures to come. An empty block only sets the exposure time and the readings' shape."""
        self.block = block
        self._readings = np.zeros((0, self.channel_count))
        return self._start(lambda: None)

    def _prepared(self) -> Block:
        if self.block is None:
            raise RuntimeError(f"{self.name} must be prepared with a block first")
        return self.block

    def kickoff(self) -> StatusBase:
        block = self._prepared()
        return self._start(lambda: self._arm(len(block.played), block.scan))

    def complete(self) -> StatusBase:
        block = self._prepared()

        def collect() -> None:
            count = len(block.played)
            readings = self._shaped(self._collect(count, block.scan))
            if len(readings) != count:
                raise TriggerError(
                    f"{len(readings)} readings arrived for {count} patterns. Check the trigger cable, "
                    "and that the detector is ready again before each trigger."
                )
            # The block was played with extra patterns at its end, so that late readings could arrive.
            lag = self.settings.lag
            self._readings = readings[lag : lag + len(block.index)]
            self._ended = self.clock.now()

        return self._start(collect)

    def _abandon(self) -> None:
        def disarm() -> None:
            try:
                if self._is_open:
                    self._disarm()
            except (InstrumentError, OSError):
                # A detector that has gone needs no disarming, and the next use reports it.
                pass

        self.interrupt()
        self._insist(disarm)

    def pause(self) -> None:
        self._abandon()

    def unstage(self) -> list[object]:
        self._abandon()
        self.block = None
        return super().unstage()

    def report_as(self, block: Block, readings: np.ndarray) -> None:
        """Read as `block`, with `readings` (count, channels) that were picked from those of other blocks."""
        self.block = block
        self._readings = readings

    def read(self) -> Any:
        values = self._readings
        if len(values) == 0:
            values = np.full((1, self.channel_count), np.nan)
        if self.channel_count == 1:
            values = values[:, 0]
        if self.block and self.block.length:
            # Every event of a fly scan has one shape, so a short last block is padded.
            value = self.block.padded(values, np.nan)
        elif self.channel_count == 1:
            value = float(values[0])
        else:
            value = values[0]
        return {self.name: {"value": value, "timestamp": self._ended}}

    def describe(self) -> Any:
        shape = []
        if self.block and self.block.length:
            shape.append(self.block.length)
        if self.channel_count > 1:
            shape.append(self.channel_count)
        key = {
            "source": type(self).__name__,
            "dtype": "array" if shape else "number",
            "dtype_numpy": "<f8",
            "shape": shape,
            "units": self.settings.unit,
        }
        if self.channel_axis:
            key[AXIS_KEY] = self.channel_axis.to_dict()
        return {self.name: key}

    @property
    def hints(self) -> Any:
        # Bluesky's live tables and plots take single numbers only.
        if self.describe()[self.name]["shape"]:
            return {"fields": []}
        return {"fields": [self.name]}
