"""Making a scan file from another program's readings."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...masks import InputError
from ...masks.errors import choose, log
from ...masks.io.text.dialects import AmbiguousCommaError
from ...masks.scans.schedule import ORDERS
from ..images.stored import StoredScan, open_scan
from ..recording.writer import ScanWriter
from ..storage.raw import check_new, new_scan_file
from .bucket import BucketChoice, one_sign
from .documents import documents
from .files.axes import Channel
from .files.channels import decimal_mark, read_recording, undecided
from .files.recording import Recording
from .placing import by_motors, fitting_scan, in_sequence, no_reading
from .positions import check_row_travel
from .setup import read_setup
from .traces import Cut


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
    order: str | None = None,
    positions: Path | str | None = None,
    x_column: str | int | None = None,
    y_column: str | int | None = None,
    monitor: str | int | None = None,
    minus: Path | str | None = None,
    encoding: str | None = None,
    scan: str | int | None = None,
    travel: float | None = None,
) -> StoredScan:
    """Write the readings in a file to the new scan file `out`.

    The experiment needs only `[scan]`. Its `[modulator]`, `[series]` and calibration are used as in a run.
    With `minus`, that file holds the minus reading of each pair, and `readings` the plus.
    `column` is a channel's name or its number from 1. For a bucket with several channels it is several,
    a range such as "1-20", or "all". `variable` names an array, a sheet or a TDMS group.
    For text, `decimal` is "point" or "comma", `encoding` is a code page such as "cp932", and `scan` is
    the number of a SPEC scan or of a block.
    With `lag` N, reading k + N belongs to exposure k; "auto" finds N from the data.
    Readings are divided by the channel `monitor`, and multiplied by its first value.

    A continuous trace is cut at each `edge` ("rising", "falling", "both", "high" or "low") of the channel
    `trigger`, or every `period` from `start` on. The first `settle` of each exposure is dropped, by default
    a quarter of it. `interval` is the time between samples. All times are in seconds. Pulses between dark
    gaps are their own trigger, with the edge "high".

    `order` is "position", or "tile" if all of one tile's readings come before the next. For a plate it is
    by default the one that fits, and for a scrolling DMD its own: "column-up" or "column-down".
    `positions` is a file of each exposure's (row, col) in cells, with the readings' shape and a last axis
    of 2. In its place, `x_column` and `y_column` name a table's motor positions, in the stage's units; the
    rows may then come in any order. For a continuous scan,
    `travel` is the cells that the plate moved along its row during each exposure.

        image = import_readings("scope.csv", "experiment.toml", "scan.h5", column="CH1", trigger="CH2").image
    """
    path = Path(readings)
    out = Path(out)
    shift = _lag(lag)
    cut = Cut(trigger, edge, period, start, settle, interval)
    columns = [column] if isinstance(column, str | int) else list(column)
    if order is not None:
        choose("order", order, ORDERS)
    motors = [name for name in (x_column, y_column) if name is not None]
    if motors:
        _check_motor_options(motors, positions, cut, shift)
    if minus is not None and (motors or shift != 0):
        raise InputError(
            "--minus goes with neither --lag nor motor columns. Join the two files, in the order taken."
        )
    check_new(out)
    setup = read_setup(Path(experiment), needs_stage=bool(motors))
    shortest = setup.scans[0]
    if travel is not None:
        check_row_travel(travel, shortest)
    if shift is not None and abs(shift) >= len(shortest):
        raise InputError(
            f"a lag of {shift} leaves none of the scan's {len(shortest)} exposures with a reading."
        )

    count = len(shortest) if minus is None else len(one_sign(shortest))
    block = None if scan is None else str(scan)
    # The length of a trace has nothing to do with the count of exposures.
    reader = partial(
        read_recording, variable=variable, encoding=encoding, scan=block, count=None if cut.wanted else count
    )
    recording = _read(reader, path, decimal_mark(decimal), count)
    if motors:
        taken = by_motors(recording, columns, motors, monitor, setup, order, shift or 0)
    else:
        if setup.stage and positions is None:
            _note_unused_motors(recording)
        bucket = BucketChoice(columns, monitor, cut)
        if minus is None:
            fit = partial(bucket.channels, recording, lag=shift)
        else:
            second = _read(reader, Path(minus), decimal_mark(decimal), count)
            fit = partial(bucket.of_two_files, recording, second)
            recording = replace(recording, skipped=recording.skipped + second.skipped)
        fitted, channels = fitting_scan(fit, setup, order, cut)
        open_order = order is None and setup.has_plate
        if open_order and minus is not None and fitted.shape[-1] > 2:
            log.warning(
                "Each file holds several tiles, and a run of readings is taken in position order. "
                "Give --order tile if all of one tile's readings come first."
            )
        taken = in_sequence(recording, channels, fitted, open_order, shift, positions)
    channels, exposures, shift = taken
    _check_values(exposures.readings[exposures.taken], recording, channels)

    source: dict[str, Any] = {"file": path.name, "column": [each.name for each in channels], "lag": shift}
    options = {
        "variable": variable,
        **vars(cut),
        "x_column": x_column,
        "y_column": y_column,
        "monitor": monitor,
        "travel": travel,
        "positions": positions and Path(positions).name,
        "minus": minus and Path(minus).name,
        "encoding": encoding,
        "scan": block,
    }
    source |= {key: value for key, value in options.items() if value is not None}
    attachments = setup.attachments(exposures.scan, exposures.readings.shape[1], monitor is not None)
    with new_scan_file(out) as draft:
        writer = ScanWriter(draft, scan=exposures.scan, attachments=attachments)
        with closing(writer):
            for name, document in documents(exposures, _common_unit(channels), source, travel):
                writer(name, document)
    return open_scan(out)


def _check_values(values: np.ndarray, recording: Recording, channels: list[Channel]) -> None:
    """Refuse a file with no reading, and say what was left out of any other."""
    if not np.isfinite(values).any():
        raise no_reading(recording, channels)
    for sentence in recording.skipped:
        log.warning("%s", sentence)
    if bad := np.count_nonzero(~np.isfinite(values)):
        name = Path(recording.name).name
        log.warning("%s has %d empty or non-finite readings. They are marked, and left out.", name, bad)


def _common_unit(channels: list[Channel]) -> str:
    """The unit of the channels, or none if they differ."""
    units = {channel.unit for channel in channels}
    return units.pop() if len(units) == 1 else ""


def _lag(lag: int | str) -> int | None:
    """The lag as a number, or None if it is to be found."""
    text = str(lag).strip()
    if text.lower() == "auto":
        return None
    try:
        return int(text)
    except ValueError:
        raise InputError(f"the lag must be a whole number or auto, not {lag!r}.") from None


def _check_motor_options(
    motors: list[str | int], positions: Path | str | None, cut: Cut, lag: int | None
) -> None:
    if len(motors) == 1:
        raise InputError("--x-column and --y-column go together. Give both.")
    if positions is not None:
        raise InputError("positions come from --positions or from motor columns. Give one of them.")
    if cut.wanted:
        raise InputError("motor columns need one row for each reading. Leave out --trigger and --period.")
    if lag is None:
        raise InputError("--lag auto needs readings in the scan's order. With motor columns, give a number.")


def _note_unused_motors(recording: Recording) -> None:
    with suppress(InputError):
        x = recording.channel("x")
        y = recording.channel("y")
        log.warning(
            "The columns %r and %r are not used, so the rows must be in the scan's own order. "
            "If they are the motors, give --x-column x --y-column y.",
            x.name,
            y.name,
        )


def _read(reader: Callable[..., Recording], path: Path, decimal: str | None, count: int) -> Recording:
    try:
        return reader(path, decimal=decimal)
    except AmbiguousCommaError as error:
        # Two columns of whole numbers are believed where they are just what the scan needs.
        with suppress(InputError):
            recording = reader(path, decimal=".")
            if _is_two_whole_columns(recording, count):
                log.warning(
                    "%s Two columns fit the scan; give --decimal comma if that is wrong.", error.doubt
                )
                return recording
        raise undecided(error) from error


def _is_two_whole_columns(recording: Recording, needed: int) -> bool:
    array = recording.array
    if array is None or array.shape[1:] != (2,):
        return False
    count = sum(channel.values.size for channel in recording.channels)
    return bool(array.min() >= 0) and count == needed
