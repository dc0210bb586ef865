"""What moves along a series in an experiment file. In Python, any ophyd positioner serves as well."""

from typing import Annotated, Any, Self

from ophyd.status import StatusBase
from pydantic import Field, model_validator

from ...masks import Series
from ...masks.errors import log
from ...masks.settings import AsTuple, Seconds
from ..core.instrument import Instrument, InstrumentSettings
from ..sim.bench import Bench

MAX_POINTS = 100_000
LATE = 1.0


class SeriesSettings(InstrumentSettings):
    positions: Annotated[tuple[float, ...], AsTuple] | None = Field(
        default=None, min_length=1, max_length=MAX_POINTS
    )
    """Where to take a scan. Or give `count`, `start` and `step`."""
    count: int | None = Field(default=None, ge=1, le=MAX_POINTS)
    """The number of evenly spaced positions."""
    start: float = 0.0
    """The first of them."""
    step: float | None = None
    """The distance between them."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        spaced = (self.count is not None, self.step is not None)
        if not (all(spaced) if self.positions is None else not (any(spaced) or self.start)):
            raise ValueError("give either positions = [...], or count and step.")
        return self

    @property
    def points(self) -> tuple[float, ...]:
        return self.positions or tuple(self.start + k * (self.step or 0) for k in range(self.count or 0))

    @property
    def series(self) -> Series:
        raise NotImplementedError


class AxisSettings(SeriesSettings):
    label: str = "angle"
    """What the axis is called in the image."""
    unit: str = "deg"
    """The unit of the positions."""
    settle: Seconds = 0.0
    """Seconds to wait after each move."""

    @property
    def series(self) -> Series:
        return Series(self.label, self.points, self.unit)


class TimerSettings(SeriesSettings):
    @model_validator(mode="after")
    def _forwards(self) -> Self:
        if [0, *self.points] != sorted([0, *self.points]):
            raise ValueError("the times of a series must rise from 0.")
        return self

    @property
    def series(self) -> Series:
        return Series("time", self.points, "s")


class Positioner(Instrument):
    """A driver supplies `_go`, which returns the position reached."""

    Settings = SeriesSettings

    def __init__(self, *, name: str = "series", **keywords: Any) -> None:
        super().__init__(name=name, **keywords)
        self._reached = float("nan")

    def _go(self, position: float) -> float:
        raise NotImplementedError

    def _halt(self) -> None:
        """Stop a move that was cut short."""

    def set(self, position: float) -> StatusBase:
        return self._start(lambda: setattr(self, "_reached", self._go(position)))

    def stop(self, *, success: bool = False) -> None:
        self.interrupt()
        self._call(self._halt)

    def read(self) -> Any:
        return {self.name: {"value": float(self._reached), "timestamp": self.clock.now()}}

    def describe(self) -> Any:
        return {self.name: {"source": type(self).__name__, "dtype": "number", "shape": []}}


class SimPositioner(Positioner):
    """Turns the bench's volume, if it has one."""

    Settings = AxisSettings

    def __init__(self, bench: Bench, **keywords: Any) -> None:
        super().__init__(clock=bench.clock, **keywords)
        self._bench = bench

    def _open(self) -> str:
        return "simulated positioner"

    def _go(self, position: float) -> float:
        self._bench.turn(position, self.settings.unit)
        self.wait(self.settings.settle)
        return position


class Timer(Positioner):
    """Time as a series: a move waits until that many seconds after the start, and reads the true time.

    >>> timer = Timer(count=3, step=0.01)
    >>> timer.set(0.01).wait()
    >>> timer.read()["series"]["value"] >= 0.01
    True
    """

    Settings = TimerSettings
    origin: float | None = None
    """When the series began, in seconds since the epoch. By default, at the first move."""
    _late = False

    def _open(self) -> str:
        return "the clock"

    def _go(self, position: float) -> float:
        self.origin = self.origin or self.clock.now()
        early = self.origin + position - self.clock.now()
        if early < -LATE and not self._late:
            self._late = True
            log.warning("The scan at %g s starts %.3g s late. The true times are stored.", position, -early)
        self.wait(max(0.0, early))
        return max(position, self.clock.now() - self.origin)
