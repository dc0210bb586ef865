"""Making a scan file from another program's readings."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
from event_model import compose_run

from ...masks import InputError, Scan
from ...masks.errors import log
from ...masks.io.tables import AmbiguousCommaError
from ..experiments.experiment import build_experiment, parse_tables, read_experiment_text
from ..images.stored import StoredScan, open_scan
from ..recording.writer import ScanWriter
from ..storage.raw import check_new, drafted, sole_writer
from .channels import Recording, decimal_mark, read_recording, undecided
from .shapes import MOST_EXTRA, misfit, pick
from .traces import Cut

BLOCK = 2**14
"""Readings in one event. A choice: events are few, and each is small."""


def import_readings(
    readings: Path | str,
    experiment: Path | str,
    out: Path | str,
    *,
    column: str | int | Sequence[str | int] = (),
    variable: str | None = None,
    decimal: str | None = None,
    lag: int | str = 0,
    trigger: str | int | None = None,
    edge: str | None = None,
    period: float | None = None,
    start: float | None = None,
    settle: float | None = None,
    interval: float | None = None,
) -> StoredScan:
    """Write the readings in a file to the new scan file `out`. Only the experiment's `[scan]` is used.

    `column` is a channel's name or its number from 1, or several for a bucket with several channels.
    `variable` names an array in a .npz, .mat or HDF5 file. `decimal` is "point" or "comma".
    With `lag` N, reading k + N belongs to exposure k; "auto" finds N from the data.

    A continuous trace is cut at each `edge` ("rising", "falling", "both", "high" or "low") of the channel
    `trigger`, or every `period` from `start` on. The first `settle` of each exposure is dropped, by default
    a quarter of it. `interval` is the time between samples. All times are in seconds.

        image = import_readings("scope.csv", "experiment.toml", "scan.h5", column="CH1", trigger="CH2").image
    """
    path = Path(readings)
    out = Path(out)
    shift = _lag(lag)
    cut = Cut(trigger, edge, period, start, settle, interval)
    columns = [column] if isinstance(column, str | int) else list(column)
    check_new(out)
    text = read_experiment_text(Path(experiment))
    scan = _scan(text, Path(experiment))
    if shift is not None and abs(shift) >= len(scan):
        raise InputError(f"a lag of {shift} leaves none of the scan's {len(scan)} exposures with a reading.")
    counts = _counts(scan, shift)

    recording = _read(path, variable, decimal_mark(decimal), scan)
    if cut.wanted:
        channels = cut.apply(recording, columns, scan, counts)
    else:
        channels = pick(recording, columns, scan, counts)
    values = np.stack([channel.values for channel in channels], axis=1, dtype=float)
    if not np.isfinite(values).any():
        raise InputError(f"{path} has no finite reading in {channels[0].name!r}.")
    if shift is None:
        shift = _found_lag(scan, values)
        if len(values) not in _counts(scan, shift):
            raise misfit(recording, len(values), scan)
    for sentence in recording.skipped:
        log.warning("%s", sentence)
    if bad := np.count_nonzero(~np.isfinite(values)):
        log.warning("%s has %d empty or non-finite readings. They are marked, and left out.", path.name, bad)

    source = {"file": path.name, "column": [channel.name for channel in channels], "lag": shift}
    options = {"variable": variable, **vars(cut)}
    source |= {key: value for key, value in options.items() if value is not None}
    unit = channels[0].unit
    if any(channel.unit != unit for channel in channels):
        unit = ""
    with sole_writer(out), drafted(out) as draft:
        draft.unlink(missing_ok=True)
        with closing(ScanWriter(draft, scan=scan, attachments={"experiment/text": text})) as writer:
            for name, document in _documents(scan, values, shift, unit, source):
                writer(name, document)
        # Another program may have taken the name meanwhile.
        check_new(out)
    return open_scan(out)


def _lag(lag: int | str) -> int | None:
    """The lag as a number, or None if it is to be found."""
    text = str(lag).strip()
    if text.lower() == "auto":
        return None
    try:
        return int(text)
    except ValueError:
        raise InputError(f"the lag must be a whole number or auto, not {lag!r}.") from None


def _counts(scan: Scan, lag: int | None) -> range:
    """The numbers of readings that fit the scan. A lag may add or drop that many at the ends."""
    if lag is None:
        return range(len(scan), len(scan) + MOST_EXTRA + 1)
    return range(len(scan) + min(lag, 0), len(scan) + abs(lag) + 1)


def _scan(text: str, path: Path) -> Scan:
    tables = parse_tables(text, str(path))
    experiment = build_experiment(text, {"scan": tables.get("scan", {})}, path.parent)
    if experiment.keys.calibration:
        log.warning("The calibration in %s is not applied to imported readings.", path.name)
    return experiment.scan


def _read(path: Path, variable: str | None, decimal: str | None, scan: Scan) -> Recording:
    try:
        return read_recording(path, variable, decimal)
    except AmbiguousCommaError as error:
        # Two columns of whole numbers are believed where they are just what the scan needs.
        with suppress(InputError):
            recording = read_recording(path, variable, ".")
            if _is_two_whole_columns(recording, scan):
                log.warning(
                    "%s Two columns fit the scan; give --decimal comma if that is wrong.", error.doubt
                )
                return recording
        raise undecided(error) from error


def _is_two_whole_columns(recording: Recording, scan: Scan) -> bool:
    array = recording.array
    if array is None or array.shape[1:] != (2,):
        return False
    count = sum(channel.values.size for channel in recording.channels)
    return bool(array.min() >= 0) and count == len(scan)


def _found_lag(scan: Scan, values: np.ndarray) -> int:
    from ...analysis.diagnosis.lag import find_lag

    lag = find_lag(scan, values)
    if lag is None:
        log.warning("The data cannot tell the lag, so the readings are imported with no shift.")
    else:
        log.warning("Found a lag of %d: reading k%+d belongs to exposure k.", lag, lag)
    return lag or 0


def _documents(
    scan: Scan, values: np.ndarray, lag: int, unit: str, source: dict[str, Any]
) -> Iterator[tuple[str, Any]]:
    """The run that would have taken these readings, at one exposure time each, ending now."""
    # Exposure k takes reading k + lag, so only the exposures from `first` up to `stop` have one.
    first = max(0, -lag)
    stop = min(len(scan), len(values) - lag)
    length = min(BLOCK, scan.schedule.per_frame)
    began = time.time() - len(scan) * scan.exposure
    about = {
        "scan": scan.to_dict(),
        "mode": "import",
        "index": "modulator_index",
        "bucket": "bucket",
        "reference": None,
        "first": first,
        "count": stop - first,
        "resumed": False,
    }
    metadata = {"plan_name": "import", "detectors": ["bucket"], "motors": ["modulator"]}
    run = compose_run(time=began, metadata=metadata | {"source": source, "huffghost": about})
    yield "start", run.start_doc

    shape = [length]
    if values.shape[1] > 1:
        shape.append(values.shape[1])
    common = {"source": source["file"], "dtype": "array"}
    keys: Any = {
        "modulator_index": common | {"shape": [length], "dtype_numpy": "<i8"},
        "bucket": common | {"shape": shape, "dtype_numpy": "<f8", "units": unit},
    }
    stream = run.compose_descriptor("primary", keys, time=began)
    yield "descriptor", stream.descriptor_doc

    for at in range(first, stop, length):
        end = min(at + length, stop)
        # Every event has one shape, so the last is padded with index -1.
        index = np.full(length, -1)
        index[: end - at] = np.arange(at, end)
        block = np.full((length, values.shape[1]), np.nan)
        block[: end - at] = values[at + lag : end + lag]
        opened = began + scan.exposure * at
        ended = began + scan.exposure * end
        data = {"modulator_index": index, "bucket": block.reshape(shape)}
        stamps = {"modulator_index": opened, "bucket": ended}
        yield "event", stream.compose_event(data, stamps, time=ended, validate=False)
    yield "stop", run.compose_stop()
