"""One block of triggered exposures for each event."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from ..masks import Block, InputError, Scan
from .blocks import play_until_whole
from .messages import Plan, read_event
from .protocols import (
    AnyDetector,
    AnyFlyBucket,
    AnyFlyModulator,
    AnyPositioner,
    AnyScan,
    BucketLimits,
    FlyBucket,
    ModulatorLimits,
    SweepingStage,
)
from .readout import Readout
from .run import Ranges, as_scan, present, run_scan
from .sweep import sweep_scan
from .video import VideoTaker, framing_of, reel_length

BLOCK_SECONDS = 1.024
"""Just over a second: validating an event formats arrays of up to 1,000 values in full, which is slow."""
BLOCK_CELLS = 2**24
"""The most cells in the patterns of one block. A choice that bounds the memory that a block takes."""
PLAY_OVER_TRANSFER = 10
"""A block plays for at least this many times the fixed cost of sending it. A choice."""


def block_length(scan: Scan, modulator: ModulatorLimits, buckets: Sequence[BucketLimits]) -> tuple[int, int]:
    """The exposures in a block and the dark ones after it, from the instruments' settings.

    A crash loses the block in hand, so a block lasts about a second, unless the fixed cost of sending
    one would then take more than a tenth of the time.
    """
    for bucket in buckets:
        bucket.check_settle(modulator.settle)
    instruments = [modulator, *buckets]
    # A late detector gives up its last readings only if more triggers follow.
    flush = max(bucket.lag for bucket in buckets)
    by_series = scan.schedule.per_frame * scan.repeats
    if framing := framing_of(modulator, scan):
        return min(reel_length(scan, framing, modulator, buckets), by_series), flush
    by_instruments = min(settings.max_block(scan) for settings in instruments) - flush
    if by_instruments < 1:
        raise InputError(f"a lag of {flush} leaves no room in a block. Use a step scan.")
    fixed_cost = sum(settings.transfer_time(scan, 1) for settings in instruments)
    seconds = max(BLOCK_SECONDS, PLAY_OVER_TRANSFER * fixed_cost)
    by_time = round(seconds / modulator.period(scan))
    if getattr(modulator, "replays", False):
        # A frame that is one block is uploaded only once.
        by_time = scan.schedule.per_frame
    by_memory = BLOCK_CELLS // (scan.basis.cells_per_position or 1)
    length = min(by_instruments, by_time, by_memory, by_series)
    return max(1, length), flush


def _blocks(scan: Scan, stretch: range, length: int, flush: int) -> Iterator[Block]:
    """Each block, knowing the next. Only two exist at a time."""
    current = None
    for start in stretch[::length]:
        stop = min(start + length, stretch.stop)
        block = Block(scan, np.arange(start, stop), length, flush)
        if current:
            yield Block(scan, current.index, length, flush, following=block)
        current = block
    if current:
        yield current


def fly_scan(
    scan: AnyScan,
    modulator: AnyFlyModulator,
    bucket: AnyFlyBucket,
    readables: Sequence[AnyDetector] = (),
    *,
    reference: AnyFlyBucket | None = None,
    positioner: AnyPositioner | None = None,
    ranges: Ranges | None = None,
    md: Mapping[str, Any] | None = None,
) -> Plan:
    """Upload a block of patterns, let the modulator trigger the bucket through it, and collect the readings.

    The arguments are those of `step_scan`. Each event holds arrays of indices and readings, padded with
    index -1. A block with a missed or extra trigger is taken again, and so is a frame of video that its
    readings do not prove. `readables` are read once after each block, in the stream "blocks".

    A stage sweeps instead, with a row for a block. It sends no triggers, so any detector of `step_scan` will
    do, and each reading gets its position and its travel from the stage's read-backs.

    >>> from bluesky import RunEngine
    >>> from huffghost.devices import Bench, SimBucket, SimModulator
    >>> bench = Bench(np.ones((8, 8)))
    >>> plan = fly_scan(Scan((8, 8), "fibonacci:7"), SimModulator(bench), SimBucket(bench))
    >>> len(RunEngine(context_managers=[])(plan))
    1
    """
    value = as_scan(scan, modulator)
    if hasattr(modulator, "sweeps"):
        stage = cast(SweepingStage, modulator)
        return (yield from sweep_scan(value, stage, bucket, readables, reference, positioner, ranges, md))
    buckets = cast(list[FlyBucket], present(bucket, reference))
    for device in buckets:
        if not hasattr(device, "check_scan"):
            raise InputError(f"{device.name} takes no triggered blocks. Use step_scan.")
    for device in (modulator, *buckets):
        device.check_scan(value, True)
    length, flush = block_length(value, modulator.settings, [device.settings for device in buckets])
    apart = Readout((), readables, value.exposure)

    play = partial(play_until_whole, modulator=modulator, buckets=buckets)
    if framing := framing_of(modulator.settings, value):
        play = VideoTaker(framing, modulator, buckets).take

    def take(stretch: range) -> Plan:
        for block in _blocks(value, stretch, length, flush):
            yield from play(block)
            yield from read_event([modulator, *buckets])
            if readables:
                yield from apart.expose()
                yield from read_event(apart.devices, "blocks")

    return (
        yield from run_scan(
            take,
            value,
            modulator=modulator,
            readout=Readout(buckets, (), value.exposure),
            apart=apart,
            positioner=positioner,
            length=length,
            ranges=ranges,
            md=md,
        )
    )
