"""The `$` settings that a GRBL 1.1h board stores."""

from typing import Any

# The numbers of the `$` settings. The last four are for X; Y and Z follow each.
IDLE_DELAY = 1
REPORT_MASK = 10
REPORT_INCHES = 13
SOFT_LIMITS = 20
HARD_LIMITS = 21
HOMING = 22
HOMING_DIRECTIONS = 23
PULL_OFF = 27
STEPS_PER_MM = 100
MM_PER_MINUTE = 110
ACCELERATION = 120
TRAVEL = 130
STOCK_PER_AXIS = {STEPS_PER_MM: 250, MM_PER_MINUTE: 500, ACCELERATION: 10, TRAVEL: 200}
STEPS_PER_CELL = 50
"""A choice: fine enough that rounding to whole steps stays well within the default tolerance."""


def set_up_for(settings: dict[str, Any]) -> dict[int, float]:
    """The `$` settings of a stock board, adjusted to the stage that the experiment file describes."""
    stored: dict[int, float] = {
        IDLE_DELAY: 255,  # The motors stay powered.
        REPORT_MASK: 1,  # Reports give machine positions.
        REPORT_INCHES: 0,
        SOFT_LIMITS: int(settings["home"]),
        HARD_LIMITS: 0,
        HOMING: int(settings["home"]),
        # Only an axis that homes towards its low end can have positive machine coordinates.
        HOMING_DIRECTIONS: sum(1 << axis for axis in range(2) if settings["tiles"][0][axis] > 0),
        PULL_OFF: 1,
    }
    for number, value in STOCK_PER_AXIS.items():
        for axis in range(3):
            stored[number + axis] = value
    for axis, ends in enumerate((settings["x_limits"], settings["y_limits"])):
        needed = {
            STEPS_PER_MM + axis: round(STEPS_PER_CELL / settings["pitch"]),
            MM_PER_MINUTE + axis: round(60 * settings["speed"]) + 1,
        }
        if ends:
            needed[TRAVEL + axis] = max(-ends[0], ends[1])
        for number, value in needed.items():
            stored[number] = max(stored[number], value)
        if settings["acceleration"]:
            stored[ACCELERATION + axis] = settings["acceleration"]
    return stored
