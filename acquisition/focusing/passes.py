"""The scan that gives one frame of a region: which patterns suit it, and how its readings become an image."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...analysis import Reconstruction, reconstruct
from ...devices.core.modulator_settings import ModulatorSettings
from ...masks import Response, Scan
from .region import Region

MOST_WALSH = 2**14
"""The most Walsh patterns in a frame. Each fills the region, so the work of drawing them grows as the square
of their number, and past this takes longer than a fast DMD does to show them."""
LARGE_MASK = 16
"""The side of the Golay pair that serves beyond that. A choice."""
_WALSH = "walsh:natural"


def _power_of_two_within(size: int) -> int:
    return 1 << (max(size, 1).bit_length() - 1)


def _area(scan: Scan) -> int:
    """The cells that one of the scan's patterns spreads over."""
    whole = math.prod(scan.field)
    if scan.encoding.surround.any():
        return whole
    tile = scan.basis.patches(np.array([scan.basis.brightest])).tiles[0]
    return min(tile.size, whole)


def _patterns(shape: tuple[int, int], scrolls: bool, most: int) -> tuple[str | None, str | None]:
    """The mask or else the patterns for a field of this shape, which spread over at most `most` cells."""
    rows, cols = shape
    if scrolls:
        # A scrolling DMD cannot clip a mask at the field's top and bottom, unless it is one row high.
        return f"golay:1x{_power_of_two_within(min(cols, most))}", None
    if rows * cols <= most and Scan(shape, patterns=_WALSH).shape[1] <= MOST_WALSH:
        return None, _WALSH
    return f"golay:{_power_of_two_within(min(math.isqrt(most), LARGE_MASK, rows, cols))}", None


class Pass:
    """One pass over a region of the scan `own`, on a modulator that can show any pattern.

    All patterns are of on and off, in complementary pairs. Those need no grey levels, and cancel the dark
    level and the light that leaks round the region. With `dim`, they spread over no more cells at once than
    those of `own` do, or else over one bin.
    """

    def __init__(self, own: Scan, modulator: ModulatorSettings, region: Region, dim: bool = False) -> None:
        self.region = region
        self._own = own
        self._modulator = modulator
        # Every mirror of a bin is on or off, so there is no share to count.
        keys = dict(modulator) | region.pixel_keys(modulator) | {"grey": "planes"}
        self.settings = modulator.parse(keys, f"[modulator] with bin {region.bin}")
        """The modulator's settings during the pass, which make each bin a cell."""
        most = math.prod(region.shape)
        if dim:
            most = _area(own) // region.bin**2
        mask, patterns = _patterns(region.shape, modulator.order != "position", most)
        self.scan = Scan(
            region.shape,
            mask,
            patterns=patterns,
            encoding="pair",
            levels=self.settings.levels,
            order=modulator.order,
            exposure=own.exposure,
            dark_every=own.dark_every,
            reference_every=own.reference_every,
        )
        """The scan of one frame."""
        self.wanted = np.ones(len(self.scan), bool)
        """Which of its exposures are taken."""

    def dimmed(self) -> "Pass | None":
        """A pass for a detector whose range suits only the experiment's smaller patterns, if there is one."""
        other = Pass(self._own, self._modulator, self.region, dim=True)
        if _area(other.scan) < _area(self.scan):
            return other
        return None

    def solve(
        self, readings: np.ndarray, tracks: Mapping[str, np.ndarray], response: Response | None
    ) -> Reconstruction:
        """The mean in each bin, from corrected readings with shape (*scan.shape, channels).

        The fit is not checked, since that can take longer than a frame.
        """
        found = reconstruct(self.scan, readings, "exact", response=response, check=False)
        cells = self.region.bin**2
        uncertainty = None if found.uncertainty is None else found.uncertainty / cells
        return replace(found, image=found.image / cells, uncertainty=uncertainty)
