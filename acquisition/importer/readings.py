"""Making a scan file from another program's readings."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...analysis.diagnosis.lag import shifted
from ...masks import InputError, Scan
from ...masks.errors import choose, log
from ...masks.io.tables import AmbiguousCommaError
from ...masks.scans.schedule import COLUMN_ORDERS, ORDERS
from ..images.stored import StoredScan, open_scan
from ..recording.writer import ScanWriter
from ..storage.raw import check_new, drafted, sole_writer
from .documents import Exposures, documents
from .files.axes import Channel
from .files.channels import decimal_mark, read_recording, undecided
from .files.recording import Recording
from .monitor import normalised
from .motors import Windows, place_rows
from .order import fitting_order, found_lag
from .positions import check_positions, check_row_travel, read_positions
from .setup import Setup, read_setup
from .shapes import MOST_EXTRA, both_signs, in_order_taken, misfit, one_sign, pick
from .traces import Cut


class _Taken(NamedTuple):
    """What came of a file: the bucket's channels, their readings by exposure, and the lag between them."""

    channels: list[Channel]
    exposures: Exposures
    lag: int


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
        taken = _by_motors(recording, columns, motors, monitor, setup, order, shift or 0)
    else:
        if setup.stage and positions is None:
            _note_unused_motors(recording)
        bucket = _Bucket(columns, monitor, cut)
        if minus is None:
            fit = partial(bucket.channels, recording, lag=shift)
        else:
            second = _read(reader, Path(minus), decimal_mark(decimal), count)
            fit = partial(bucket.of_two_files, recording, second)
            recording = replace(recording, skipped=recording.skipped + second.skipped)
        fitted, channels = _fitting_scan(fit, setup, order, cut)
        open_order = order is None and setup.has_plate
        if open_order and minus is not None and fitted.shape[-1] > 2:
            log.warning(
                "Each file holds several tiles, and a run of readings is taken in position order. "
                "Give --order tile if all of one tile's readings come first."
            )
        taken = _in_sequence(recording, channels, fitted, open_order, shift, positions)
    channels, exposures, shift = taken
    values = exposures.readings[exposures.taken]
    if not np.isfinite(values).any():
        raise _no_reading(recording, channels)
    for sentence in recording.skipped:
        log.warning("%s", sentence)
    if bad := np.count_nonzero(~np.isfinite(values)):
        log.warning("%s has %d empty or non-finite readings. They are marked, and left out.", path.name, bad)

    source: dict[str, Any] = {"file": path.name, "column": [each.name for each in channels], "lag": shift}
    options = {"variable": variable, **vars(cut), "x_column": x_column, "y_column": y_column}
    options |= {"monitor": monitor, "travel": travel, "positions": positions and Path(positions).name}
    options |= {"minus": minus and Path(minus).name, "encoding": encoding, "scan": block}
    source |= {key: value for key, value in options.items() if value is not None}
    unit = channels[0].unit
    if any(channel.unit != unit for channel in channels):
        unit = ""
    attachments = setup.attachments(exposures.scan, exposures.readings.shape[1], monitor is not None)
    with sole_writer(out), drafted(out) as draft:
        draft.unlink(missing_ok=True)
        with closing(ScanWriter(draft, scan=exposures.scan, attachments=attachments)) as writer:
            for name, document in documents(exposures, unit, source, travel):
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


def _no_reading(recording: Recording, channels: list[Channel]) -> InputError:
    return InputError(f"{recording.name} has no finite reading in {channels[0].name!r}.")


def _chosen(recording: Recording, columns: list[str | int], others: list[Channel | None]) -> list[Channel]:
    """The channels that `--column` names. "all" leaves out the `others`, such as a monitor or a trigger."""
    spare = recording.without([channel for channel in others if channel])
    chosen = []
    for name in columns:
        among = spare if str(name).strip().casefold() == "all" else recording
        chosen += among.select([name])
    return chosen


def _divided(
    recording: Recording, chosen: list[Channel], monitor: Channel | None, motors: Sequence[Channel] = ()
) -> tuple[Recording, list[Channel]]:
    """The recording without its motors and monitor, and the chosen channels, both over the monitor."""
    others = [*motors, monitor] if monitor else list(motors)
    for number, other in enumerate(others):
        if any(other is each for each in [*chosen, *others[:number]]):
            raise InputError(
                f"{other.name!r} is given twice. The bucket, x, y and a monitor need a column each."
            )
    recording = recording.without(others)
    if monitor is None:
        return recording, chosen
    channels = [channel for channel in recording.channels if channel.values.shape == monitor.values.shape]
    if not (chosen or channels):
        raise InputError(f"{recording.name} has no readings as long as the monitor {monitor.name!r}.")
    channels = normalised(channels, monitor, recording.name)
    return replace(recording, channels=channels), normalised(chosen, monitor, recording.name)


