"""The documents of the run that would have taken some imported readings."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from event_model import compose_run

from ...masks import Scan
from ...masks.scans.start import START_KEY, ScanStart

BLOCK = 2**14
"""Readings in one event. A choice: events are few, and each is small."""


class Exposures(NamedTuple):
    """`readings` (exposure, channel) and `positions` (exposure, 2), for the exposures that are `taken`."""

    scan: Scan
    readings: np.ndarray
    positions: np.ndarray | None
    taken: np.ndarray


def documents(
    exposures: Exposures, unit: str, source: dict[str, Any], travel: float | None = None
) -> Iterator[tuple[str, Any]]:
    """The run takes one exposure time for each reading, and ends now. `travel` is along the rows."""
    scan = exposures.scan
    taken = np.flatnonzero(exposures.taken)
    length = min(BLOCK, scan.schedule.per_frame)
    began = time.time() - len(scan) * scan.exposure
    about = ScanStart(
        scan=scan.to_dict(),
        mode="import",
        index="modulator_index",
        bucket="bucket",
        reference=None,
        first=int(taken[0]),
        count=len(taken),
        resumed=False,
    )
    shape = [length]
    if exposures.readings.shape[1] > 1:
        shape.append(exposures.readings.shape[1])
    common = {"source": source["file"], "dtype": "array", "dtype_numpy": "<f8"}
    keys: Any = {
        "modulator_index": common | {"shape": [length], "dtype_numpy": "<i8"},
        "bucket": common | {"shape": shape, "units": unit},
    }
    columns = {"bucket": exposures.readings}
    if exposures.positions is not None:
        about["position"] = "modulator_position"
        keys["modulator_position"] = common | {"shape": [length, 2], "units": "cell"}
        columns["modulator_position"] = exposures.positions
    if travel is not None:
        about["travel"] = "modulator_travel"
        keys["modulator_travel"] = common | {"shape": [length, 2], "units": "cell"}
        columns["modulator_travel"] = np.broadcast_to([0.0, travel], (len(scan), 2))

    metadata = {"plan_name": "import", "detectors": ["bucket"], "motors": ["modulator"]}
    run = compose_run(time=began, metadata=metadata | {"source": source, START_KEY: about})
    yield "start", run.start_doc
    stream = run.compose_descriptor("primary", keys, time=began)
    yield "descriptor", stream.descriptor_doc

    for at in range(0, len(taken), length):
        index = taken[at : at + length]
        # Every event has one shape, so the last is padded with index -1.
        padding = (0, length - len(index))
        data = {"modulator_index": np.pad(index, padding, constant_values=-1)}
        for key, values in columns.items():
            block = np.pad(values[index], (padding, (0, 0)), constant_values=np.nan)
            data[key] = block.reshape(keys[key]["shape"])
        ended = began + scan.exposure * (int(index[-1]) + 1)
        stamps = dict.fromkeys(data, ended)
        stamps["modulator_index"] = began + scan.exposure * int(index[0])
        yield "event", stream.compose_event(data, stamps, time=ended, validate=False)
    yield "stop", run.compose_stop()
