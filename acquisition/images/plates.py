"""The plate that a scan file is solved with: what it stores, and what the user gives in its place."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...analysis.plates.plate import Plate
from ...masks import InputError, Scan
from ...masks.errors import log
from ..experiments.measured import FIT_MARK, Arrays, plate_of, read_measured, tile_arrays
from ..storage.reader import ScanFile, plate_arrays
from .corrections import other_sign

Measured = Path | str | np.ndarray


def _same_design(one: Scan, other: Scan) -> bool:
    if one.mask is None or other.mask is None:
        return False
    return np.array_equal(one.designed_tiles(), other.designed_tiles())


def with_signs_swapped(plate: Plate, scan: Scan) -> Plate:
    """A position belongs to the reading that was taken there, and changes places with it."""
    return plate.tracks_changed(lambda track: track[..., other_sign(scan), :])


def _read_backs(stored: ScanFile, swap_signs: bool) -> Plate:
    """The stored positions and travel, unless they only repeat the plan, as a step count does."""
    plate = Plate()
    for name, track in (("positions", stored.positions), ("travel", stored.travel)):
        if track is None:
            continue
        told: dict[str, Any] = {name: track[...]}
        if not Plate(**told).is_ideal(stored.scan):
            plate = replace(plate, **told)
    if swap_signs:
        return with_signs_swapped(plate, stored.scan)
    return plate


@dataclass(frozen=True, eq=False)
class PlateChoice:
    """`given` replaces the stored tiles. `nominal` ignores the stored tiles, positions and travel."""

    given: Arrays = field(default_factory=dict)
    nominal: bool = False

    @classmethod
    def of(
        cls, scan: Scan, measured: Measured | None, oversample: int | None, nominal: bool
    ) -> "PlateChoice":
        if measured is None:
            if oversample is not None:
                raise InputError("oversample describes measured tiles. Give --measured too, or leave it out.")
            return cls(nominal=nominal)
        if isinstance(measured, Path | str):
            return cls(read_measured(measured, oversample, scan), nominal)
        return cls(tile_arrays(measured, oversample), nominal)

    def _arrays(self, stored: ScanFile) -> Arrays:
        if self.given or self.nominal:
            return self.given
        return plate_arrays(stored)

    def _plate(self, stored: ScanFile, arrays: Arrays, swap_signs: bool) -> Plate | None:
        moves = Plate() if self.nominal else _read_backs(stored, swap_signs)
        plate = replace(plate_of(arrays, stored.scan, moves.positions), travel=moves.travel)
        plate.check(stored.scan)
        return None if plate.is_ideal(stored.scan) else plate

    def for_scan(self, stored: ScanFile, swap_signs: bool = False) -> Plate | None:
        """The checked plate, or None if the scan is as planned, so that the fast solvers serve."""
        return self._plate(stored, self._arrays(stored), swap_signs)

    def for_flat(self, stored: ScanFile, flat: ScanFile) -> Plate | None:
        """A flat field has its own positions. With the scan's design, it has the scan's tiles too."""
        mine = self._arrays(stored)
        theirs = replace(self, given={})._arrays(flat)
        # Two files that each store tiles may come from two plates of one design.
        each_stores = bool(mine and theirs and not self.given)
        if _same_design(stored.scan, flat.scan) and not each_stores:
            theirs = mine
        if _has_own_scale(mine) != _has_own_scale(theirs):
            log.warning(
                "The flat field has another mask, and only one of the two scans has measured tiles. "
                "Their ratio keeps the scale of those tiles."
            )
        return self._plate(flat, theirs, swap_signs=False)


def _has_own_scale(arrays: Arrays) -> bool:
    return bool(arrays) and FIT_MARK not in arrays


def frames_of(plate: Plate | None, frames: slice) -> Plate | None:
    """The plate in some of a scan's frames."""
    if plate is None:
        return None
    return plate.tracks_changed(lambda track: track[frames])
