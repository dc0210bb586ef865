"""A detector that is not updating: it gives one value throughout, freezes, or holds each value for a while.

Equal readings are common in honest scans too, so a run counts only where neither chance, the converter's
steps nor a flat part of the object could have given it.
"""

import math
from functools import cached_property

import numpy as np

from .redundancy import Redundancy

ROUNDING = 1e-12
"""Readings that differ by less than this share of the largest are equal but for rounding."""
SINGLE_PRECISION = 2e-7
"""The same for readings that were worked out from others, which may have been saved as float32."""
SHORTEST_FREEZE = 8
"""A shorter run of equal readings is not examined by itself. This is a choice."""
MOST_RUNS = 16
"""Only this many of the longest runs are examined, which bounds the cost."""
SURROUNDINGS = 32
"""The fewest readings beside a run that show how often readings repeat there. This is a choice."""
UNLIKELY = 1e-12
"""The probability below which a run is not chance. It is far below 1%, since ties come in clusters."""
LONGER = 4
"""A freeze is this many times as long as any other run of its value. This is a choice."""
MOST_TIES = 0.2
"""Where more readings than this repeat, the object is flat or the converter coarse. This is a choice."""
FEWEST_HOLDS = 4
"""Fewer runs do not show that a detector holds every value. This is a choice."""
LEAST_HELD = 0.25
"""The share of values that a slow detector must repeat. This is a choice."""
OVER_CHANCE = 5
"""Held values must be this many times as common as chance and the object explain. This is a choice."""
NEARLY_ALL = 0.95
"""If this share of values is repeated, chance is no cause, since it leaves many values single."""


