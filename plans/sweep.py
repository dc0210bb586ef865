"""One row of a stage that keeps moving for each event."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import bluesky.preprocessors as bpp
import numpy as np
from bluesky import Msg

from ..masks import Block, InstrumentError, Scan
from ..masks.errors import log
from ..masks.scans.rows import Row, rows
from .columns import RowReadout
from .foreign.family import is_ours
from .messages import Plan, read_event, together
from .protocols import Detector, Positioner, SweepingStage
from .readout import Readout
from .run import Ranges, present, run_scan

HEADROOM = 1.05
"""The time that a cell takes to pass, over that of a reading. A choice, which lets late readings catch up."""
TRIALS = 5
"""The most readings that are timed to set the pace. A choice."""
FEWEST_TRIALS = 2
"""The first is not counted."""
TRIAL_SECONDS = 2.0
"""A slow detector is timed for only about this long. A choice."""
ATTEMPTS = 5
"""Tries at one row. A choice."""
SLOWER = 1.5
"""Each failure of a row after its first slows the rest of the run by this factor. A choice."""
DOUBTFUL = 0.25
"""Cells. Doubt of this size about where a detector's light fell draws a warning. A choice."""


def reading_time(lights: Sequence[Any], exposure: float) -> float:
    """The seconds that one reading of these detectors should take, by the settings of those that are ours."""
    ours = [light.settings for light in lights if is_ours(light)]
    return max([exposure, *((settings.lag + 1) * settings.read_time(exposure) for settings in ours)])


class _Sweeper:
    """Takes the blocks of one run, at the pace that its detectors can keep."""

    def __init__(self, stage: SweepingStage, readout: RowReadout) -> None:
        self._stage = stage
        self._readout = readout
        self._reading_time = 0.0
        """Seconds that a reading takes at rest, with the RunEngine's own."""
        self._overrun = 0.0
        """Seconds more that one took in the last row. A meter's reply may be longer in the light."""
        self._headroom = HEADROOM
        self._lead = 0.0
        self._halts = 0
        self._flaw: str | None = None

    @property
    def _was_halted(self) -> bool:
        return self._stage.sweeps.halts != self._halts

    def _undisturbed(self, plan: Callable[[], Plan]) -> Plan:
        """Carry out a plan, from its beginning again after each pause.

        The RunEngine's own replay would not do, since it keeps the replayed readings from the plan.
        """
        while True:
            yield Msg("checkpoint")
            self._halts = self._stage.sweeps.halts
            self._readout.clear()
            yield from bpp.rewindable_wrapper(plan(), False)
            if not self._was_halted:
                return

    def _time_readings(self, empty: Block) -> Plan:
        """Set the pace from a few readings at rest, which are thrown away."""
        clock = self._stage.clock
        trials: list[tuple[float, float, float]] = []
        first = clock.now()
        while len(trials) < TRIALS:
            if len(trials) >= FEWEST_TRIALS and clock.now() - first >= TRIAL_SECONDS:
                break
            began = clock.now()
            # This costs the RunEngine as much as waiting for a position does.
            yield from together("prepare", [self._stage], empty)
            asked = clock.now()
            window = yield from self._readout.take()
            trials.append((clock.now() - began, np.mean(window) - asked, self._readout.uncertainty))
        # The first reading may include the detector's setting up.
        period, self._lead, uncertainty = np.median(trials[1:], axis=0).tolist()
        self._reading_time = max(period, reading_time(self._readout.lights, empty.scan.exposure))
        self._readout.keep_pace(self._reading_time)
        if uncertainty > DOUBTFUL * self._reading_time:
            log.warning(
                "%s takes %.3g s for an exposure of %g s, and does not say when that falls. Positions may be "
                "off by up to %.2f cells along the sweep. Lengthen exposure, or sweep one way with a "
                "backlash above 0, which makes that a shift of the whole image.",
                self._readout.lights[0].name,
                period,
                empty.scan.exposure,
                uncertainty / self._reading_time,
            )

    def _stand(self, block: Block) -> Plan:
        yield from together("set", [self._stage], block)
        yield from self._readout.take()

    def _sweep(self, row: Row) -> Plan:
        stage = self._stage
        yield from together("prepare", [stage], row)
        yield from together("kickoff", [stage])
        windows = []
        took = []
        for index in row.index:
            if self._was_halted:
                return
            yield from together("set", [stage], Block(row.scan, np.array([index])))
            asked = stage.clock.now()
            windows.append((yield from self._readout.take()))
            took.append(stage.clock.now() - asked)
        yield from together("complete", [stage])
        # Ctrl-C ends a device's wait as if it had succeeded, and takes effect at this message.
        yield Msg("sleep", None, 0)
        if not self._was_halted:
            self._flaw = stage.sweeps.place_readings(np.array(windows))
            self._overrun = max(0.0, float(np.median(took)) - self._reading_time)

    def take(self, block: Block) -> Plan:
        if not isinstance(block, Row):
            yield from self._undisturbed(partial(self._stand, block))
            return
        if not self._reading_time:
            empty = Block(block.scan, block.index[:0], block.length)
            yield from self._undisturbed(partial(self._time_readings, empty))
        for attempt in range(1, ATTEMPTS + 1):
            period = self._headroom * (self._reading_time + self._overrun)
            row = replace(block, period=period, lead=self._lead)
            yield from self._undisturbed(partial(self._sweep, row))
            if self._flaw is None:
                return
            again = "again"
            if attempt > 1:
                self._headroom *= SLOWER
                again = "again, more slowly"
            if attempt < ATTEMPTS:
                log.warning("%s The row from exposure %d is taken %s.", self._flaw, block.index.min(), again)
        raise InstrumentError(f'{self._flaw} The row was swept {ATTEMPTS} times. Use mode = "step".')


def sweep_scan(
    scan: Scan,
    stage: SweepingStage,
    bucket: Detector,
    readables: Sequence[Detector],
    reference: Detector | None,
    positioner: Positioner | None,
    ranges: Ranges | None,
    md: Mapping[str, Any] | None,
) -> Plan:
    """What `fly_scan` does with a stage. Detectors are read as in a step scan, as each position passes."""
    stage.check_scan(scan, True)
    length = scan.basis.positions[1]
    readout = RowReadout(present(bucket, reference), scan.exposure, length, stage.clock)
    apart = Readout((), readables, scan.exposure)
    sweeper = _Sweeper(stage, readout)

    def take(stretch: range) -> Plan:
        for block in rows(scan, stretch, stage.sweeps.snakes):
            yield from sweeper.take(block)
            yield from read_event([stage, *readout.devices])
            if readables and isinstance(block, Row):
                yield from apart.expose()
                yield from read_event(apart.devices, "blocks")

    return (
        yield from run_scan(
            take,
            scan,
            modulator=stage,
            readout=readout,
            apart=apart,
            positioner=positioner,
            length=length,
            travel_key=stage.sweeps.travel_key,
            ranges=ranges,
            md=md,
        )
    )
