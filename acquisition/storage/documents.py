"""A scan file's runs as Bluesky documents again."""

import copy
import heapq
import uuid
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from .layout import TIME, readable_path
from .reader import Run, StoredScan

Pair = tuple[str, dict[str, Any]]


def _uid(*parts: object) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_OID, repr(parts)))


def documents(stored: StoredScan) -> Iterator[Pair]:
    for number, run in enumerate(copy.deepcopy(stored.runs)):
        yield "start", run.start
        streams = {d["uid"]: d.get("name", "") for name, d in run.others if name == "descriptor"}
        counts, latest = Counter(dict.fromkeys(streams.values(), 0)), run.start["time"]
        yield from (pair for pair in run.others if pair[0] != "event")
        logged = (pair for pair in run.others if pair[0] == "event")
        for name, event in heapq.merge(
            logged, _events(stored, run, number), key=lambda pair: pair[1]["time"]
        ):
            counts[streams[event["descriptor"]]] += 1
            latest = max(latest, event["time"])
            yield name, event
        stop = run.stop or {
            "uid": _uid(run.start["uid"], "stop"),
            "run_start": run.start["uid"],
            "time": latest,
            "exit_status": "fail",
            "reason": "the run left no stop document: it was killed, or is still going on",
        }
        yield "stop", stop | {"num_events": dict(counts)}


def _events(stored: StoredScan, run: Run, number: int) -> Iterator[Pair]:
    if run.descriptor is None:
        return
    stream, keys, per_frame = run.stream, run.descriptor["data_keys"], stored.scan.schedule.per_frame
    taken, length, count = stored.taken_in(number), stream.length or 1, 0
    for index in np.split(taken, np.flatnonzero(np.diff(taken // per_frame)) + 1) if len(taken) else ():
        frame, within = int(index[0]) // per_frame, index % per_frame
        span = slice(frame * per_frame, (frame + 1) * per_frame)
        times = stored.array(TIME)[span][within]
        columns = {key: stored.array(readable_path(key))[span][within] for key in stream.readables}
        columns |= {stream.index: index, stream.bucket: stored.frame(frame)[0][within]}
        for first in range(0, len(index), length):
            block, count = slice(first, first + length), count + 1
            data = {key: _value(column[block], keys[key], length) for key, column in columns.items()}
            ends = times[block]
            stamps = dict.fromkeys(data, float(ends[-1]))
            stamps[stream.index] = float(ends[0] - (ends[-1] - ends[0]) / max(1, len(ends) - 1))
            event = {"uid": _uid(run.descriptor["uid"], count), "descriptor": run.descriptor["uid"]}
            event |= {"time": float(ends[-1]), "seq_num": count, "data": data, "timestamps": stamps}
            yield "event", event | {"filled": {key: False for key in data if keys[key].get("external")}}


def _value(rows: np.ndarray, key: dict[str, Any], length: int) -> Any:
    """One event's value, in the shape that its descriptor gives."""
    if rows.dtype.kind == "S":
        return np.char.decode(rows[0], "utf-8", "ignore").tolist()
    if not key["shape"]:
        value = rows.item()
        whole = key["dtype"] in ("integer", "boolean") and float(value).is_integer()
        return {"integer": int, "boolean": bool}[key["dtype"]](value) if whole else value
    padded = np.full((length, *rows.shape[1:]), -1 if rows.dtype.kind == "i" else np.nan, rows.dtype)
    padded[: len(rows)] = rows
    return padded.reshape(key["shape"])
