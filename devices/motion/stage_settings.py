"""Where a plate's tiles lie on an XY stage, and which scans the plate can take. Pairs are (x, y)."""

import itertools
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...masks import InputError, Patterns, Scan
from ...masks.patterns.basis import ScannedMask
from ...masks.scans.rows import Row, rows
from ...masks.settings import AsTuple
from ..core.modulator_settings import ModulatorSettings
from .sweeping.course import Course

Place = Annotated[float, Field(ge=-1e9, le=1e9)]
Pair = Annotated[tuple[Place, Place], AsTuple]
Length = Annotated[float, Field(ge=1e-12, le=1e9)]
Limits = list[tuple[float, float] | None]

# Positions are rounded to this many decimals before they meet a limit, so that 0.1 + 0.2 is within 0.3.
DECIMALS = 12
# In cells. It lets tiles that are exactly far enough apart pass in spite of rounding.
_SPACING_SLACK = 1e-6
# The default tolerance is a cell over this. A choice.
_TOLERANCES_PER_CELL = 10


def check_travel(points: np.ndarray, limits: Limits, whose: str) -> None:
    """Refuse stage positions (count, 2) outside either axis's (low, high)."""
    for axis, values, ends in zip("xy", points.round(DECIMALS).T, limits, strict=True):
        if ends and not ends[0] <= values.min() <= values.max() <= ends[1]:
            raise InputError(
                f"{axis} must travel from {values.min():g} to {values.max():g}, with overshoot and "
                f"run-up, but {whose} allow {ends[0]:g} to {ends[1]:g}. Move the plate and its "
                "tiles, or use a smaller field."
            )


