"""Scanning a region again and again, until told to look elsewhere or to stop."""

import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...masks.errors import log
from ...masks.scans.scan import MAX_EXPOSURES
from ...plans.fly import block_length
from ...plans.run import present
from ..session.engine import execute
from ..session.interrupts import Interruption
from ..session.rig import Rig
from .frames import Frame, FrameMaker
from .passes import Pass
from .plate import PlatePass
from .region import Region

FRAMES_PER_RUN = 256
"""Between runs the modulator goes dark, which takes time. A choice that makes that rare."""


def _ranges(wanted: np.ndarray, frames: int) -> list[tuple[int, int]]:
    """The [start, stop) stretches of wanted exposures. None spans two frames, and so no block does."""
    ends = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2)
    offsets = np.arange(frames).reshape(-1, 1, 1) * len(wanted)
    return [(start, stop) for start, stop in (ends + offsets).reshape(-1, 2).tolist()]


class Scanner:
    """Takes frames with a rig. Making one checks the region against the instruments, and moves nothing.

    `look_at` and `stop` may be called from any thread while `run` is under way in another.
    """

    def __init__(self, rig: Rig, region: Region) -> None:
        # A series stays wherever it is.
        self.rig = replace(rig, positioner=None)
        self.own_settings = rig.modulator.settings
        """The modulator's settings in the experiment."""
        self.has_plate = self.own_settings.plate or bool(rig.bench and rig.bench.plate.mounted)
        self.last: Frame | None = None
        self._buckets = present(rig.bucket, rig.reference)
        self._arrays = rig.experiment.plate_arrays()
        self._count = 0
        self._maker: FrameMaker | None = None
        self._lock = threading.Lock()
        self._interruption = Interruption(self.rig.interrupt)
        self._is_stopped = False
        self.current = self._checked(self._pass_over(region))
        """The pass that is being repeated, or is about to be."""

    @property
    def progress(self) -> float:
        """The share of the frame in hand that has been read."""
        return self._maker.progress if self._maker else 0.0

    def _pass_over(self, region: Region) -> Pass | PlatePass:
        own = self.rig.experiment.scan
        if self.has_plate:
            return PlatePass(own, self.own_settings, region, self._arrays)
        if self.rig.fly and (replaying := self.own_settings.replaying()):
            # Nothing is quicker than a frame that is one block, and stays in the modulator.
            one = Pass(own, replaying, region)
            length, _ = block_length(one.scan, one.settings, [bucket.settings for bucket in self._buckets])
            if length == len(one.scan):
                return one
        return Pass(own, self.own_settings, region)

    def _checked(self, one: Pass | PlatePass) -> Pass | PlatePass:
        if isinstance(one, Pass):
            one.settings.check(one.scan, self.rig.fly)
            for bucket in self._buckets:
                bucket.check_scan(one.scan, self.rig.fly)
        return one

    def look_at(self, region: Region) -> None:
        """Abandon the frame in hand, and go on with this region."""
        one = self._checked(self._pass_over(region))
        with self._lock:
            self.current = one
            self._interruption.abort("the region has changed")

    def stop(self) -> None:
        """Abandon the frame in hand, and make `run` return."""
        with self._lock:
            self._is_stopped = True
            self._interruption.abort("the preview has ended")

    def run(self, frames: int | None, deliver: Callable[[Frame], None]) -> None:
        """Take this many frames on an open rig, or go on until stopped. The modulator is left dark."""
        while frames is None or self._count < frames:
            with self._lock:
                if self._is_stopped:
                    return
                one = self.current
                interruption = self._interruption = Interruption(self.rig.interrupt)
            count = min(FRAMES_PER_RUN, MAX_EXPOSURES // len(one.scan))
            if frames is not None:
                count = min(count, frames - self._count)
            self._take(one, count, interruption, deliver)

    def _fit_rig(self, one: Pass | PlatePass, count: int) -> Rig:
        """The rig, set for a run of so many frames."""
        rig = self.rig
        # An interrupt that came between two runs would otherwise cut this one's waits short.
        for bucket in self._buckets:
            bucket.pause()
        rig.modulator.dark()
        if isinstance(one, Pass):
            rig.modulator.reframe(one.settings, one.scan.field)
            if rig.bench:
                rig.bench.zoom(one.settings.layout(one.scan.field))
        return replace(rig, experiment=replace(rig.experiment, scan=one.scan.changed(repeats=count)))

    def _take(
        self, one: Pass | PlatePass, count: int, interruption: Interruption, deliver: Callable[[Frame], None]
    ) -> None:
        def received(frame: Frame) -> None:
            if interruption.reason:
                return
            if frame.overloads and (dimmer := one.dimmed()):
                log.warning(
                    "The preview's patterns light more at once than the experiment's, and overload the "
                    "detector. It goes on with %s, which is dimmer and slower.",
                    dimmer.scan.label,
                )
                with self._lock:
                    if self.current is one:
                        self.current = dimmer
                    interruption.abort("the patterns have changed")
                return
            self.last = frame
            self._count += 1
            deliver(frame)

        rig = self._fit_rig(one, count)
        plan = interruption.guard(rig.plan(_ranges(one.wanted, count)))
        self._maker = FrameMaker(rig, one, received)
        execute(rig, plan, [self._maker])
