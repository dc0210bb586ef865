"""What a scan file holds, as plain values."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...masks import InputError, ReadingStatus
from ...masks.scans.start import scan_start
from ..storage.layout import RUN, TIME
from ..storage.reader import ScanFile
from .corrections import CorrectedReadings
from .plates import PlateChoice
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


def describe_scan(path: Path | str) -> dict[str, Any]:
    """The facts that `huffghost info` prints. Times are in seconds, and `warnings` is a list of sentences.

    `misfit` is near 1 if the readings agree with the model, and None if the scan cannot show that.
    `positions` and `tiles` say whether the file stores read-back positions and a measured plate. The model
    includes those that it does.

    describe_scan("scan.h5")["complete"]
    """
    stored = ScanFile(path)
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
    try:
        plate = PlateChoice().for_scan(stored)
    except InputError as error:
        plate = None
        warnings.append(f"The stored tiles or positions cannot be used, so the plan is checked: {error}")
    # A run that succeeded gives a reason only if it doubts its readings, such as those of a stale signal.
    warnings += [run["reason"] for run in runs if run["exit_status"] == "success" and run["reason"]]
    diagnosis = diagnose_readings(CorrectedReadings(stored), plate)
    warnings += diagnosis.warnings
    setup = stored.runs[0].start.get("setup", {})
    return {
        "file": str(path),
        "format_version": stored.format_version,
        "field": list(scan.field),
        "patterns" if scan.mask is None else "mask": scan.label,
        "encoding": scan.encoding.name,
        "edges": scan.edges,
        "pedestal": scan.pedestal,
        "exposure": scan.exposure,
        "frames": scan.shape[0],
        "channels": stored.channels,
        "simulated": stored.attachment("bench/object") is not None,
        "positions": stored.positions is not None,
        "tiles": bool(stored.plate_arrays()),
        "drivers": {
            name: table["driver"] for name, table in setup.get("tables", {}).items() if "driver" in table
        },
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
