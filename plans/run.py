"""What step and fly scans share: checks, staging, the run's documents and the series."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, TypeVar, cast

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky import Msg
from bluesky.utils import FailedStatus

from ..masks import Block, InputError, Scan
from ..masks.scans.start import START_KEY, ScanStart
from .messages import Plan, together
from .protocols import AnyScan, Detector, Positioner, ScanAware, StepModulator

Ranges = Sequence[Sequence[int]]
Device = TypeVar("Device")


def present(*devices: Device | None) -> list[Device]:
    """The devices, without the optional ones that were not given."""
    return [device for device in devices if device is not None]


def as_scan(scan: AnyScan, modulator: StepModulator) -> Scan:
    """A scan given as plain values takes its grey levels and order from the modulator."""
    if isinstance(scan, Scan):
        return scan
    return Scan.from_dict({"levels": modulator.settings.levels, "order": modulator.settings.order, **scan})


def _stretches(scan: Scan, ranges: Ranges | None) -> list[tuple[int, int]]:
    """The [start, stop) pairs to measure, checked, and without the empty ones."""
    if ranges is None:
        ranges = [(0, len(scan))]
    pairs = [(operator.index(start), operator.index(stop)) for start, stop in ranges]
    ends = [0, *chain.from_iterable(pairs), len(scan)]
    if ends != sorted(ends):
        raise InputError(f"ranges must be rising [start, stop] pairs within the {len(scan)} exposures.")
    return [(start, stop) for start, stop in pairs if start < stop]


def _check_series(scan: Scan, positioner: Positioner | None) -> None:
    if scan.series is None and positioner is None:
        return
    if scan.series is None or positioner is None:
        raise InputError("a series and a positioner go together: give both, or neither.")
    check_value = getattr(positioner, "check_value", None)
    if check_value is None:
        return
    for position in scan.series.positions:
        try:
            check_value(position)
        except ValueError as error:
            raise InputError(f"{positioner.name} cannot go to {position}: {error}") from error


def _by_point(scan: Scan, ranges: list[tuple[int, int]]) -> Iterator[tuple[int, range]]:
    """The ranges, cut where the series moves on."""
    size = scan.schedule.per_frame * scan.repeats
    for start, stop in ranges:
        for point in range(start // size, (stop - 1) // size + 1):
            yield point, range(max(start, point * size), min(stop, (point + 1) * size))


def _close_failed(error: Exception) -> Plan:
    cause: BaseException = error
    if isinstance(error, FailedStatus) and error.__cause__:
        cause = error.__cause__
    # Bluesky's requests to stop or abort are exceptions that carry their own exit status.
    status = getattr(error, "exit_status", "fail")
    yield from bps.close_run(exit_status=status, reason=str(cause) or type(cause).__name__)


def _metadata(
    about: ScanStart, modulator: StepModulator, detectors: Sequence[Detector], md: Mapping[str, Any] | None
) -> dict[str, Any]:
    """The start document's keys. The user's `md` may replace any but the one that storage relies on."""
    metadata: dict[str, Any] = {
        "plan_name": f"{about['mode']}_scan",
        "detectors": [device.name for device in detectors],
        "motors": [modulator.name],
    }
    if about["mode"] == "step":
        # These let Bluesky's live tables and plots follow the scan, one event to a point.
        metadata["num_points"] = about["count"]
        metadata["hints"] = {"dimensions": [([about["index"]], "primary")]}
    metadata.update(md or {})
    metadata[START_KEY] = about
    return metadata


def _move_series(modulator: Any, positioner: Any, position: float) -> Plan:
    """Go to the series' next position in the dark, and record where that turned out to be."""
    yield from bps.checkpoint()
    yield from bps.stop(modulator)
    yield from bps.mv(positioner, position)
    yield from bps.trigger_and_read([positioner], name="series")


def run_scan(
    take: Callable[[range], Plan],
    scan: Scan,
    *,
    modulator: StepModulator,
    bucket: Detector,
    reference: Detector | None,
    beside: Sequence[Detector],
    apart: Sequence[Detector],
    positioner: Positioner | None,
    length: int | None,
    ranges: Ranges | None,
    md: Mapping[str, Any] | None,
) -> Plan:
    """One run, in which `take` measures each stretch of exposures.

    Devices `beside` the bucket are read in its events; those `apart` have a stream of their own.
    `length` is that of a fly scan's blocks, and None in a step scan.
    """
    fly = length is not None
    detectors = present(bucket, reference, *beside)
    primary = [modulator, *detectors]
    scan_aware = [cast(ScanAware, device) for device in primary if hasattr(device, "check_scan")]
    for device in scan_aware:
        device.check_scan(scan, fly)
    _check_series(scan, positioner)
    stretches = _stretches(scan, ranges)
    about = ScanStart(
        scan=scan.to_dict(),
        mode="fly" if fly else "step",
        index=f"{modulator.name}_index",
        bucket=bucket.name,
        reference=None if reference is None else reference.name,
        first=min((start for start, _ in stretches), default=len(scan)),
        count=sum(stop - start for start, stop in stretches),
        began=modulator.clock.now(),
        resumed=ranges is not None,
    )
    if position_key := getattr(modulator, "position_key", None):
        about["position"] = position_key

    def measure() -> Plan:
        # Declaring the stream lets a writer allocate its file before the first exposure.
        yield from bps.declare_stream(*primary, name="primary")
        reached = None
        for point, stretch in _by_point(scan, stretches):
            if scan.series and point != reached:
                yield from _move_series(modulator, positioner, scan.series.positions[point])
                reached = point
            yield from take(stretch)
        # A pause from here on must not bring the last pattern back.
        yield from bps.checkpoint()
        yield Msg("stop", modulator)

    def run() -> Plan:
        # An empty block tells each device the shape of its readings, which the stream's descriptor needs.
        empty = Block(scan, np.zeros(0, int), length)
        for device in scan_aware:
            yield from together("prepare", [device], empty)
        uid = yield from bps.open_run(_metadata(about, modulator, detectors, md))
        yield from bpp.contingency_wrapper(measure(), except_plan=_close_failed, else_plan=bps.close_run)
        return uid

    # Unstaging runs backwards, and going dark comes first.
    staged = present(*detectors, *apart, positioner, modulator)
    return (yield from bpp.stage_wrapper(run(), staged))
