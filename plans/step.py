"""One exposure for each event."""

from collections.abc import Mapping, Sequence
from typing import Any

from bluesky import Msg

from .messages import Plan, read_event, together
from .protocols import AnyDetector, AnyPositioner, AnyScan, AnyStepModulator
from .readout import Readout
from .run import Ranges, as_scan, present, run_scan


def step_scan(
    scan: AnyScan,
    modulator: AnyStepModulator,
    bucket: AnyDetector,
    readables: Sequence[AnyDetector] = (),
    *,
    reference: AnyDetector | None = None,
    positioner: AnyPositioner | None = None,
    ranges: Ranges | None = None,
    md: Mapping[str, Any] | None = None,
) -> Plan:
    """Show each exposure of `scan`, let it settle, and read the bucket.

    `scan` is a `Scan`, or its arguments as a dict. `bucket`, `reference` and `readables` can be any readable
    devices of ophyd or ophyd-async, or signals inside them. `positioner` moves along the scan's series.
    `ranges` limits the run to some [start, stop) stretches of exposures, which continues an earlier one.

    >>> import numpy as np
    >>> from bluesky import RunEngine
    >>> from huffghost.devices import Bench, SimBucket, SimModulator
    >>> bench = Bench(np.ones((2, 2)))
    >>> plan = step_scan({"field": [2, 2], "mask": "fibonacci:3"}, SimModulator(bench), SimBucket(bench))
    >>> len(RunEngine(context_managers=[])(plan))
    1
    """
    value = as_scan(scan, modulator)
    readout = Readout(present(bucket, reference), readables, value.exposure)

    def take(stretch: range) -> Plan:
        for exposure in value.exposures(stretch.start, stretch.stop):
            yield Msg("checkpoint")
            yield from together("set", [modulator], exposure)
            yield from readout.expose()
            yield from read_event([modulator, *readout.devices])

    return (
        yield from run_scan(
            take,
            value,
            modulator=modulator,
            readout=readout,
            apart=None,
            positioner=positioner,
            length=None,
            ranges=ranges,
            md=md,
        )
    )
