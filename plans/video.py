"""Blocks that travel as video. The computer drops and repeats frames, so only proved readings are kept."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from bluesky import Msg
from bluesky.utils import FailedStatus

from ..masks import Block, InputError, Scan, TriggerError
from ..masks.errors import log
from ..masks.video.footage import Framing, Reel
from ..masks.video.markers import OPENING
from .blocks import play
from .messages import Plan
from .protocols import BucketLimits, ModulatorLimits

# These three are choices.
PLAY_OVER_FIXED = 20
"""A block's exposures take this many times the fixed cost of a reel, which each retake costs again."""
ATTEMPTS = 10
"""Reels in a row that may prove nothing. A retake of one frame does so whenever that frame is dropped."""
NOTED_SHARE = 0.2
"""Taking a greater share of the exposures again draws a warning."""


def framing_of(modulator: ModulatorLimits, scan: Scan) -> Framing | None:
    """How the modulator shows video, or None if it does not. Settings of other makers lack the method."""
    method = getattr(modulator, "framing", None)
    return method(scan) if method else None


def reel_length(
    scan: Scan, framing: Framing, modulator: ModulatorLimits, buckets: Sequence[BucketLimits]
) -> int:
    """The most exposures in a reel."""
    lag = max(bucket.lag for bucket in buckets)
    room = min(bucket.max_block(scan) for bucket in buckets) // len(framing.planes)
    if room < framing.frames(1, lag):
        raise InputError(
            f"the detector holds the readings of {room} frames of video, but the shortest block has "
            f'{framing.frames(1, lag)}. Lower its sampling rate, or use source = "usb".'
        )
    fixed_frames = framing.black + len(OPENING) + framing.tail(lag)
    transfers = sum(settings.transfer_time(scan, 1) for settings in (modulator, *buckets))
    by_time = round(PLAY_OVER_FIXED * (fixed_frames + transfers / framing.frame_time))
    return min(by_time, room - fixed_frames) * framing.patterns


class VideoTaker:
    """Takes the blocks of one run. The first of `buckets` reads the markers."""

    def __init__(self, framing: Framing, modulator: Any, buckets: Sequence[Any]) -> None:
        for device in (modulator, *buckets):
            if not hasattr(device, "report_as"):
                raise InputError(
                    f"{device.name} cannot take part in a scan by video. Use a huffghost driver."
                )
        self._framing = framing
        self._modulator = modulator
        self._buckets = buckets
        self._lag = max(bucket.settings.lag for bucket in buckets)
        # Each reel has words of its own, so that a frame left from another cannot pass in it.
        self._seeds = itertools.count()
        self._has_warned = False

    def take(self, block: Block) -> Plan:
        """Play reels of what is missing until all is proved, and leave the devices reading as `block`."""
        kept = [np.full((len(block.index), bucket.channel_count), np.nan) for bucket in self._buckets]
        missing = np.arange(len(block.index))
        began = self._modulator.clock.now()
        most = len(missing)
        failures = 0
        played = 0
        while len(missing):
            tried = missing[:most]
            played += len(tried)
            reel = Reel.of(block.scan, block.index[tried], self._framing, self._lag, next(self._seeds))
            try:
                places, readings = yield from self._prove(reel)
            except TriggerError as error:
                failures += 1
                if failures == ATTEMPTS:
                    raise TriggerError(f"{error} That was the last of {ATTEMPTS} tries.") from error
                if failures == 1 and played == len(block.index):
                    log.warning("%s The block from exposure %d is taken again.", error, block.index[0])
                if failures > 1:
                    # Going dark makes the modulator lock to the video afresh.
                    yield Msg("checkpoint")
                    yield Msg("stop", self._modulator)
                # A shorter reel has less chance of a stray trigger.
                most = max(most // 2, self._framing.patterns)
                continue
            failures = 0
            proved = places >= 0
            for values, read in zip(kept, readings, strict=True):
                values[tried[proved]] = read[places[proved]]
            missing = np.setdiff1d(missing, tried[proved])
        self._note_retakes(played - len(block.index), len(block.index))
        # A pause from here on must not play the last reel again.
        yield Msg("checkpoint")
        self._modulator.report_as(block, began)
        for bucket, values in zip(self._buckets, kept, strict=True):
            bucket.report_as(block, values)

    def _prove(self, reel: Reel) -> Plan:
        """Play a reel. Returns the place of each exposure's reading, or -1, and every bucket's readings."""
        try:
            yield from play(reel, self._modulator, self._buckets)
        except FailedStatus as failure:
            if isinstance(failure.__cause__, TriggerError):
                raise failure.__cause__ from None
            raise
        if self._modulator.block is not reel:
            # A plan that is only being listed moves no device.
            nothing = [np.zeros((1, bucket.channel_count)) for bucket in self._buckets]
            return np.zeros(len(reel.exposures), int), nothing
        # These are not messages: a pause between two would play the reel again, and part the buckets.
        values = [bucket.read()[bucket.name]["value"] for bucket in self._buckets]
        readings = [np.reshape(value, (len(reel.index), -1)) for value in values]
        try:
            places = reel.proved(readings[0])
        except TriggerError as error:
            raise TriggerError(f"{self._modulator.name}: {error}") from None
        if (places < 0).all():
            raise TriggerError(
                f"{self._modulator.name}: no frame that was sent came back in the readings. Check that the "
                "screen is not frozen, close busy programs, or raise latency."
            )
        return places, readings

    def _note_retakes(self, again: int, count: int) -> None:
        # One drop is a large share of a short block.
        enough = PLAY_OVER_FIXED * self._framing.patterns
        if again > max(NOTED_SHARE * count, enough) and not self._has_warned:
            self._has_warned = True
            log.warning(
                "%s exposures were taken again for a block of %s. The readings are sound, but the scan is "
                "slow. Close busy programs, and check the trigger cable.",
                f"{again:,}",
                f"{count:,}",
            )