def _by_motors(
    recording: Recording,
    columns: list[str | int],
    motors: list[str | int],
    monitor: str | int | None,
    setup: Setup,
    order: str | None,
    lag: int,
) -> _Taken:
    """Readings that the motor positions beside them put in place."""
    assert setup.stage
    recording = recording.with_every_column()
    x, y = [recording.channel(name) for name in motors]
    source = None if monitor is None else recording.channel(monitor)
    chosen = _chosen(recording, columns, [x, y, source])
    recording, chosen = _divided(recording, chosen, source, [x, y])
    if x.values.ndim != 1 or x.values.shape != y.values.shape:
        raise InputError(f"the motors in {recording.name} must be two columns of one length.")
    places = np.stack([x.values, y.values], axis=1, dtype=float)
    windows = Windows(setup.stage, setup.experiment.scan.changed(order=order or "tile"))
    channels, exposures = place_rows(recording, chosen, places, lag, windows)
    return _Taken(channels, exposures, lag)


class _Bucket(NamedTuple):
    """The options that say which of a file's numbers are the readings."""

    columns: list[str | int]
    monitor: str | int | None
    cut: Cut

    def channels(self, recording: Recording, scan: Scan, lag: int | None = 0) -> list[Channel]:
        source = None if self.monitor is None else recording.channel(self.monitor)
        trigger = None if self.cut.trigger is None else recording.channel(self.cut.trigger)
        chosen = _chosen(recording, self.columns, [source, trigger])
        if self.cut.wanted:
            return self.cut.apply(recording, chosen, source, scan, _counts(scan, lag))
        recording, chosen = _divided(recording, chosen, source)
        return pick(recording, chosen, scan, _counts(scan, lag))

    def of_two_files(self, plus: Recording, minus: Recording, scan: Scan) -> list[Channel]:
        half = one_sign(scan)
        try:
            first = self.channels(plus, half)
            second = self.channels(minus, half)
        except InputError as error:
            error.add_note(f"With --minus, each file holds {len(half):,} of the {len(scan):,} readings.")
            raise
        if self.monitor is not None:
            # Both files are scaled to one level of the source, or else their pedestals would not cancel.
            watcher = _Bucket([self.monitor], None, self.cut)
            levels = [watcher.channels(each, half)[0].values for each in (plus, minus)]
            starts = [level[np.isfinite(level)][0] for level in levels]
            second = [each._replace(values=each.values * (starts[0] / starts[1])) for each in second]
        return both_signs(first, second, scan, f"{plus.name} and {minus.name}")


def _fitting_scan(
    fit: Callable[[Scan], list[Channel]], setup: Setup, order: str | None, cut: Cut
) -> tuple[Scan, list[Channel]]:
    """The first of the experiment's scans that the file fits, and the bucket's channels."""

    def fitted(scan: Scan) -> tuple[Scan, list[Channel]]:
        if scan.order != wanted:
            scan = scan.changed(order=wanted)
        return scan, fit(scan)

    wanted = order or "position"
    if order is None and setup.experiment.scan.order in COLUMN_ORDERS:
        # A scrolling DMD can take no other order.
        wanted = setup.experiment.scan.order
    scans = setup.scans
    if cut.period is not None:
        # Any trace that is long enough fits a period, so the longest scan is tried first.
        scans = scans[::-1]
    for scan in scans[:-1]:
        with suppress(InputError):
            return fitted(scan)
    return fitted(scans[-1])


def _in_sequence(
    recording: Recording,
    channels: list[Channel],
    scan: Scan,
    open_order: bool,
    lag: int | None,
    positions: Path | str | None,
) -> _Taken:
    """Readings that their order or their array's shape puts in place."""
    if len({channel.values.shape for channel in channels}) > 1:
        raise InputError(f"the channels of {recording.name} differ in shape. Import them one at a time.")
    values = np.stack([channel.values for channel in channels], axis=-1, dtype=float)
    if not np.isfinite(values).any():
        raise _no_reading(recording, channels)
    cells = None
    if positions is not None:
        cells = read_positions(Path(positions), scan, _counts(scan, lag))
    run_of_cells = None
    if cells is not None and cells.ndim == 2:
        run_of_cells = shifted(cells, 0, len(scan))
    has_run = values.ndim == 2 or run_of_cells is not None
    if open_order and has_run and scan.shape[-1] > 1:
        scan = scan.changed(order=fitting_order(scan, values, lag, run_of_cells))

    if values.ndim > 2:
        values = in_order_taken(values, scan)
    if cells is not None:
        if cells.ndim > 2:
            cells = in_order_taken(cells, scan)
        # A position is that of its exposure: only the readings lag.
        cells = shifted(cells, 0, len(scan))
        check_positions(cells, scan, str(positions))
    if lag is None:
        lag = found_lag(scan, values)
        if len(values) not in _counts(scan, lag):
            raise misfit(recording, len(values), scan)
    taken = np.isfinite(shifted(np.zeros(len(values)), lag, len(scan)))
    return _Taken(channels, Exposures(scan, shifted(values, lag, len(scan)), cells, taken), lag)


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
