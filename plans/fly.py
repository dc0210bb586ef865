"""One block of triggered exposures for each event."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from bluesky import Msg
from bluesky.utils import FailedStatus

from ..masks import Block, InputError, Scan, TriggerError
from ..masks.errors import log
from .messages import Plan, read_event, together
from .protocols import (
    AnyDetector,
    AnyFlyBucket,
    AnyFlyModulator,
    AnyPositioner,
    AnyScan,
    BucketLimits,
    FlyBucket,
    FlyModulator,
    ModulatorLimits,
)
from .readout import Readout
from .run import Ranges, as_scan, present, run_scan

BLOCK_SECONDS = 1.024
"""Just over a second: validating an event formats arrays of up to 1,000 values in full, which is slow."""
BLOCK_CELLS = 2**24
"""The most cells in the patterns of one block. A choice that bounds the memory that a block takes."""
PLAY_OVER_TRANSFER = 10
"""A block plays for at least this many times the fixed cost of sending it. A choice."""
ATTEMPTS = 5
"""Tries at one block. A choice: a stray pulse is forgiven, and a broken cable soon ends the scan."""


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
    by_instruments = min(settings.max_block(scan) for settings in instruments) - flush
    if by_instruments < 1:
        raise InputError(f"a lag of {flush} leaves no room in a block. Use a step scan.")
    fixed_cost = sum(settings.transfer_time(scan, 1) for settings in instruments)
    seconds = max(BLOCK_SECONDS, PLAY_OVER_TRANSFER * fixed_cost)
    by_time = round(seconds / modulator.period(scan))
    by_memory = BLOCK_CELLS // (scan.basis.cells_per_position or 1)
    by_series = scan.schedule.per_frame * scan.repeats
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


def _play(block: Block, modulator: FlyModulator, buckets: Sequence[FlyBucket]) -> Plan:
    yield Msg("checkpoint")
    yield from together("prepare", [modulator, *buckets], block)
    # The buckets are armed before the first trigger can come.
    yield from together("kickoff", buckets)
    yield from together("kickoff", [modulator])
    yield from together("complete", [modulator])
    # One at a time, so that no detector is still busy when another's failure starts a retake.
    for bucket in buckets:
        yield from together("complete", [bucket])


def _play_until_whole(block: Block, modulator: FlyModulator, buckets: Sequence[FlyBucket]) -> Plan:
    """Play a block, and again if a trigger was missed or added."""
    for attempt in range(1, ATTEMPTS + 1):
        try:
            yield from _play(block, modulator, buckets)
            return
        except FailedStatus as failure:
            if attempt == ATTEMPTS or not isinstance(failure.__cause__, TriggerError):
                raise
            log.warning("%s The block from exposure %d is taken again.", failure.__cause__, block.index[0])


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
    index -1. A block with a missed or extra trigger is taken again. `readables` are read once after each
    block, in the stream "blocks".

    >>> from bluesky import RunEngine
    >>> from huffghost.devices import Bench, SimBucket, SimModulator
    >>> bench = Bench(np.ones((8, 8)))
    >>> plan = fly_scan(Scan((8, 8), "fibonacci:7"), SimModulator(bench), SimBucket(bench))
    >>> len(RunEngine(context_managers=[])(plan))
    1
    """
    value = as_scan(scan, modulator)
    buckets = present(bucket, reference)
    for device in buckets:
        if not hasattr(device, "check_scan"):
            raise InputError(f"{device.name} takes no triggered blocks. Use step_scan.")
    for device in (modulator, *buckets):
        device.check_scan(value, True)
    length, flush = block_length(value, modulator.settings, [device.settings for device in buckets])
    apart = Readout((), readables, value.exposure)

    def take(stretch: range) -> Plan:
        for block in _blocks(value, stretch, length, flush):
            yield from _play_until_whole(block, modulator, buckets)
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
