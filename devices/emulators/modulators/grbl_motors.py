"""The motors of a GRBL board: its queue of moves, which run on the bench's clock and carry the plate."""

import threading
from typing import Any

import numpy as np

from ...sim.bench import Bench
from ..parts.move import Move
from ..parts.plate import Plate
from .grbl_stored import ACCELERATION, HOMING, STEPS_PER_MM, set_up_for


class Motors:
    """The part of `Grbl` that moves. `stored` holds the `$` settings, and `steps` the step counts."""

    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        self.plate = Plate(bench, settings)
        self.stored = set_up_for(settings)
        self.steps = np.zeros(2)
        self.started_at = np.array(settings["stands_at"] or (0, 0), float)
        """Where the motors really are when the step counts are zero."""
        self.state = self._first_state
        self.clock_rate = 1.0
        """The board's seconds in a true one."""
        self._bench = bench
        self._moves: list[Move] = []
        """Those that are planned and have not ended."""
        self._planning = threading.RLock()
        self._brake = threading.Event()

    @property
    def _first_state(self) -> str:
        """A board that can home is locked until it has."""
        return "Alarm" if self.stored[HOMING] else "Idle"

    def _per_axis(self, number: int) -> np.ndarray:
        return np.array([self.stored[number], self.stored[number + 1]])

    @property
    def position(self) -> np.ndarray:
        return self.steps / self._per_axis(STEPS_PER_MM)

    def _queue(self, start: np.ndarray, target: np.ndarray, speed: float, delay: float) -> None:
        """Go straight from rest to rest. A length L at acceleration a peaks at no more than sqrt(L a)."""
        acceleration = self.stored[ACCELERATION]
        length = float(np.hypot(*(target - start)))
        peak = min(speed, (length * acceleration) ** 0.5)
        rate = self.clock_rate
        with self._planning:
            began = self._bench.clock.now() + delay
            if self._moves:
                began = max(began, self._moves[-1].ends)
            self._moves.append(Move(start, target, began, peak * rate, peak / acceleration / rate))
            self._carry_on()

    def _carry_on(self) -> None:
        """Let the plate follow the first move that has not ended."""
        move = self._moves[0]
        self.state = "Run"
        self.plate.set_off(lambda times: self.started_at + move.at(times))

    def _position_now(self) -> np.ndarray:
        """To the whole step. `position` is where the stage last rested."""
        with self._planning:
            self._catch_up()
            if not self._moves:
                return self.position
            place = self._place_in_move()
        steps_per_mm = self._per_axis(STEPS_PER_MM)
        return np.rint(place * steps_per_mm) / steps_per_mm

    def _catch_up(self, until: float | None = None) -> None:
        """End the moves whose time is up, by now or by `until`."""
        with self._planning:
            while self._moves and self._moves[0].ends <= (until or self._bench.clock.now()):
                self._arrive(self._moves.pop(0).end)
                self.state = "Idle"
                if self._moves:
                    self._carry_on()

    def _halt(self) -> None:
        """Stop where the stage is, and drop what is queued."""
        with self._planning:
            if self._moves:
                place = self._place_in_move()
                self._moves.clear()
                self._arrive(place)
            self._brake.set()

    def _arrive(self, place: np.ndarray) -> None:
        self.steps = np.rint(place * self._per_axis(STEPS_PER_MM))
        self.plate.follow(self.started_at + self.position)

    def _place_in_move(self) -> np.ndarray:
        return self._moves[0].at(np.array([self._bench.clock.now()]))[0]

    def _rest_time(self) -> float:
        """When the last move ends."""
        with self._planning:
            return max((move.ends for move in self._moves), default=self._bench.clock.now())
