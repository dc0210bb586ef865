"""A scan file as users hold it: its contents, its documents and its image."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ...analysis import Reconstruction, linear_problem
from ...analysis.calibration import fit
from ...analysis.plates.plate import Plate
from ...analysis.plates.solve import plate_problem, without_delay
from ...masks import InputError
from ...masks.errors import log
from ..storage.documents import documents
from ..storage.drafts import check_folder, drafted
from ..storage.reader import ScanFile
from .chunks import Plates, Recipe
from .corrections import CorrectedReadings, Repairs
from .plates import Measured, PlateChoice
from .progress import solving
from .stack import Tomography, make_image
from .warnings import Diagnosis, diagnose_readings, verdict_of


@dataclass(frozen=True, eq=False)
class ScanImage(Reconstruction):
    """The image of a scan file. `diagnosis` is filled by `diagnose`, and `fitted` by `self_calibrate`."""

    diagnosis: Diagnosis = field(default_factory=Diagnosis)
    fitted: fit.Fitted | None = None


def _check_fit_file(path: Path, self_calibrate: bool) -> None:
    if not self_calibrate:
        raise InputError("only a self-calibration makes a plate to save. Give --self-calibrate too.")
    if path.suffix.lower() != ".npz" or path.is_dir():
        raise InputError(f"a self-calibration is saved as a .npz file, which {path} is not.")
    check_folder(path)


def _fitted(readings: CorrectedReadings, plate: Plate | None) -> fit.Fitted:
    with solving("self-calibrating") as progress:
        return fit.self_calibrate(
            readings.scan, readings, plate, response=readings.response, progress=progress
        )


def _save_fit(path: Path, arrays: dict[str, Any]) -> None:
    with drafted(path) as draft, open(draft, "wb") as file:
        np.savez(file, **arrays)


def _shown(diagnosis: Diagnosis) -> Diagnosis:
    for warning in diagnosis.warnings:
        log.warning("%s", warning)
    return diagnosis


class StoredScan(ScanFile):
    """A scan file. It holds no handle on the file, so it needs no closing and can follow a running scan.

    `scan` is the `Scan`. `readings` and `status` have shape (frame, *positions, exposure, channel), and are
    read when indexed: `readings[0]` is one frame, `readings[...]` is all of them. `positions` is
    None, or the read-back (row, col) of each exposure, with a last axis of 2 in place of the channel.
    `travel` is the same for the cells that a sweeping stage moved during each exposure.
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
        measured: Measured | None = None,
        oversample: int | None = None,
        nominal: bool = False,
        self_calibrate: bool = False,
        save_plate: Path | str | None = None,
        diagnose: bool = False,
        minus_log: bool = False,
        volume: bool = False,
        centre: float | None = None,
        scheduler: str | None = None,
        scratch: Path | None = None,
    ) -> ScanImage:
        """The image, corrected with the scan's calibration, reference detector and dark exposures.

        `method`, `regularisation`, `minimum`, `maximum` and `counts` are as in `analysis.reconstruct`.
        `raw=True` leaves the corrections out. `flat` is the scan file of an empty field to divide by.

        Faults are repaired only when asked. `lag=N` takes reading k + N for exposure k, and `lag="auto"`
        finds N. `correct_drift` divides by the source's level as the readings show it, `drop_bad` leaves out
        dropouts and clipped readings, and `swap_signs` exchanges the halves of each pair. `diagnose` logs
        a warning for each fault that remains.

        Tiles, positions and travel that the file stores are used, unless `nominal`. `measured` replaces the
        stored tiles: the light behind each, with `oversample` pixels to a cell, as a file or an array, or the
        file of a saved fit. `self_calibrate` fits the plate to the readings first. The result's `fitted` then
        has the `values` and `sentences` that it found, and `save_plate` is a .npz file to keep the fit in.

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
        if save_plate is not None:
            _check_fit_file(Path(save_plate), self_calibrate)

        choice = PlateChoice.of(self.scan, measured, oversample, nominal)
        plate = choice.for_scan(self, swap_signs)
        fitted = None
        if self_calibrate:
            if plate is not None:
                # The fit would take a sweep's delay for a backlash of every other row, and move the image.
                plate = without_delay(self.scan, readings, plate, readings.response)
            fitted = _fitted(readings, plate)
            arrays = fitted.arrays()
            if save_plate is not None:
                _save_fit(Path(save_plate), arrays)
            if fitted.plate is not None:
                plate = fitted.plate
                choice = PlateChoice(arrays, nominal)
        plates = Plates(plate)
        if flat_path is not None:
            plates = Plates(plate, choice.for_flat(self, ScanFile(flat_path)))

        diagnosis = Diagnosis()
        if diagnose and plate is None:
            diagnosis = _shown(diagnose_readings(readings))
        result = make_image(self, recipe, plates, tomography, scheduler, scratch)
        if diagnose and plate is not None:
            # A real plate is slow to solve, so the image's own check of fit is used.
            diagnosis = _shown(diagnose_readings(readings, plate, verdict_of(result)))
        return ScanImage(**vars(result), diagnosis=diagnosis, fitted=fitted)

    def linear_problem(
        self,
        *,
        point: int = 0,
        channel: int = 0,
        raw: bool = False,
        measured: Measured | None = None,
        oversample: int | None = None,
        nominal: bool = False,
    ) -> tuple[LinearOperator, np.ndarray]:
        """The operator and the signal, for a solver of your own. See `huffghost.analysis.linear_problem`.

        The readings are corrected as in `reconstruct`, unless `raw`, and the plate is chosen as there.

            operator, signal = open_scan("scan.h5").linear_problem()
        """
        readings = CorrectedReadings(self, Repairs(raw=raw))
        plate = PlateChoice.of(self.scan, measured, oversample, nominal).for_scan(self)
        response = readings.response
        if plate is None:
            return linear_problem(self.scan, readings, response=response, point=point, channel=channel)
        return plate_problem(self.scan, readings, plate, response=response, point=point, channel=channel)


def open_scan(path: Path | str) -> StoredScan:
    """Open a scan file, whether it is finished, unfinished or still being written.

    scan = open_scan("scan.h5")
    image = scan.reconstruct().image
    """
    return StoredScan(path)
