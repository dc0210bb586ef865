"""What is still wrong with a scan file's readings, after their corrections and repairs."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...analysis.agreement.verdict import Verdict
from ...analysis.diagnosis import findings
from ...analysis.diagnosis.lag import MAX_LAG
from ...analysis.diagnosis.redundancy import brightness
from ...analysis.reconstruction import check_fit
from ...masks import ReadingStatus
from ...masks.errors import held_notices
from .corrections import CorrectedReadings

MOST_POINTS = 8
"""The images of a series whose fit is checked, evenly spaced, since each check costs a solve or more."""
MENDED = 0.1
"""Repairs explain a misfit if they leave under this share of it, which is 1% of its energy."""
REPAIRS = {"--correct-drift": "correct_drift", "--drop-bad": "drop_bad", "--swap-signs": "swap_signs"}


@dataclass
class Diagnosis:
    """A sentence for each fault, and the misfit, which is None if the scan cannot show one."""

    warnings: list[str] = field(default_factory=list)
    misfit: float | None = None


class _Summed:
    """The corrected readings as one channel."""

    def __init__(self, readings: CorrectedReadings) -> None:
        self._readings = readings
        self.shape = (*readings.shape[:-1], 1)

    def __getitem__(self, frame: int) -> np.ndarray:
        return self._readings[frame].sum(axis=-1, keepdims=True)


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


def _fit(readings: CorrectedReadings, reached: int) -> Verdict:
    last = (reached - 1) // readings.scan.repeats
    most = min(MOST_POINTS, len(readings.sample(0, last + 1)))
    points = np.unique(np.linspace(0, last, most).round()).astype(int).tolist()
    # The solve behind the check would repeat the notices of the image's own.
    with held_notices():
        return check_fit(readings.scan, _Summed(readings), readings.response, points)


def _misfit_warnings(readings: CorrectedReadings, reached: int, fit: Verdict, advice: list[str]) -> list[str]:
    """The general warning, unless the repairs in `advice` explain the misfit."""
    if fit.warning is None or fit.misfit is None:
        return []
    advised = {keyword: True for flag, keyword in REPAIRS.items() if any(flag in text for text in advice)}
    if not advised:
        return [fit.warning]
    after = _fit(CorrectedReadings(readings.stored, replace(readings.repairs, **advised)), reached)
    if after.warning is None or (after.misfit or 0) < MENDED * fit.misfit:
        return []
    return [f"{after.warning} This is what the repairs above would leave."]


def _diagnose(readings: CorrectedReadings, agreed: bool, diagnosis: Diagnosis) -> None:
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
    if agreed:
        return
    fit = _fit(readings, reached)
    diagnosis.misfit = fit.misfit
    # Readings that are stuck or out of step would fail every other check too.
    if stuck:
        return
    start = brightness(readings.stretch(readings.lag, scan.schedule.per_frame + MAX_LAG))
    lag = findings.lag_warnings(readings.checks, start, readings.lag)
    warnings += lag
    if lag:
        return
    frames = ((number, brightness(readings.repaired(number, quiet=True))) for number in sample)
    faults = findings.frame_warnings(readings.checks, frames)
    warnings += faults
    warnings += _misfit_warnings(readings, reached, fit, clipped + faults)


def diagnose_readings(readings: CorrectedReadings, agreed: bool = False) -> Diagnosis:
    """The faults that these readings show. A check that breaks down says so instead.

    `agreed` says that a solve has just found them to agree with the model, which spares the slow checks.
    """
    diagnosis = Diagnosis()
    try:
        with np.errstate(all="ignore"):
            _diagnose(readings, agreed, diagnosis)
    except (ValueError, ArithmeticError, LookupError, MemoryError) as error:
        diagnosis.warnings.append(f"The readings could not be checked for faults: {error}")
    return diagnosis
