"""What happened in a scan, where that differs from what was planned."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...masks.errors import InputError
from ...masks.scans.scan import Scan
from .positions import check_positions, check_travel, largest_miss
from .tiles import check_tiles

ON_THE_MARK = 1e-4
"""In cells. A smaller miss is rounding, as of single precision on a field of a thousand cells."""


@dataclass(frozen=True, eq=False)
class Plate:
    """The tiles as they were measured, and their positions as they were read back. Either may be None.

    `tiles` is the light behind each tile, with shape (scan.shape[-1], rows, cols) and `oversample` pixels to
    a cell. Each is centred on its design, may have a rim, and is used at its own scale.
    `positions` has shape (*scan.shape, 2): the (row, col) of the tile's top left cell in each exposure, in
    cells. Where it is NaN, the commanded position is taken. `fitted` says that the positions come from a
    self-calibration, and not from encoders alone.
    `travel` has the same shape: the (row, col) cells that a sweeping tile moved during each exposure, evenly,
    with its position half way. Where it is NaN, the tile stood still.

    >>> Plate().is_ideal(Scan((8, 8), mask="fibonacci:7"))
    True
    """

    tiles: np.ndarray | None = None
    oversample: int = 1
    positions: np.ndarray | None = None
    fitted: bool = False
    travel: np.ndarray | None = None

    @property
    def is_off_grid(self) -> bool:
        """Whether a tile may lie between cells."""
        return self.positions is not None or self.travel is not None

    def tracks_changed(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """The plate with the same change to its positions and its travel, such as a choice of frames."""
        tracks = {"positions": self.positions, "travel": self.travel}
        return replace(self, **{name: change(track) for name, track in tracks.items() if track is not None})

    def check(self, scan: Scan) -> None:
        """Raise InputError, naming the cause, if this cannot be the plate of that scan."""
        oversample = self.oversample
        if isinstance(oversample, bool) or not isinstance(oversample, numbers.Integral) or oversample < 1:
            raise InputError(
                f"oversample is the number of pixels to a cell, a whole number from 1 up, not {oversample!r}."
            )
        if self.tiles is None and not self.is_off_grid:
            return
        if scan.mask is None:
            raise InputError(
                f"measured tiles and positions are for a scanned mask, but this scan shows {scan.label}. "
                "Leave them out."
            )
        if self.tiles is not None:
            check_tiles(scan, np.asarray(self.tiles), oversample)
        if self.positions is not None:
            check_positions(scan, np.asarray(self.positions))
        if self.travel is not None:
            check_travel(scan, np.asarray(self.travel))

    def is_ideal(self, scan: Scan) -> bool:
        """Whether nothing differs from the plan, so that the fast solvers serve."""
        if self.tiles is not None:
            return False
        if self.travel is not None and (np.abs(self.travel) > ON_THE_MARK).any():
            return False
        if self.positions is None:
            return True
        if scan.mask is None or np.shape(self.positions) != (*scan.shape, 2):
            return False
        return largest_miss(scan, np.asarray(self.positions)) <= ON_THE_MARK
