"""The base of every outer axis of a scan."""

from typing import Annotated, Any, Self, TypeVar

from ophyd.status import StatusBase
from pydantic import Field, model_validator

from ...masks import Series
from ...masks.settings import AsTuple, Seconds
from .instrument import Instrument, InstrumentSettings, placeholder

# A choice, far beyond any real series. It refuses a mistyped count before the positions are listed.
MAX_POINTS = 100_000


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
        if self.positions is None:
            is_clear = self.count is not None and self.step is not None
        else:
            is_clear = self.count is None and self.step is None and self.start == 0
        if not is_clear:
            raise ValueError("give either positions = [...], or count and step.")
        return self

    @property
    def points(self) -> tuple[float, ...]:
        """The positions, whichever way they were given."""
        if self.positions is not None:
            return self.positions
        assert self.count is not None and self.step is not None
        return tuple(self.start + k * self.step for k in range(self.count))

    @property
    def series(self) -> Series:
        raise NotImplementedError


class AxisSettings(SeriesSettings):
    """The keys of `[series]` that every motor takes."""

    label: str = "angle"
    """What the axis is called in the image."""
    unit: str = "deg"
    """The unit of the positions."""
    settle: Seconds = 0.0
    """Seconds to wait after each move."""

    @property
    def series(self) -> Series:
        return Series(self.label, self.points, self.unit)


SeriesSettingsT = TypeVar("SeriesSettingsT", bound=SeriesSettings)


class Positioner(Instrument[SeriesSettingsT]):
    """A driver supplies `_go`, which returns the position reached."""

    Settings = SeriesSettings
    _hooks = ("_go",)

    def __init__(self, *, name: str = "series", **keywords: Any) -> None:
        super().__init__(name=name, **keywords)
        self._reached = float("nan")

    @placeholder
    def _go(self, position: float) -> float:
        """Move, wait until the axis has settled, and return the position that it reads."""
        raise NotImplementedError

    def _halt(self) -> None:
        """Stop a move that was cut short."""

    def set(self, position: float) -> StatusBase:
        def move() -> None:
            self._reached = self._go(position)

        return self._start(move)

    def stop(self, *, success: bool = False) -> None:
        self.interrupt()
        self._call(self._halt)

    def read(self) -> Any:
        return {self.name: {"value": float(self._reached), "timestamp": self.clock.now()}}

    def describe(self) -> Any:
        return {self.name: {"source": type(self).__name__, "dtype": "number", "shape": []}}
