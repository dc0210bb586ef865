"""What is still wrong with a scan file's readings, after their corrections and repairs."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...analysis import Reconstruction
from ...analysis.agreement.verdict import Verdict
from ...analysis.diagnosis import findings
from ...analysis.diagnosis.lag import MAX_LAG, evident_lags
from ...analysis.diagnosis.redundancy import brightness
from ...analysis.plates.fit import PlateFit
from ...analysis.plates.plate import Plate
from ...analysis.plates.setting import Setting
from ...analysis.plates.solve import check_plate_fit
from ...analysis.reconstruction import check_fit
from ...masks import ReadingStatus, Scan
from ...masks.errors import held_notices
from ...masks.scans.schedule import COLUMN_ORDERS
from .corrections import CorrectedReadings, SummedFrames
from .plates import with_signs_swapped
from .progress import Progress

MOST_POINTS = 8
"""The images of a series whose fit is checked, evenly spaced, since each check costs a solve or more."""
MENDED = 0.1
"""Repairs explain a misfit if they leave under this share of it, which is 1% of its energy."""
IN_STEP = 0.25
"""With a real plate, a lag is believed if undoing it leaves under this share of the energy. A choice."""
REPAIRS = {"--correct-drift": "correct_drift", "--drop-bad": "drop_bad", "--swap-signs": "swap_signs"}


@dataclass
class Diagnosis:
    """A sentence for each fault, and the misfit, which is None if the scan cannot show one."""

    warnings: list[str] = field(default_factory=list)
    misfit: float | None = None


def _overloads(readings: CorrectedReadings) -> tuple[np.ndarray, int]:
    """The exposures that the detector flagged, and the number of frames that the scan has reached."""
    overloads = [np.zeros(0, int)]
    reached = 1
    for frame in range(readings.shape[0]):
        flags = readings.stored.status[frame]
        overloaded = flags == ReadingStatus.OVERLOADED
        if overloaded.any():
            overloads.append(np.sort(readings.scan.schedule.signal_index(frame)[overloaded.any(axis=-1)]))
        if flags.any():
            reached = frame + 1
    return np.concatenate(overloads), reached


def _fit(
    readings: CorrectedReadings, reached: int, plate: Plate | None = None, progress: Progress | None = None
) -> Verdict:
    last = (reached - 1) // readings.scan.repeats
    most = min(MOST_POINTS, len(readings.sample(0, last + 1)))
    points = np.unique(np.linspace(0, last, most).round()).astype(int).tolist()
    # The solve behind the check would repeat the notices of the image's own.
    with held_notices():
        if plate is not None:
            return check_plate_fit(
                readings.scan, SummedFrames(readings), plate, readings.response, points, progress
            )
        return check_fit(readings.scan, SummedFrames(readings), readings.response, points)


def _advised(advice: list[str]) -> dict[str, Any]:
    """The repairs that these warnings name."""
    return {keyword: True for flag, keyword in REPAIRS.items() if any(flag in text for text in advice)}


def _is_mended(before: Verdict, after: Verdict) -> bool:
    return after.warning is None or (after.misfit or 0) < MENDED * (before.misfit or 0)


def _misfit_warnings(readings: CorrectedReadings, reached: int, fit: Verdict, advice: list[str]) -> list[str]:
    """The general warning, unless the repairs in `advice` explain the misfit."""
    if fit.warning is None or fit.misfit is None:
        return []
    advised = _advised(advice)
    if not advised:
        return [fit.warning]
    after = _fit(CorrectedReadings(readings.stored, replace(readings.repairs, **advised)), reached)
    if _is_mended(fit, after):
        return []
    return [f"{after.warning} This is what the repairs above would leave."]


def _start(readings: CorrectedReadings) -> np.ndarray:
    """The brightness of the first frame, and of as much more as a lag may reach."""
    return brightness(readings.stretch(readings.lag, readings.scan.schedule.per_frame + MAX_LAG))


def _frame_warnings(readings: CorrectedReadings, sample: list[int]) -> list[str]:
    frames = ((number, brightness(readings.repaired(number, quiet=True))) for number in sample)
    return findings.frame_warnings(readings.checks, frames)


def _unexplained(readings: CorrectedReadings, plate: Plate) -> float:
    """The energy that this plate leaves in the residual of the first image."""
    with held_notices():
        setting = Setting(readings.scan, plate, readings.response)
        return PlateFit(setting, setting.frames(SummedFrames(readings), 0, 0)).unexplained


def _plate_warnings(readings: CorrectedReadings, reached: int, fit: Verdict, plate: Plate) -> list[str]:
    """The named faults whose repair mends the fit to a real plate, or else the general warning.

    Their detectors know only the ideal model, and may take the plate's own flaws for a lag or a drift.
    """

    def repaired(**repairs: Any) -> CorrectedReadings:
        return CorrectedReadings(readings.stored, replace(readings.repairs, **repairs))

    # A lag of whole positions only moves the image, and may pass the check of fit.
    start = _start(readings)
    if lags := evident_lags(readings.checks, start):
        least = min(_unexplained(repaired(lag=readings.lag + lag), plate) for lag in lags)
        if least < IN_STEP * _unexplained(readings, plate):
            return findings.lag_warnings(readings.checks, start, readings.lag)
    if fit.warning is None:
        return []
    faults = [text for text in _frame_warnings(readings, readings.sample(0, reached)) if _advised([text])]
    advised = _advised(faults)
    if "swap_signs" in advised:
        plate = with_signs_swapped(plate, readings.scan)
    if advised and _is_mended(fit, _fit(repaired(**advised), reached, plate)):
        return faults
    return [fit.warning]


def _fit_sees_every_fault(scan: Scan) -> bool:
    """Whether the sums follow the object. If not, a lag, a dropout or swapped signs can pass the check."""
    if scan.order in COLUMN_ORDERS and scan.edges == "open":
        # A lag then spoils only the ends of each column.
        return False
    return scan.mask is not None and scan.encoding.signs == 2 and scan.pedestal == "footprint"


def _diagnose(
    readings: CorrectedReadings,
    plate: Plate | None,
    fit: Verdict | None,
    diagnosis: Diagnosis,
    progress: Progress | None,
) -> None:
    scan = readings.scan
    warnings = diagnosis.warnings
    overloads, reached = _overloads(readings)
    warnings += findings.overload_warnings(scan, overloads)

    sample = readings.sample(0, reached)
    stuck = []
    clipped = []
    for number in sample:
        frame = readings.aligned(number)
        stuck = stuck or findings.stuck_warnings(readings.checks, number, frame)
        clipped = clipped or findings.clipping_warnings(scan, number, frame)
    warnings += stuck or clipped
    if fit is None:
        fit = _fit(readings, reached, plate, progress)
    elif fit.warning is None and plate is None and _fit_sees_every_fault(scan):
        diagnosis.misfit = fit.misfit
        return
    diagnosis.misfit = fit.misfit
    # Readings that are stuck or out of step would fail every other check too.
    if stuck:
        return
    if plate is not None:
        warnings += _plate_warnings(readings, reached, fit, plate)
        return
    lag = findings.lag_warnings(readings.checks, _start(readings), readings.lag)
    warnings += lag
    if lag:
        return
    faults = _frame_warnings(readings, sample)
    warnings += faults
    warnings += _misfit_warnings(readings, reached, fit, clipped + faults)


def verdict_of(result: Reconstruction) -> Verdict | None:
    """What a solve found of the fit, or None if its method makes no check."""
    if result.misfit is None:
        return None
    return Verdict(result.misfit, result.warning)


def diagnose_readings(
    readings: CorrectedReadings,
    plate: Plate | None = None,
    fit: Verdict | None = None,
    progress: Progress | None = None,
) -> Diagnosis:
    """The faults that these readings show under this plate. A check that breaks down says so instead.

    `fit` is the verdict of a solve that has just been made. It spares a second one, and if it is good, often
    the slow checks too.
    """
    diagnosis = Diagnosis()
    try:
        with np.errstate(all="ignore"):
            _diagnose(readings, plate, fit, diagnosis, progress)
    except (ValueError, ArithmeticError, LookupError, MemoryError) as error:
        diagnosis.warnings.append(f"The readings could not be checked for faults: {error}")
    return diagnosis
