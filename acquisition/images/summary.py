"""What a scan file holds, as plain values."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...masks import ReadingStatus
from ..storage.layout import FORMAT_VERSION, RUN, TIME
from ..storage.reader import StoredScan, open_scan
from .corrections import CorrectedReadings


def _runs(stored: StoredScan, done: np.ndarray) -> list[dict[str, Any]]:
    runs, times, taken_by = [], stored.array(TIME)[()], stored.array(RUN)[()]
    for number, run in enumerate(stored.runs):
        taken, stop = np.flatnonzero(done & (taken_by == number + 1)), run.stop or {}
        ends = times[taken] if len(taken) else np.full(1, np.nan)
        began = run.start["huffghost"].get("began", ends.min() - stored.scan.exposure)
        runs.append(
            {
                "started": datetime.fromtimestamp(run.start["time"], UTC).isoformat(timespec="seconds"),
                "mode": run.start["huffghost"]["mode"],
                "first": run.start["huffghost"]["first"],
                "measured": len(taken),
                "duration": float(ends.max() - began) if len(taken) else 0.0,
                "exit_status": stop.get("exit_status", "unknown"),
                "reason": stop.get("reason", "it was killed, or is still running"),
            }
        )
    return runs


def describe_scan(path: Path | str) -> dict[str, Any]:
    """The facts that `huffghost info` prints. Times are in seconds, and `warnings` is a list of sentences.

    describe_scan("scan.h5")["complete"]
    """
    stored = open_scan(path)
    scan, done, counts = stored.scan, [], np.zeros(256, int)
    for frame in range(scan.shape[0]):
        status = stored.frame(frame)[1]
        done.append(status.all(axis=1))
        counts += np.bincount(status.max(axis=1), minlength=256)
    runs, measured = _runs(stored, np.concatenate(done)), int(np.sum(done))
    warnings = []
    if measured < len(scan):
        warnings.append(f"The scan is unfinished: {measured:,} of {len(scan):,} exposures are measured.")
    warnings += CorrectedReadings(stored).warnings()
    setup = stored.runs[0].start.get("setup", {})
    return {
        "file": str(path),
        "format_version": FORMAT_VERSION,
        "field": list(scan.field),
        "patterns" if scan.mask is None else "mask": scan.label,
        "encoding": scan.encoding.name,
        "edges": scan.edges,
        "pedestal": scan.pedestal,
        "exposure": scan.exposure,
        "frames": scan.shape[0],
        "channels": stored.channels,
        "simulated": stored.attachment("bench/object") is not None,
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
        "warnings": warnings,
    }
