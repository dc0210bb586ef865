"""What a plan hands to a device."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..patterns.tiles import Patterns

if TYPE_CHECKING:
    from .scan import Scan


@dataclass(frozen=True, eq=False)
class Block:
    """Some exposures of a scan, as a plan hands them to a device. A step is a block of one."""

    scan: "Scan"
    index: np.ndarray
    length: int | None = None
    """In a fly scan, the length to which every event's arrays are padded. None in a step scan."""
    flush: int = 0
    """Dark exposures played after the block, to bring out the readings of a bucket that lags."""
    following: "Block | None" = None
    """The block that comes next, for the modulator to get ready while this one plays."""

    @cached_property
    def played(self) -> np.ndarray:
        """The index of every pattern that is shown, with -1 for the dark ones at the end."""
        return np.concatenate([self.index, np.full(self.flush, -1)])

    @property
    def patterns(self) -> Patterns:
        return self.scan.patterns(self.played)

    def padded(self, values: np.ndarray, fill: float) -> np.ndarray:
        """`values`, one for each exposure, as an array of the event's length."""
        padded = np.full((self.length or 1, *values.shape[1:]), fill, values.dtype)
        padded[: len(values)] = values
        return padded
