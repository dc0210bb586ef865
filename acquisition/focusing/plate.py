"""One frame of a region with a plate, which has only its own tiles and cannot be clipped."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...analysis import Reconstruction
from ...analysis.plates.solve import reconstruct_plate
from ...devices.core.modulator_settings import ModulatorSettings
from ...masks import InputError, Response, Scan
from ...masks.scans.schedule import DARK, REFERENCE
from ..experiments.measured import Arrays, plate_of
from .region import Region

LIMITS = (
    "A plate shows only its own mask, so each frame is a scan of the stage. A region leaves out the "
    "positions that miss it, though the tiles still light what lies round it. Bins average the image, and "
    "save no time. There is no origin or cell to put in the experiment file."
)
LEAK = (
    "What lies round the region leaks into its image through the side lobes of {}, so the values are "
    "approximate. Only a set such as golay:32 has none."
)


def _with_monitors(scan: Scan, wanted: np.ndarray) -> np.ndarray:
    """The wanted exposures, and the dark and reference exposures on either side of each."""
    taken = np.flatnonzero(wanted)
    wanted = wanted.copy()
    for kind in (DARK, REFERENCE):
        places = scan.schedule.monitor_index()[0, scan.schedule.monitor_kinds == kind]
        if len(places):
            after = np.searchsorted(places, taken)
            wanted[places[after]] = True
            wanted[places[after - 1]] = True
    return wanted


class PlatePass:
    """The positions of the scan `own` at which a tile meets the region. Its members are those of `Pass`.

    Those positions make a scan with open edges, on the region and a border of one tile less a cell.
    `arrays` are the plate's measured tiles or its saved fit.
    """

    def __init__(self, own: Scan, modulator: ModulatorSettings, region: Region, arrays: Arrays) -> None:
        assert own.masks is not None
        self.region = region
        self.settings = modulator
        self.scan = own.changed(repeats=1, series=None)
        self._arrays = arrays
        reach = np.array(own.masks.shape[1:]) - 1
        corner = np.array([region.rows.start, region.cols.start])
        first_corner = own.basis.patches(np.zeros(1, int)).corner[0]
        first = np.maximum(corner - reach - first_corner, 0)
        stop = np.minimum(corner + region.size - first_corner, own.basis.positions)
        self._positions = np.s_[:, first[0] : stop[0], first[1] : stop[1]]

        self._solved = self.scan
        """The scan that the positions make."""
        self._shift = np.zeros(2, int)
        """Where its field begins in the experiment's."""
        if (stop - first != own.basis.positions).any():
            if (stop - first <= reach).any():
                raise InputError(
                    f'with edges = "open", the image lacks {reach[0]} rows and {reach[1]} columns at each '
                    f"edge, and the region {region} lies within those. Choose one further in."
                )
            field = (stop - first + reach).tolist()
            self._solved = self.scan.changed(field=field, edges="open", dark_every=0, reference_every=0)
            self._shift = first + first_corner
        top, left = corner - self._shift
        self._cells = np.s_[top : top + region.size[0], left : left + region.size[1]]

        wanted = np.zeros(len(self.scan), bool)
        wanted[self.scan.schedule.signal_index()[self._positions]] = True
        self.wanted = _with_monitors(self.scan, wanted)

    def dimmed(self) -> None:
        return None

    def solve(
        self, readings: np.ndarray, tracks: Mapping[str, np.ndarray], response: Response | None
    ) -> Reconstruction:
        plate = replace(
            plate_of(self._arrays, self.scan, tracks.get("position")), travel=tracks.get("travel")
        )
        plate = plate.tracks_changed(lambda track: track[self._positions])
        if plate.positions is not None:
            plate = replace(plate, positions=plate.positions - self._shift)
        found = reconstruct_plate(self._solved, readings[self._positions], plate, "exact", response=response)

        uncertainty = None
        if found.uncertainty is not None:
            uncertainty = np.sqrt(self.region.binned(found.uncertainty[self._cells] ** 2)) / self.region.bin
        warning = found.warning
        if self._solved is not self.scan and self.scan.basis.count == 1:
            warning = f"{LEAK.format(self.scan.label)} {warning or ''}".strip()
        image = self.region.binned(found.image[self._cells])
        return replace(found, image=image, uncertainty=uncertainty, warning=warning)
