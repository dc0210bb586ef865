"""What step and fly scans share: checks, staging, the run's documents and the series."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky import Msg
from bluesky.utils import FailedStatus, maybe_await

from ..masks import Block, InputError, Scan
from ..masks.errors import log
from ..masks.scans.start import START_KEY, ScanStart
from .foreign.family import is_ours
from .messages import Plan, ask, together
from .protocols import AnyScan, Positioner, ScanAware, StepModulator
from .readout import Readout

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


async def _check_positions(positioner: Any, positions: Sequence[float]) -> None:
    for position in positions:
        try:
            await maybe_await(positioner.check_value(position))
        except Exception as error:
            # The limit errors of ophyd and ophyd-async share no base class.
            raise InputError(f"{positioner.name} cannot go to {position}: {error}") from error


def _check_series(scan: Scan, positioner: Positioner | None) -> Plan:
    if scan.series is None and positioner is None:
        return
    if scan.series is None or positioner is None:
        raise InputError("a series and a positioner go together: give both, or neither.")
    if hasattr(positioner, "check_value"):
        yield from ask(partial(_check_positions, positioner, scan.series.positions))


def _by_point(scan: Scan, ranges: list[tuple[int, int]]) -> Iterator[tuple[int, range]]:
    """The ranges, cut where the series moves on."""
    size = scan.schedule.per_frame * scan.repeats
    for start, stop in ranges:
        for point in range(start // size, (stop - 1) // size + 1):
            yield point, range(max(start, point * size), min(stop, (point + 1) * size))


def _close_failed(modulator: StepModulator, error: Exception) -> Plan:
    # Callbacks can take long over the stop document, or fail on it.
    yield Msg("stop", modulator)
    cause: BaseException = error
    if isinstance(error, FailedStatus) and error.__cause__:
        cause = error.__cause__
    # Bluesky's requests to stop or abort are exceptions that carry their own exit status.
    status = getattr(error, "exit_status", "fail")
    yield from bps.close_run(exit_status=status, reason=str(cause) or type(cause).__name__)


def _metadata(
    about: ScanStart, modulator: StepModulator, readout: Readout, md: Mapping[str, Any] | None
) -> dict[str, Any]:
    """The start document's keys. The user's `md` may replace any but the one that storage relies on."""
    metadata: dict[str, Any] = {
        "plan_name": f"{about['mode']}_scan",
        "detectors": [device.name for device in readout.devices],
        "motors": [modulator.name],
    }
    if about["mode"] == "step":
        # These let Bluesky's live tables and plots follow the scan, one event to a point.
        metadata["num_points"] = about["count"]
        metadata["hints"] = {"dimensions": [([about["index"]], "primary")]}
    if readout.timing:
        metadata["exposure_timing"] = readout.timing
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
    readout: Readout,
    apart: Readout | None,
    positioner: Positioner | None,
    length: int | None,
    ranges: Ranges | None,
    md: Mapping[str, Any] | None,
    travel_key: str | None = None,
) -> Plan:
    """One run, in which `take` measures each stretch of exposures.

    `readout` holds the bucket, any reference, and what is read in their events. Devices `apart` have a
    stream of their own. `length` is that of a fly scan's blocks, and None in a step scan. A stage that
    sweeps has a `travel_key`. It sends no triggers, so its detectors take one reading at a time.
    """
    fly = length is not None
    readouts = present(readout, apart)
    # An empty block tells each device the shape of its readings, which the stream's descriptor needs.
    empty = Block(scan, np.zeros(0, int), length)
    for_detectors = empty
    if travel_key:
        for_detectors = Block(scan, empty.index)
    scan_aware: list[tuple[ScanAware, Block]] = [(modulator, empty)]
    scan_aware += [(device, for_detectors) for device in readout.devices if is_ours(device)]
    for device, block in scan_aware:
        device.check_scan(scan, block.length is not None)
    yield from _check_series(scan, positioner)
    stretches = _stretches(scan, ranges)
    began = modulator.clock.now()

    def about() -> ScanStart:
        bucket, *references = [light.name for light in readout.lights]
        start = ScanStart(
            scan=scan.to_dict(),
            mode="fly" if fly else "step",
            index=f"{modulator.name}_index",
            bucket=bucket,
            reference=next(iter(references), None),
            first=min((start for start, _ in stretches), default=len(scan)),
            count=sum(stop - start for start, stop in stretches),
            began=began,
            resumed=ranges is not None,
        )
        if position_key := getattr(modulator, "position_key", None):
            start["position"] = position_key
        if travel_key:
            start["travel"] = travel_key
        return start

    def measure() -> Plan:
        # Declaring the stream lets a writer allocate its file before the first exposure.
        yield from bps.declare_stream(modulator, *readout.devices, name="primary")
        reached = None
        for point, stretch in _by_point(scan, stretches):
            if scan.series and point != reached:
                yield from _move_series(modulator, positioner, scan.series.positions[point])
                reached = point
            yield from take(stretch)
        # A pause from here on must not bring the last pattern back.
        yield from bps.checkpoint()
        yield Msg("stop", modulator)

    def close() -> Plan:
        doubts = readout.doubts()
        if doubts:
            log.warning("%s", doubts)
        yield from bps.close_run(reason=doubts or None)

    def run() -> Plan:
        for device, block in scan_aware:
            yield from together("prepare", [device], block)
        for each in readouts:
            yield from each.prepare()
        uid = yield from bps.open_run(_metadata(about(), modulator, readout, md))
        failed = partial(_close_failed, modulator)
        yield from bpp.contingency_wrapper(measure(), except_plan=failed, else_plan=close)
        return uid

    # Unstaging runs backwards, and going dark comes first.
    detectors = [device for each in readouts for device in each.devices]
    staged = present(*detectors, positioner, modulator)
    return (yield from bpp.stage_wrapper(bpp.finalize_wrapper(run(), readout.restore), staged))
