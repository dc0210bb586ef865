"""A scan file as users hold it: its contents, its documents and its image."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ...analysis import Reconstruction, linear_problem
from ...masks.errors import log
from ..storage.documents import documents
from ..storage.reader import ScanFile
from .chunks import Recipe
from .corrections import CorrectedReadings, Repairs
from .stack import Tomography, make_image
from .warnings import diagnose_readings


class StoredScan(ScanFile):
    """A scan file. It holds no handle on the file, so it needs no closing and can follow a running scan.

    `scan` is the `Scan`. `readings` and `status` have shape (frame, *positions, exposure, channel), and are
    read when indexed: `readings[0]` is one frame, `readings[...]` is all of them.
    """

    def documents(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The scan's runs as Bluesky (name, document) pairs, valid under event-model."""
        return documents(self)

    def reconstruct(
        self,
        method: str | None = None,
        *,
        regularisation: float = 0.0,
        minimum: float | None = None,
        maximum: float | None = None,
        counts: float | None = None,
        raw: bool = False,
        flat: Path | str | None = None,
        lag: int | str = 0,
        correct_drift: bool = False,
        drop_bad: bool = False,
        swap_signs: bool = False,
        diagnose: bool = False,
        minus_log: bool = False,
        volume: bool = False,
        centre: float | None = None,
        scheduler: str | None = None,
        scratch: Path | None = None,
    ) -> Reconstruction:
        """The image, corrected with the scan's calibration, reference detector and dark exposures.

        `method`, `regularisation`, `minimum`, `maximum` and `counts` are as in `analysis.reconstruct`.
        `raw=True` leaves the corrections out. `flat` is the scan file of an empty field to divide by.

        Faults are repaired only when asked. `lag=N` takes reading k + N for exposure k, and `lag="auto"`
        finds N. `correct_drift` divides by the source's level as the readings show it, `drop_bad` leaves out
        dropouts and clipped readings, and `swap_signs` exchanges the halves of each pair. `diagnose` logs
        a warning for each fault that remains.

        `minus_log` gives -log of the image. `volume` turns a rotation series into (rows, depth, cols), about
        the column `centre`. `scheduler` is the address of a Dask cluster to solve on. A result of over
        128 MiB is mapped from a temporary file in the folder `scratch`.
        """
        readings = CorrectedReadings(self, Repairs(raw, lag, correct_drift, drop_bad, swap_signs))
        flat_path = None if flat is None else Path(flat).absolute()
        options = {"regularisation": regularisation, "minimum": minimum, "maximum": maximum, "counts": counts}
        recipe = Recipe(method, options, readings.repairs, flat_path)
        tomography = Tomography(minus_log, volume, centre)
        tomography.check(self, recipe)
        recipe.check(self)
        if diagnose:
            for warning in diagnose_readings(readings).warnings:
                log.warning("%s", warning)
        return make_image(self, recipe, tomography, scheduler, scratch)

    def linear_problem(
        self, *, point: int = 0, channel: int = 0, raw: bool = False
    ) -> tuple[LinearOperator, np.ndarray]:
        """The operator and the signal, for a solver of your own. See `huffghost.analysis.linear_problem`.

        The readings are corrected as in `reconstruct`, unless `raw`.

            operator, signal = open_scan("scan.h5").linear_problem()
        """
        readings = CorrectedReadings(self, Repairs(raw=raw))
        return linear_problem(self.scan, readings, response=readings.response, point=point, channel=channel)


def open_scan(path: Path | str) -> StoredScan:
    """Open a scan file, whether it is finished, unfinished or still being written.

    scan = open_scan("scan.h5")
    image = scan.reconstruct().image
    """
    return StoredScan(path)
