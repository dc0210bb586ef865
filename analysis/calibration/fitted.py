"""What a self-calibration found, as a plate for the solver and as arrays to keep for later scans."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...masks.errors import InputError
from ...masks.scans.scan import Scan
from ..plates.plate import Plate
from .geometry import Geometry

SAME_DESIGN = 1e-6
"""Designed tiles that differ by less light than this are the same, but for rounding."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """`plate` is what to solve with, or None if nothing is worth changing. `sentences` say what was found.

    `cell_error` is the rms error of a cell's light, as a share of a clear cell's, and 0 if none was found.
    `design` is the scan's `designed_tiles()`.
    """

    plate: Plate | None
    geometry: Geometry
    cell_error: float
    sentences: list[str]
    design: np.ndarray
    given: Plate

    @property
    def values(self) -> dict[str, Any]:
        """The figures, as JSON values. What was not found has its designed value."""
        return {
            "backlash": self.geometry.backlash,
            "tile_offsets": self.geometry.offsets.tolist(),
            "turn": self.geometry.turn,
            "pitch": self.geometry.pitch,
            "cell_error": self.cell_error,
        }

    def arrays(self) -> dict[str, np.ndarray]:
        """For `np.savez`, and later `plate_from_arrays`. The tiles are already turned and scaled."""
        arrays = {name: np.asarray(value) for name, value in self.values.items()}
        arrays["design"] = self.design
        plate = self.plate or self.given
        if plate.tiles is not None:
            arrays["tiles"] = plate.tiles
            arrays["oversample"] = np.asarray(plate.oversample)
        # Moves on top of read-back positions mean nothing without those.
        arrays["after_encoders"] = np.asarray(self.given.positions is not None)
        return arrays


def plate_from_arrays(arrays: Mapping[str, Any], scan: Scan, positions: np.ndarray | None = None) -> Plate:
    """A saved `Fitted.arrays()`, applied to a scan of any field with the same mask.

    `positions` are that scan's read-back positions. They stand in for the saved backlash and offsets, which
    they already hold, unless those too were fitted on top of read-back positions.
    """
    design = _saved(arrays, "design")
    if scan.masks is None:
        raise InputError("a saved fit describes a plate, but this scan shows patterns and has no mask.")
    designed = scan.designed_tiles()
    if design.shape != designed.shape or np.abs(design - designed).max() > SAME_DESIGN:
        raise InputError(
            f"the saved fit is of another mask or encoding than {scan.label}. "
            "Use a fit of this plate, or make one with --self-calibrate --save-plate."
        )
    offsets = _saved(arrays, "tile_offsets", (len(design), 2))
    geometry = Geometry(offsets, float(_saved(arrays, "backlash", ())))
    plate = Plate(positions=positions)
    if positions is None or _saved(arrays, "after_encoders", ()):
        plate = Plate(positions=geometry.positions(scan, positions), fitted=geometry.moves_tiles)
    if "tiles" in arrays:
        plate = replace(
            plate, tiles=_saved(arrays, "tiles"), oversample=int(_saved(arrays, "oversample", ()))
        )
    plate.check(scan)
    return plate


def _saved(arrays: Mapping[str, Any], name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    remedy = "Save one with reconstruct --self-calibrate --save-plate."
    if name not in arrays:
        raise InputError(f"this is not a saved fit of a plate: it has no array called {name}. {remedy}")
    array = np.asarray(arrays[name])
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all() or shape not in (None, array.shape):
        raise InputError(f"the saved fit is damaged: its {name} has the wrong shape or values. {remedy}")
    return array.astype(float)
