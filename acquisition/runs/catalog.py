"""A run in Tiled as documents again."""

import copy
import heapq
import io
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from ...masks import InputError
from ...masks.errors import log, require
from ..storage.documents import Pair

_ARROW = "application/vnd.apache.arrow.file"


def tiled_documents(run: Any) -> Iterator[Pair]:
    """The run's documents, with every event that Tiled was sent, in the order in which they came.

    Tiled's own `documents()` keys events by sequence number. A retake repeats one, and every later
    array would then go to the wrong event. So the tables and arrays are read here, row by row.
    """
    clients = require("bluesky_tiled_plugins.clients.bluesky_run", "tiled")
    run = run.v3
    if not isinstance(run, clients.BlueskyRunV3):
        # An older catalog keeps the documents themselves.
        yield from run.documents()
        return
    yield "start", copy.deepcopy(dict(run.metadata["start"]))
    streams = []
    for name in run:
        stream = run[name]
        descriptors = copy.deepcopy(stream.descriptors)
        if external := _remove_external(descriptors):
            log.warning("Data in a detector's own files are left out: %s.", ", ".join(external))
        for descriptor in descriptors:
            yield "descriptor", descriptor
        streams.append(_events(stream.base, descriptors))
    for event in heapq.merge(*streams, key=itemgetter("time")):
        yield "event", event
    if stop := run.metadata.get("stop"):
        yield "stop", copy.deepcopy(dict(stop))


def _remove_external(descriptors: list[dict[str, Any]]) -> list[str]:
    """Take out the keys whose values are in no event, and name them."""
    external = [key for key, entry in descriptors[0]["data_keys"].items() if "external" in entry]
    for descriptor in descriptors:
        for key in external:
            del descriptor["data_keys"][key]
        for keys in descriptor["object_keys"].values():
            keys[:] = [key for key in keys if key not in external]
    return external


def _columns(table: Any) -> dict[str, np.ndarray]:
    # The client's `read()` goes through Dask, which turns a column of short arrays into rounded text.
    arrow = io.BytesIO()
    table.export(arrow, format=_ARROW)
    frame = require("pyarrow.ipc", "tiled").open_file(arrow.getvalue()).read_pandas()
    return {key: column.to_numpy() for key, column in frame.items()}


def _table(stream: Any) -> dict[str, np.ndarray]:
    """The columns of a stream's table, in order of arrival. Tiled splits a wide table into several."""
    columns = {}
    for name, part in stream.items():
        if name.startswith("internal") and part.structure_family == "table":
            columns |= _columns(part)
    if not columns:
        return {}
    # A database promises no order. Sequence numbers give it, unless a retake has repeated some.
    arrival = columns["seq_num"]
    if len(np.unique(arrival)) < len(arrival):
        arrival = columns["time"]
    order = np.argsort(arrival, kind="stable")
    return {key: column[order] for key, column in columns.items()}


def _events(stream: Any, descriptors: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    columns = _table(stream)
    if not columns:
        return
    times = columns["time"]
    keys = descriptors[0]["data_keys"]
    for key in keys:
        if key not in columns:
            columns[key] = stream[key].read()
        if len(columns[key]) < len(times):
            raise InputError(
                f"Tiled holds {len(columns[key]):,} values of {key} for {len(times):,} events, "
                "so they cannot be matched. Upload the run again."
            )
    changes = [descriptor["time"] for descriptor in descriptors[1:]]
    for row, time in enumerate(times):
        uid = descriptors[np.searchsorted(changes, time, side="right")]["uid"]
        yield {
            "uid": f"{uid}-{row + 1}",
            "descriptor": uid,
            "time": float(time),
            "seq_num": int(columns["seq_num"][row]),
            "data": {key: _cell(columns[key][row]) for key in keys},
            "timestamps": {key: float(columns[f"ts_{key}"][row]) for key in keys},
            "filled": {},
        }


def _cell(value: Any) -> Any:
    """A table gives an array of several axes as an array of arrays."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return [_cell(each) for each in value]
    return value
