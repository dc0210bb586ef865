"""Playing one block of triggered exposures."""

from collections.abc import Sequence

from bluesky import Msg
from bluesky.utils import FailedStatus

from ..masks import Block, TriggerError
from ..masks.errors import log
from .messages import Plan, together
from .protocols import FlyBucket, FlyModulator

ATTEMPTS = 5
"""Tries at one block. A choice: a stray pulse is forgiven, and a broken cable soon ends the scan."""


def play(block: Block, modulator: FlyModulator, buckets: Sequence[FlyBucket]) -> Plan:
    yield Msg("checkpoint")
    yield from together("prepare", [modulator, *buckets], block)
    # The buckets are armed before the first trigger can come.
    yield from together("kickoff", buckets)
    yield from together("kickoff", [modulator])
    yield from together("complete", [modulator])
    # One at a time, so that no detector is still busy when another's failure starts a retake.
    for bucket in buckets:
        yield from together("complete", [bucket])


def play_until_whole(block: Block, modulator: FlyModulator, buckets: Sequence[FlyBucket]) -> Plan:
    """Play a block, and again if a trigger was missed or added."""
    for attempt in range(1, ATTEMPTS + 1):
        try:
            yield from play(block, modulator, buckets)
            return
        except FailedStatus as failure:
            if attempt == ATTEMPTS or not isinstance(failure.__cause__, TriggerError):
                raise
            log.warning("%s The block from exposure %d is taken again.", failure.__cause__, block.index[0])
