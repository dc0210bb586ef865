"""Giving each reading its exposure: by the motor positions beside it, or by its place in the file."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...analysis.diagnosis.lag import shifted
from ...masks import InputError, Scan
from ...masks.scans.schedule import COLUMN_ORDERS
from .bucket import chosen_channels, divided, fitting_counts
from .documents import Exposures
from .files.axes import Channel
from .files.recording import Recording
from .motors import Windows, place_rows
from .order import fitting_order, found_lag
from .positions import check_positions, read_positions
from .setup import Setup
from .shapes import in_order_taken, misfit
from .traces import Cut


class Taken(NamedTuple):
    """What came of a file: the bucket's channels, their readings by exposure, and the lag between them."""

    channels: list[Channel]
    exposures: Exposures
    lag: int


def no_reading(recording: Recording, channels: list[Channel]) -> InputError:
    return InputError(f"{recording.name} has no finite reading in {channels[0].name!r}.")


def by_motors(
    recording: Recording,
    columns: list[str | int],
    motors: list[str | int],
    monitor: str | int | None,
    setup: Setup,
    order: str | None,
    lag: int,
) -> Taken:
    """Readings that the motor positions beside them put in place."""
    assert setup.stage
    recording = recording.with_every_column()
    x, y = [recording.channel(name) for name in motors]
    source = None if monitor is None else recording.channel(monitor)
    chosen = chosen_channels(recording, columns, [x, y, source])
    recording, chosen = divided(recording, chosen, source, [x, y])
    if x.values.ndim != 1 or x.values.shape != y.values.shape:
        raise InputError(f"the motors in {recording.name} must be two columns of one length.")
    places = np.stack([x.values, y.values], axis=1, dtype=float)
    windows = Windows(setup.stage, setup.experiment.scan.changed(order=order or "tile"))
    channels, exposures = place_rows(recording, chosen, places, lag, windows)
    return Taken(channels, exposures, lag)


def fitting_scan(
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


def in_sequence(
    recording: Recording,
    channels: list[Channel],
    scan: Scan,
    open_order: bool,
    lag: int | None,
    positions: Path | str | None,
) -> Taken:
    """Readings that their order or their array's shape puts in place."""
    if len({channel.values.shape for channel in channels}) > 1:
        raise InputError(f"the channels of {recording.name} differ in shape. Import them one at a time.")
    values = np.stack([channel.values for channel in channels], axis=-1, dtype=float)
    if not np.isfinite(values).any():
        raise no_reading(recording, channels)
    cells = None
    if positions is not None:
        cells = read_positions(Path(positions), scan, fitting_counts(scan, lag))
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
        if len(values) not in fitting_counts(scan, lag):
            raise misfit(recording, len(values), scan)
    taken = np.isfinite(shifted(np.zeros(len(values)), lag, len(scan)))
    return Taken(channels, Exposures(scan, shifted(values, lag, len(scan)), cells, taken), lag)
