"""What a stage keeps from one sweep to the next, and where the readings of each were taken."""

from typing import Any, NamedTuple

import numpy as np

from ...core.modulator import Modulator
from .course import MAX_STRAY
from .sweep import Sweep
from .track import Habits


class Placed(NamedTuple):
    """The position and the travel (count, 2) of each exposure of a row, as (row, col) in cells."""

    positions: np.ndarray
    travel: np.ndarray
    began: float
    """When the light of the first fell."""


class SweepLog:
    """`share` is a first guess at how far into its interval of time a read-back is taken."""

    def __init__(self, stage: Modulator[Any], share: float) -> None:
        self.halts = 0
        """How often the stage has been stopped. A row during which this changes is void."""
        self.current: Sweep | None = None
        """The sweep in hand, from when the stage is at its start until its readings are placed."""
        self.placed = Placed(np.zeros((0, 2)), np.zeros((0, 2)), 0.0)
        self.habits = Habits.guessed(share)
        self._stage = stage
        self._share = share

    @property
    def snakes(self) -> bool:
        return self._stage.settings.snakes

    @property
    def travel_key(self) -> str:
        """The data key of the (row, col) cells moved in each exposure."""
        return f"{self._stage.name}_travel"

    def forget(self) -> None:
        """Drop what earlier rows have shown of the stage."""
        self.habits = Habits.guessed(self._share)

    def place_readings(self, windows: np.ndarray) -> str | None:
        """Give the swept row's readings their positions, from the times (count, 2) that their light spans.

        Returns None, or the reason for which the row must be taken again.
        """
        sweep = self.current
        assert sweep
        self.current = None
        settings = self._stage.settings
        track = sweep.track
        if not track.is_witnessed:
            return (
                "Too few read-backs came while the stage was at full speed. A motor that sweeps must report "
                "its position a few times a second."
            )
        middles = sweep.places(windows.mean(axis=1))
        strays = settings.in_cells(middles - sweep.targets)
        travel = settings.in_cells(sweep.places(windows[:, 1]) - sweep.places(windows[:, 0]))
        self.placed = Placed(sweep.row.patterns.corner + strays, travel, float(windows[0, 0]))
        furthest = np.abs(strays).max()
        if not furthest <= MAX_STRAY:
            # A stalled stage teaches nothing of its speed, but one that starts late will do so again.
            delay = float(np.clip(track.habits.delay, 0, settings.timeout))
            self.habits = Habits.guessed(self._share, delay)
            return (
                f"A reading was {furthest:.3g} cells from its position: the detector or the computer fell "
                "behind, or the motor did not keep its speed."
            )
        self.habits = track.habits
        return None