class Runs:
    """The stretches of equal readings in a frame that is summed over its channels."""

    def __init__(self, checks: Redundancy, frame: np.ndarray) -> None:
        self.checks = checks
        self.frame = frame
        self.lowest = np.nanmin(frame)
        self.highest = np.nanmax(frame)
        self.tolerance = ROUNDING * max(abs(self.lowest), abs(self.highest))
        self.repeated = np.append(False, self._equal(frame[1:], frame[:-1]))

    @cached_property
    def starts(self) -> np.ndarray:
        return np.flatnonzero(~self.repeated)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self.frame))

    @cached_property
    def values(self) -> np.ndarray:
        return self.frame[self.starts]

    def _equal(self, first: np.ndarray | float, second: np.ndarray | float) -> np.ndarray:
        return np.abs(first - second) <= self.tolerance

    @property
    def constant(self) -> bool:
        """Whether there are several readings, and all are the same."""
        return bool(self._equal(self.highest, self.lowest)) and np.isfinite(self.frame).sum() > 1

    @cached_property
    def _inner(self) -> np.ndarray:
        """Whether each run lies between the extremes, which darkness and clipping give in long runs."""
        return (self.values > self.lowest + self.tolerance) & (self.values < self.highest - self.tolerance)

    @cached_property
    def _columns(self) -> int:
        """The positions in a row, if the patterns travel over the object, so that flat parts repeat. Or 0."""
        scan = self.checks.scan
        if scan.mask is not None:
            return len(self.checks.index) // scan.basis.positions[0]
        middle = len(self.checks.index) // 2
        lit = np.count_nonzero(scan.patterns(self.checks.index[middle, :1]).frames())
        if lit <= 1:
            return scan.field[1]
        return 0

    @cached_property
    def _row(self) -> int:
        """The exposures from one row to the next, or 0 if there are no rows. Columns may be the rows."""
        if self.checks.by_column:
            return self.checks.scan.shape[1] * self.checks.scan.shape[-1]
        index = self.checks.index
        return int(index[min(self._columns, len(index) - 1), 0] - index[0, 0])

    @property
    def _is_ordered_set(self) -> bool:
        """Whether the patterns are shown singly and start with the all-lit one, as a Walsh set does."""
        scan = self.checks.scan
        return scan.mask is None and len(self.checks.weights) == 1 and bool(scan.patterns([0]).frames().all())

    def _one_pattern(self, run: int) -> bool:
        """Whether a run ends on the pattern that it starts with, as in a stack that repeats its patterns."""
        ends = self.starts[run] + np.array([0, 1, self.lengths[run] - 1])
        shown = self.checks.scan.patterns(ends).frames()
        return bool((shown == shown[0]).all())

    def _is_mean_level(self, value: float) -> bool:
        """Whether this is what a pattern reads if the object has none of it: half of all the light."""
        checks = self.checks
        level = self.highest / 2
        if checks.scan.encoding.name == "signed":
            level = 0.0
        elif checks.constant_sums:
            others = ~self._equal(checks.by_position(self.frame), value).all(axis=1)
            level = np.nanmedian(checks.sums(self.frame)[others]) / checks.sum_weights.sum()
        rounding = SINGLE_PRECISION * max(abs(self.lowest), abs(self.highest))
        converter_step = np.nanmin(np.diff(np.unique(self.values)))
        return abs(value - level) <= max(rounding, converter_step / 2)

    def _is_whole_rows(self, run: int) -> bool:
        """Whether a run begins and ends with a row, as a flat band across the object does."""
        if not self._row:
            return False
        if self.checks.by_column:
            # The tile changes with each sweep, which cuts a flat band short. A detector would not notice.
            ends = self.starts[run] + np.array([0, self.lengths[run]])
            return bool((ends % self.checks.scan.shape[1] == 0).any())
        start = self.starts[run] % self._row
        scan = self.checks.scan
        if scan.mask is not None and scan.edges == "full":
            # At each end of a row the mask leaves the field, so a flat band is flat only between them.
            positions = scan.basis.positions[1]
            ramp = (positions - scan.field[1]) * (self._row // positions)
            if start == ramp and self.lengths[run] == self._row - 2 * ramp:
                return True
        return start == 0 and self.lengths[run] % self._row == 0

    def _tie_chance(self, start: int, stop: int) -> float:
        """How often a reading in this stretch repeats a neighbour, by Laplace's rule. 1 if it cannot show."""
        stretch = self.frame[max(start, 0) : stop]
        stretch = np.where((stretch > self.lowest) & (stretch < self.highest), stretch, np.nan)
        count = np.isfinite(stretch).sum()
        if count < SHORTEST_FREEZE:
            return 1.0
        strides = {1, len(self.checks.weights), self._row or 1}
        ties = max(self._equal(stretch[stride:], stretch[:-stride]).sum() for stride in strides)
        _, counts = np.unique(stretch[np.isfinite(stretch)], return_counts=True)
        return max((ties + 1) / (count + 2), counts.max() / count)

    def _is_freeze(self, run: int) -> bool:
        start = self.starts[run]
        length = self.lengths[run]
        alike = self._equal(self.values, self.values[run])
        alike[run] = False
        if LONGER * self.lengths[alike].max(initial=0) > length:
            return False
        reach = max(SURROUNDINGS, 2 * self._row)
        if start < SHORTEST_FREEZE:
            chance = self._tie_chance(start + length, start + length + reach)
        else:
            chance = self._tie_chance(start - reach, start)
        if chance > MOST_TIES or (length - 1) * math.log(chance) > math.log(UNLIKELY):
            return False
        if self._is_whole_rows(run) or self._is_mean_level(self.values[run]):
            return False
        return not self._one_pattern(run)

    def frozen(self) -> np.ndarray:
        """The exposures, in order, that only repeat the reading at which the detector froze."""
        stale = [np.zeros(0, int)]
        if np.count_nonzero(self.repeated) < SHORTEST_FREEZE - 1:
            return stale[0]
        long = np.flatnonzero(self.lengths >= SHORTEST_FREEZE)
        if len(long) == 0:
            return stale[0]
        long = long[self._inner[long]]
        for run in long[np.argsort(-self.lengths[long])[:MOST_RUNS]]:
            if self._is_freeze(run):
                stale.append(self.starts[run] + np.arange(1, int(self.lengths[run])))
        return np.sort(np.concatenate(stale))

    def _like_next_row(self, runs: np.ndarray) -> float:
        """The share of these runs that read the same as the row above or below."""
        if not self._row:
            return 0.0
        padded = np.pad(self.frame, self._row, constant_values=np.nan)
        above = padded[self.starts[runs]]
        below = padded[self.starts[runs] + self.lengths[runs] - 1 + 2 * self._row]
        return float(np.mean(self._equal(above, self.values[runs]) | self._equal(below, self.values[runs])))

    def held(self) -> np.ndarray:
        """The runs in which a slow detector holds its values. There are none if it keeps up."""
        none = np.zeros(0, int)
        if np.count_nonzero(self.repeated) < FEWEST_HOLDS:
            return none
        runs = np.flatnonzero(self.lengths > 1)
        if len(runs) < FEWEST_HOLDS or self._inner[runs].sum() < FEWEST_HOLDS / 2:
            return none
        share = len(runs) / np.isfinite(self.values).sum()
        if share < LEAST_HELD:
            return none
        if np.mean([self._is_whole_rows(run) for run in runs[:SURROUNDINGS]]) > 1 / 2:
            return none
        flat = self._like_next_row(runs)
        # Two held values agree about as often as two honest readings would.
        _, counts = np.unique(self.values[runs], return_counts=True)
        returning = self._equal(self.values[2:], self.values[:-2]).mean()
        chance = max(flat, returning, np.square(counts / len(runs)).sum())
        beyond_chance = share > OVER_CHANCE * chance and len(runs) >= SURROUNDINGS
        # A flat object gives runs of all lengths, where a detector keeps to its own pace.
        usual = np.median(self.lengths[runs])
        regular = np.mean(np.abs(self.lengths[runs] - usual) <= 1) > 1 / 2
        nearly_all = share > NEARLY_ALL and flat < 1 / 2
        if not (nearly_all or (beyond_chance and regular and self.lengths[runs].max() <= LONGER * usual)):
            return none
        # Neighbours in a Walsh set differ only in a part of the field, so a flat part can make them tie.
        if not (nearly_all and share > OVER_CHANCE * chance) and self._is_ordered_set:
            return none
        if self._one_pattern(runs[len(runs) // 2]):
            return none
        return runs
