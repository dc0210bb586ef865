"""What the plans need of each device. Any object with these members will do; none has to inherit them."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from bluesky.protocols import Movable, Readable

from ..masks import Block, Scan


class Detector(Protocol):
    """Anything readable, such as an ophyd signal. A step scan first triggers it, or its detector."""

    @property
    def name(self) -> str: ...

    def read(self) -> Any: ...

    def describe(self) -> Any: ...


class Positioner(Detector, Protocol):
    """Moves along a series, as an ophyd motor does. If it has `check_value`, each position is checked."""

    # Any signature, since that of ophyd's own motors does not pass a type checker.
    @property
    def set(self) -> Callable[..., Any]: ...


class BlockLimits(Protocol):
    """The settings of either end of a trigger cable, which bound the length of a block."""

    def max_block(self, scan: Scan, /) -> int: ...

    def transfer_time(self, scan: Scan, count: int, /) -> float: ...


class ModulatorLimits(BlockLimits, Protocol):
    """A modulator's settings. Times are in seconds."""

    @property
    def levels(self) -> int: ...

    @property
    def order(self) -> str: ...

    @property
    def settle(self) -> float: ...

    def period(self, scan: Scan, /) -> float: ...


class BucketLimits(BlockLimits, Protocol):
    """A triggered bucket's settings."""

    @property
    def lag(self) -> int: ...

    def check_settle(self, settle: float, /) -> None: ...


class Clock(Protocol):
    def now(self) -> float: ...


class ScanAware(Detector, Protocol):
    """A device that can refuse a scan before it starts, and is told which exposures are to come."""

    def check_scan(self, scan: Scan, fly: bool, /) -> None: ...

    def prepare(self, block: Block, /) -> Any: ...


class StepModulator(ScanAware, Protocol):
    """Shows one exposure on `set`, reads as its index under `<name>_index`, and goes dark on `stop`.

    One that reads back where its tile is has `position_key`, the data key of that (row, col) in cells.
    """

    @property
    def settings(self) -> ModulatorLimits: ...

    @property
    def clock(self) -> Clock: ...

    def set(self, block: Block, /) -> Any: ...

    def stop(self, *, success: bool = False) -> Any: ...


class FlyModulator(StepModulator, Protocol):
    """Plays a prepared block from `kickoff` to `complete`, with one trigger for each pattern."""

    def kickoff(self) -> Any: ...

    def complete(self) -> Any: ...


class SweepLog(Protocol):
    """What a plan and a stage tell each other of the rows.

    `halts` counts the stage's stops. `place_readings` takes the times (count, 2) that the light of the row's
    readings spans, and returns None or the reason for a retake.
    """

    halts: int

    @property
    def snakes(self) -> bool: ...

    @property
    def travel_key(self) -> str: ...

    def place_readings(self, windows: np.ndarray, /) -> str | None: ...


class SweepingStage(FlyModulator, Protocol):
    """Sweeps a prepared `Row` from `kickoff` to `complete`. Meanwhile, `set` awaits an exposure's place."""

    @property
    def sweeps(self) -> SweepLog: ...


class FlyBucket(ScanAware, Protocol):
    """Takes one reading for each trigger from `kickoff` to `complete`, and then reads as all of them."""

    @property
    def settings(self) -> BucketLimits: ...

    def kickoff(self) -> Any: ...

    def complete(self) -> Any: ...


# The types of the plans' arguments. A type checker sees the protocols above, but the queue server, which
# reads annotations at run time, must see types that it knows. It turns names into devices for Bluesky's
# protocols, never for Any, and throughout an argument of unknown type, which would spoil a series' name.
if TYPE_CHECKING:
    AnyScan = Scan | Mapping[str, Any]
    AnyDetector = Detector
    AnyPositioner = Positioner
    AnyStepModulator = StepModulator
    AnyFlyModulator = FlyModulator
    AnyFlyBucket = FlyBucket | Detector
else:
    AnyScan = Mapping[str, Any]
    AnyDetector = Readable
    AnyPositioner = Movable
    AnyStepModulator = Movable
    AnyFlyModulator = Movable
    AnyFlyBucket = Readable