class StageSettings(ModulatorSettings):
    pitch: Length = Field(examples=[0.1])
    """The side of a cell on the plate, in the stage's units."""
    tiles: Annotated[tuple[Pair, ...], AsTuple, Field(min_length=1, max_length=32)] = Field(
        examples=[[[-8.0, -5.0], [-4.0, -5.0], [-8.0, -9.0], [-4.0, -9.0]]]
    )
    """For each tile, the stage's [x, y] that puts its top left cell on the field's top left cell.

    Tiles go by mask, then sign, then bit plane: one ±1 mask needs two, and a Golay pair four.
    """
    direction: Annotated[tuple[Literal[1, -1], Literal[1, -1]], AsTuple] = (1, 1)
    """[x, y]: 1 where a rising position moves the plate right (x) or down (y), otherwise -1."""
    backlash: float | None = Field(default=None, ge=0, le=1e9)
    """How far a move against the scan's direction overshoots before it returns. By default one cell.

    With 0, a fly scan sweeps every other row backwards.
    """
    tolerance: Length | None = None
    """How far the readback may be from the target. By default a tenth of a cell."""
    x_limits: Pair | None = None
    """[low, high] positions that x must stay within."""
    y_limits: Pair | None = None
    """[low, high] positions that y must stay within."""
    speed: Length = 1.0
    """The stage's units a second, from which durations and time-outs are worked out."""
    acceleration: Length | None = None
    """The stage's units a second squared, for durations and time-outs. By default it takes no time."""
    timeout: float = Field(default=5.0, gt=0, le=3600)
    """Seconds to wait for a reply, and for a move beyond three times what it should take."""

    @model_validator(mode="after")
    def _is_a_plate(self) -> Self:
        for key in ("x_limits", "y_limits"):
            ends = getattr(self, key)
            if ends and ends[0] >= ends[1]:
                raise ValueError(f"{key} must be [low, high], not {list(ends)}.")
        if self.cell != 1 or self.origin or self.resolution:
            raise ValueError("a plate has no pixels: give pitch and tiles, not cell, origin or resolution.")
        if self.allowed_error >= self.pitch / 2:
            raise ValueError("tolerance must be under half of pitch, or a wrong cell would pass.")
        return self

    @property
    def plate(self) -> bool:
        return True

    @property
    def keeps_zero(self) -> bool:
        """Whether a position means the same place at every connection. If not, it takes `stands_at`."""
        return True

    @property
    def allowed_error(self) -> float:
        """How far the readback may be from the target, in the stage's units."""
        return self.tolerance or self.pitch / _TOLERANCES_PER_CELL

    @property
    def approach(self) -> np.ndarray:
        """The sign with which each axis ends every move. It is the scan's own, so rows need no overshoot."""
        return np.multiply(self.direction, np.where([self.flip_x, self.flip_y], -1, 1))

    @property
    def run_up(self) -> np.ndarray:
        """The last leg of a move that takes up backlash."""
        length = self.pitch if self.backlash is None else self.backlash
        return self.approach * length

    def targets(self, patterns: Patterns) -> np.ndarray:
        """The stage positions (count, 2) that show these flipped patterns."""
        # A corner is (row, col), and a stage position is (x, y).
        cells = patterns.corner[:, ::-1]
        return np.array(self.tiles)[patterns.tile] + cells * self._cell

    @property
    def _cell(self) -> np.ndarray:
        """The stage's move that shifts the plate one cell right and one down."""
        return np.multiply(self.direction, self.pitch)

    def in_cells(self, moves: np.ndarray) -> np.ndarray:
        """Moves (..., 2) of the stage as the tile's (row, col) cells in the image."""
        # Along `approach`, the tile moves down and right in the image, whatever the flips.
        cells = moves * self.approach / self.pitch
        return cells[..., ::-1]

    def _corners(self, scan: Scan) -> np.ndarray:
        """The mask's first and last place in cells. Flipping only swaps them."""
        first_and_last = np.array([0, np.prod(scan.basis.positions) - 1])
        return scan.basis.patches(first_and_last).corner[:, ::-1]

    @property
    def snakes(self) -> bool:
        """Whether a fly scan sweeps every other row backwards, which only a stage without slack may."""
        return self.backlash == 0

    def ramp_time(self, speed: float) -> float:
        """Seconds from rest to a sweep's speed. Motors are given a time, which is the same at any speed."""
        if self.acceleration is None:
            return 0.0
        return self.speed / self.acceleration

    def pace(self, speed: float) -> tuple[float, float]:
        """The speed at which the stage should sweep when asked for `speed`, and the seconds to reach it."""
        speed = min(speed, self.speed)
        return speed, self.ramp_time(speed)

    def course(self, scan: Scan, speed: float, ramp_time: float) -> Course:
        return Course.of(scan.basis.positions[1], self.pitch, speed, ramp_time, abs(self.run_up[0]))

    def row_ends(self, row: Row, course: Course) -> np.ndarray:
        """The start and the end (2, 2) of a row's sweep. Part of a row has the sweep of all of it."""
        scan = row.scan
        length = scan.basis.positions[1]
        column = scan.schedule.locate(row.index[:1]).position[0] % length
        along = np.array([self.approach[0] * self.pitch, 0])
        first = self._places(scan, row.index[:1])[0] - column * along
        last = first + (length - 1) * along
        # Rounded, so that a row starts exactly where the last one ended.
        return course.ends(first, last, self.approach[0], row.backwards).round(DECIMALS)

    def reach(self, scan: Scan, course: Course | None = None) -> np.ndarray:
        """Stage positions (count, 2) that span the scan's whole travel, with a fly scan's `course`."""
        tiles = np.array(self.tiles)[: scan.shape[-1], np.newaxis]
        ends = (tiles + self._corners(scan) * self._cell).reshape(-1, 2)
        points = [ends, ends - self.run_up]
        if course:
            along = np.array([course.run_up, 0])
            points += [ends - along, ends + along]
        return np.concatenate(points)

    def check_limits(self, points: np.ndarray) -> None:
        check_travel(points, [self.x_limits, self.y_limits], "x_limits and y_limits")

    def check(self, scan: Scan, fly: bool) -> None:
        super().check(scan, fly)
        if not isinstance(scan.basis, ScannedMask):
            raise InputError('a plate cannot show a stack of patterns. Use a mask, such as "fibonacci:11".')
        if scan.basis.wrap:
            raise InputError('a plate cannot wrap round the field. Use edges = "full" or "open".')
        if np.any(scan.encoding.surround):
            raise InputError('a plate is opaque round its tiles. Use pedestal = "footprint".')
        needed = scan.shape[-1]
        if needed > len(self.tiles):
            raise InputError(
                f"the scan needs {needed} tiles, one for each mask, sign and bit plane, but the plate "
                f"has {len(self.tiles)}. Add to tiles, or use another mask or encoding."
            )
        if crowding := self.crowding(scan):
            raise InputError(f"{crowding} Use a smaller field.")
        course = None
        if fly:
            if scan.order != "tile":
                raise InputError('a stage sweeps one tile at a time. Make the scan with order="tile".')
            course = self.course(scan, *self.pace(self.pitch / scan.exposure))
        self.check_limits(self.reach(scan, course))

    def crowding(self, scan: Scan, beyond: float = 0.0) -> str | None:
        """Says so if one tile enters the field while another is scanned, and `beyond` cells past its rows."""
        assert scan.masks is not None
        first, last = self._corners(scan)
        # The tile ahead comes nearest at the scan's first position, and the tile behind at its last.
        ahead = scan.field[::-1] - first
        behind = last + scan.masks.shape[1:][::-1]
        clear = (np.maximum(ahead, behind) + np.array([beyond, 0])) * self.pitch
        for one, other in itertools.combinations(range(len(self.tiles)), 2):
            apart = np.abs(np.subtract(self.tiles[one], self.tiles[other]))
            is_scanned = one < scan.shape[-1]
            if is_scanned and (apart < clear - _SPACING_SLACK * self.pitch).all():
                return (
                    f"tile {other + 1} would enter the field while tile {one + 1} is scanned. They must be "
                    f"{clear[0]:g} apart in x or {clear[1]:g} in y."
                )
        return None

    def move_time(self, step: np.ndarray) -> np.ndarray:
        """The seconds that each of the moves (..., 2) takes, from rest to rest.

        Speeding up and slowing down take up to speed² / acceleration of the distance, and a length d of
        such ramps takes 2 sqrt(d / acceleration). The rest is at full speed.
        """
        distance = self._distance(step)
        if self.acceleration is None:
            return distance / self.speed
        ramps = np.minimum(distance, self.speed**2 / self.acceleration)
        return 2 * np.sqrt(ramps / self.acceleration) + (distance - ramps) / self.speed

    def _distance(self, step: np.ndarray) -> np.ndarray:
        """The length that sets a move's time. Independent axes take as long as the longer leg."""
        return np.abs(step).max(axis=-1)

    def _places(self, scan: Scan, index: np.ndarray) -> np.ndarray:
        """The stage positions (count, 2) of these exposures, with NaN for a dark one."""
        patterns = scan.patterns(index).flipped(self.flip_y, self.flip_x)
        lit = patterns.tile < scan.shape[-1]
        places = np.full((len(index), 2), np.nan)
        places[lit] = self.targets(patterns[lit])
        return places

    def change_time(self, scan: Scan, index: np.ndarray) -> float:
        index = np.asarray(index)
        index = index[index >= 0]
        previous = np.maximum(index - 1, 0)
        # The stage stands still for a dark exposure, and the step after it is not counted either.
        step = np.nan_to_num(self._places(scan, index) - self._places(scan, previous))
        return self._approach_time(step, self.run_up)

    def _approach_time(self, step: np.ndarray, run_up: np.ndarray) -> float:
        # An axis that moves against its approach overshoots, and comes back in a second move.
        last_leg = np.where(step * self.approach < 0, run_up, 0)
        return float((self.move_time(step - last_leg) + self.move_time(last_leg)).sum())

    def sweep_time(self, scan: Scan, period: float) -> float:
        """The seconds that a frame of a fly scan takes, with a reading at most every `period` seconds."""
        course = self.course(scan, *self.pace(self.pitch / period))
        seconds = 0.0
        at = None
        for block in rows(scan, range(scan.schedule.per_frame), self.snakes):
            if isinstance(block, Row):
                start, end = self.row_ends(block, course)
                run_up = self.run_up * [0, 1]
                seconds += self.settle + course.duration
            else:
                start = end = self._places(scan, block.index)[0]
                run_up = self.run_up
                seconds += self.settle + period
            # The stage stands still for a dark exposure.
            if np.isnan(start).any():
                continue
            if at is not None:
                seconds += self._approach_time(start - at, run_up)
            at = end
        return seconds
