"""How long a scan takes, from each instrument's own account of its timing."""

import numpy as np

from ...devices.motion.timer import Timer
from ...masks.scans.schedule import REFERENCE
from ...plans.fly import block_length
from ...plans.run import present
from ...plans.sweep import HEADROOM, reading_time
from ..session.rig import Rig

TIMED_AT_ONCE = 2**18
"""Exposures are timed in pieces of this size, which bounds the memory that it takes."""


def _sweeping_time(rig: Rig) -> float:
    scan = rig.experiment.scan
    buckets = present(rig.bucket, rig.reference)
    frame = rig.modulator.settings.sweep_time(scan, HEADROOM * reading_time(buckets, scan.exposure))
    if shutter := rig.modulator.shutter:
        # It opens before each row and closes during the run-out. A reference exposure waits for both.
        rows = scan.basis.positions[0] * scan.shape[-1]
        references = np.count_nonzero(scan.schedule.monitor_kinds == REFERENCE)
        frame += shutter.settings.delay * (rows + 2 * references)
    return scan.shape[0] * frame


def scanning_time(rig: Rig) -> float:
    """Seconds spent on exposures, and on the moves and uploads between them."""
    if rig.sweeps:
        return _sweeping_time(rig)
    scan = rig.experiment.scan
    modulator = rig.modulator.settings
    shutter = rig.modulator.shutter
    buckets = [bucket.settings for bucket in present(rig.bucket, rig.reference)]
    points = scan.shape[0] // scan.repeats
    blade = 0.0
    if shutter:
        # A plate cannot go dark, so its shutter opens and closes for every exposure.
        openings = len(scan) if modulator.plate else points
        blade = 2 * shutter.settings.delay * openings
    if not rig.fly:
        frame = np.arange(scan.schedule.per_frame)
        parts = np.array_split(frame, len(frame) // TIMED_AT_ONCE + 1)
        changing = sum(modulator.change_time(scan, part) for part in parts)
        reading = max((bucket.lag + 1) * bucket.read_time(scan.exposure) for bucket in buckets)
        return blade + scan.shape[0] * changing + len(scan) * (modulator.settle + reading)
    length, flush = block_length(scan, modulator, buckets)
    framing = modulator.framing(scan)
    starting = framing.start_time if framing else 0.0

    def block(count: int) -> float:
        triggers = count + flush
        playing = triggers * modulator.period(scan)
        if framing:
            frames = framing.frames(count, flush)
            triggers = frames * len(framing.planes)
            playing = frames * framing.frame_time
        return playing + sum(settings.transfer_time(scan, triggers) for settings in (modulator, *buckets))

    whole, rest = divmod(len(scan) // points, length)
    last = block(rest) if rest else 0
    return blade + points * (starting + whole * block(length) + last)


def _waiting_time(rig: Rig, scanning: float) -> float:
    """Seconds spent between the points of a series."""
    if rig.positioner is None:
        return 0.0
    points = np.array(rig.positioner.settings.points)
    if isinstance(rig.positioner, Timer):
        # A point that is due later than the scans before it take is waited for.
        scanned_before = np.arange(len(points)) * scanning / len(points)
        return float((points - scanned_before).max())
    return len(points) * rig.positioner.settings.settle


def duration(rig: Rig) -> float:
    """Seconds from the first exposure to the last."""
    scanning = scanning_time(rig)
    return float(scanning + _waiting_time(rig, scanning))


def exposure_share(rig: Rig) -> float:
    """The share of the duration in which the detector takes the scan's exposures."""
    scan = rig.experiment.scan
    return len(scan) * scan.exposure / duration(rig)
