"""What a scan file holds, as plain values."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...analysis.agreement.verdict import Verdict
from ...analysis.plates.plate import Plate
from ...masks import InputError, ReadingStatus
from ...masks.scans.start import scan_start
from ..experiments.ways import Way, rig_name, ways_of
from ..storage.layout import RUN, TIME
from ..storage.reader import ScanFile, plate_arrays
from .corrections import CorrectedReadings
from .plates import PlateChoice
from .progress import Progress
from .warnings import diagnose_readings


def _runs(stored: ScanFile, done: np.ndarray) -> list[dict[str, Any]]:
    times = stored.array(TIME)[()]
    taken_by = stored.array(RUN)[()]
    runs = []
    for number, run in enumerate(stored.runs, start=1):
        about = scan_start(run.start)
        ends = times[done & (taken_by == number)]
        duration = 0.0
        if len(ends):
            began = about.get("began", ends.min() - stored.scan.exposure)
            duration = float(ends.max() - began)
        stop = run.stop or {}
        runs.append(
            {
                "started": datetime.fromtimestamp(run.start["time"], UTC).isoformat(timespec="seconds"),
                "mode": about["mode"],
                "first": about["first"],
                "measured": len(ends),
                "duration": duration,
                "exit_status": stop.get("exit_status", "unknown"),
                "reason": stop.get("reason", "it was killed, or is still running"),
            }
        )
    return runs


def rig_of(stored: ScanFile) -> tuple[str, dict[str, Way]]:
    """The kind of rig that took the scan, and the way in which each of its instruments ran."""
    start = stored.runs[0].start
    if scan_start(start)["mode"] == "import":
        return "imported", {}
    setup = start.get("setup", {})
    ways = ways_of(_drivers(stored), setup.get("dry_run", False), setup.get("emulate", False))
    if ways:
        return rig_name(ways, setup.get("dry_run", False)), ways
    # The plan ran in someone's own RunEngine, whose devices could be anything.
    return "not recorded", {}


def _drivers(stored: ScanFile) -> dict[str, str]:
    tables = stored.runs[0].start.get("setup", {}).get("tables", {})
    return {name: table["driver"] for name, table in tables.items() if "driver" in table}


def stored_plate(stored: ScanFile) -> tuple[Plate | None, list[str]]:
    """The plate that the file stores, or None with the reason if it cannot be used."""
    try:
        return PlateChoice().for_scan(stored), []
    except InputError as error:
        return None, [f"The stored tiles or positions cannot be used, so the plan is checked: {error}"]


def describe_scan(path: Path | str, *, progress: Progress | None = None) -> dict[str, Any]:
    """The facts that `huffghost info` prints. Times are in seconds, and `warnings` is a list of sentences.

    `misfit` is near 1 if the readings agree with the model, and None if the scan cannot show that.
    `positions` and `tiles` say whether the file stores read-back positions and a measured plate. The model
    includes those that it does. `cell_size` is in metres and `unit` is the readings'; either may be None.

    `rig` is "real", "simulated", "emulated", "dry run", "mixed", "imported" or "not recorded", and
    `instruments` says how each one ran. `simulated` is true only if none of them was real.
    `progress(done, total)` follows the check of a real plate, which takes a solve.

    describe_scan("scan.h5")["complete"]
    """
    return {"file": str(path)} | scan_facts(ScanFile(path), progress=progress)


def scan_facts(
    stored: ScanFile, fit: Verdict | None = None, progress: Progress | None = None
) -> dict[str, Any]:
    """`fit` is the verdict of a solve that has just been made, which spares a second one."""
    scan = stored.scan
    done = []
    counts = np.zeros(256, int)  # One for each value of a status byte.
    for frame in range(scan.shape[0]):
        status = stored.frame(frame)[1]
        done.append(status.all(axis=1))
        counts += np.bincount(status.max(axis=1), minlength=256)
    runs = _runs(stored, np.concatenate(done))
    measured = int(np.sum(done))
    warnings = []
    if measured < len(scan):
        warnings.append(f"The scan is unfinished: {measured:,} of {len(scan):,} exposures are measured.")
    plate, objections = stored_plate(stored)
    warnings += objections
    # A run that succeeded gives a reason only if it doubts its readings, such as those of a stale signal.
    warnings += [run["reason"] for run in runs if run["exit_status"] == "success" and run["reason"]]
    diagnosis = diagnose_readings(CorrectedReadings(stored), plate, fit, progress)
    warnings += diagnosis.warnings
    rig, ways = rig_of(stored)
    return {
        "format_version": stored.format_version,
        "field": list(scan.field),
        "cell_size": scan.cell_size,
        "patterns" if scan.mask is None else "mask": scan.label,
        "encoding": scan.encoding.name,
        "edges": scan.edges,
        "pedestal": scan.pedestal,
        "exposure": scan.exposure,
        "frames": scan.shape[0],
        "channels": stored.channels,
        "unit": stored.runs[0].unit,
        "rig": rig,
        "instruments": ways,
        "simulated": stored.attachment("bench/object") is not None and "real" not in ways.values(),
        "positions": stored.positions is not None,
        "tiles": bool(plate_arrays(stored)),
        "drivers": _drivers(stored),
        "exposures": len(scan),
        "measured": measured,
        "overloaded": int(counts[ReadingStatus.OVERLOADED]),
        "invalid": int(counts[ReadingStatus.INVALID]),
        "complete": measured == len(scan),
        "duration": sum(run["duration"] for run in runs),
        "runs": runs,
        "misfit": diagnosis.misfit,
        "warnings": warnings,
    }
