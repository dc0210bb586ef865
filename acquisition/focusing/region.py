"""The part of the field that a preview shows, and the modulator's pixels that light it."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...devices.core.modulator_settings import ModulatorSettings
from ...masks import InputError
from ...masks.arguments import checked_whole

Bounds = str | Sequence[Sequence[int]]
"""Either "R0:R1,C0:C1" or ((R0, R1), (C0, C1))."""

_SPAN = re.compile(r"\s*(-?[0-9]{1,9})?\s*:\s*(-?[0-9]{1,9})?\s*")
_AXES = ("rows", "columns")


def _spans(bounds: Bounds, field: tuple[int, int]) -> list[range]:
    """The rows and the columns. In text, an end that is left out is the field's."""
    malformed = InputError(
        f"region must be R0:R1,C0:C1 in the field's cells, such as 0:{field[0]},0:{field[1]}, not {bounds!r}."
    )
    if isinstance(bounds, str):
        matches = [match for part in bounds.split(",") if (match := _SPAN.fullmatch(part))]
        if len(matches) != 2 or bounds.count(",") != 1:
            raise malformed
        return [range(int(m[1] or 0), int(m[2] or size)) for m, size in zip(matches, field, strict=True)]
    try:
        (top, bottom), (left, right) = bounds
        return [range(top, bottom), range(left, right)]
    except (TypeError, ValueError):
        raise malformed from None


def _snapped(ends: Sequence[float], size: int, bin: int) -> range:
    """The whole bins nearest to a stretch between two edges, within `size` cells. At least one."""
    start, stop = (round(end) for end in np.clip(sorted(ends), 0, size))
    bins = min(max(1, round((stop - start) / bin)), size // bin)
    start = min(start, size - bins * bin)
    return range(start, start + bins * bin)


@dataclass(frozen=True)
class Region:
    """Some `rows` and `cols` of a field's cells, in square bins of `bin` cells to a side."""

    field: tuple[int, int]
    rows: range
    cols: range
    bin: int

    @classmethod
    def of(cls, field: tuple[int, int], bounds: Bounds | None = None, bin: int = 1) -> Self:
        """A user's region, checked.

        >>> Region.of((32, 48), "8:24,:", 4).shape
        (4, 12)
        """
        rows, cols = _spans(":,:" if bounds is None else bounds, field)
        for axis, span, size in zip(_AXES, (rows, cols), field, strict=True):
            named = f"the region's {axis} {span.start}:{span.stop}"
            if min(span.start, span.stop) < 0 or max(span.start, span.stop) > size:
                raise InputError(f"{named} reach outside the field. Keep them within 0:{size}.")
            if not span:
                raise InputError(f"{named} are empty. The end is left out, so it must be above the start.")
        bin = checked_whole("bin", bin, 1, max(field))
        if len(rows) % bin or len(cols) % bin:
            common = math.gcd(len(rows), len(cols))
            fitting = ", ".join(str(side) for side in range(1, common + 1) if common % side == 0)
            raise InputError(
                f"bin {bin} does not divide the region's {len(rows)}x{len(cols)} cells. Use a region whose "
                f"sides are multiples of {bin}, or one of these bins: {fitting}."
            )
        return cls(field, rows, cols, bin)

    def __str__(self) -> str:
        return f"{self.rows.start}:{self.rows.stop},{self.cols.start}:{self.cols.stop}"

    @property
    def size(self) -> tuple[int, int]:
        """The rows and columns of cells."""
        return len(self.rows), len(self.cols)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of bins."""
        return len(self.rows) // self.bin, len(self.cols) // self.bin

    @property
    def at_edge(self) -> tuple[tuple[bool, bool], tuple[bool, bool]]:
        """Whether its (top, bottom) and its (left, right) are the field's."""
        down = (self.rows.start == 0, self.rows.stop == self.field[0])
        across = (self.cols.start == 0, self.cols.stop == self.field[1])
        return down, across

    def zoomed(self, rows: Sequence[float], cols: Sequence[float]) -> "Region":
        """The region nearest to a rectangle, whose edges are in cells from the field's top left corner.

        It has the finest bins, of this region's size or a factor of it, that make a frame no longer.
        """
        most = math.prod(self.shape)
        regions = [
            Region(self.field, _snapped(rows, self.field[0], bin), _snapped(cols, self.field[1], bin), bin)
            for bin in range(1, self.bin + 1)
            if self.bin % bin == 0
        ]
        return next((region for region in regions if math.prod(region.shape) <= most), regions[-1])

    def binned(self, image: np.ndarray) -> np.ndarray:
        """The mean in each bin of an image (*size[, channels])."""
        rows, cols = self.shape
        return image.reshape(rows, self.bin, cols, self.bin, *image.shape[2:]).mean(axis=(1, 3))

    def pixel_keys(self, modulator: ModulatorSettings) -> dict[str, Any]:
        """The `origin` and `cell` that make each bin a cell, on the pixels that the experiment gives it."""
        layout = modulator.layout(self.field)
        top = self.rows.start
        left = self.cols.start
        # A flip mirrors the patterns within the field, so the region lies as far from the opposite edge.
        if modulator.flip_y:
            top = self.field[0] - self.rows.stop
        if modulator.flip_x:
            left = self.field[1] - self.cols.stop
        origin = (layout.origin[0] + top * layout.cell, layout.origin[1] + left * layout.cell)
        return {"origin": origin, "cell": layout.cell * self.bin}
