"""A scan file's runs as Bluesky documents again."""

import copy
import heapq
import uuid
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from .layout import TIME, Stream, readable_path
from .reader import Run, ScanFile, frame_track

Pair = tuple[str, dict[str, Any]]
Columns = dict[str, np.ndarray]


def _uid(*parts: object) -> str:
    """A uid that is the same each time the file is read."""
    return str(uuid.uuid5(uuid.NAMESPACE_OID, repr(parts)))


def documents(stored: ScanFile) -> Iterator[Pair]:
    """Each run from start to stop. The primary stream's events are made from the stored arrays."""
    # Callbacks may change the documents that they get.
    for number, run in enumerate(copy.deepcopy(stored.runs)):
        yield "start", run.start
        streams = {}
        logged = []
        for name, document in run.others:
            if name == "event":
                logged.append(document)
                continue
            if name == "descriptor":
                streams[document["uid"]] = document.get("name", "")
            yield name, document

        counts = dict.fromkeys(streams.values(), 0)
        latest = run.start["time"]
        for event in heapq.merge(logged, _events(stored, run, number), key=itemgetter("time")):
            counts[streams[event["descriptor"]]] += 1
            latest = max(latest, event["time"])
            yield "event", event
        stop = run.stop or _missing_stop(run, latest)
        yield "stop", stop | {"num_events": counts}


def _missing_stop(run: Run, time: float) -> dict[str, Any]:
    return {
        "uid": _uid(run.start["uid"], "stop"),
        "run_start": run.start["uid"],
        "time": time,
        "exit_status": "fail",
        "reason": "the run left no stop document: it was killed, or is still going on",
    }


def _frames(stored: ScanFile, stream: Stream, number: int) -> Iterator[tuple[np.ndarray, Columns]]:
    """The times and values of one run's exposures. A frame is read at a time, to bound the memory."""
    taken = stored.taken_in(number)
    if not len(taken):
        return
    per_frame = stored.scan.schedule.per_frame
    frame_starts = np.flatnonzero(np.diff(taken // per_frame)) + 1
    for index in np.split(taken, frame_starts):
        frame = int(index[0]) // per_frame
        span = slice(frame * per_frame, (frame + 1) * per_frame)
        all_times = stored.array(TIME)[span]
        if "travel" in stream.tracks:
            # A stage that snakes takes every other row backwards.
            index = index[np.argsort(all_times[index % per_frame], kind="stable")]
        within = index % per_frame
        times = all_times[within]
        columns = {key: stored.array(readable_path(key))[span][within] for key in stream.readables}
        readings, _ = stored.frame(frame)
        columns[stream.index] = index
        columns[stream.bucket] = readings[within]
        for name, key in stream.tracks.items():
            columns[key] = frame_track(stored, name, frame)[within]
        yield times, columns


def _events(stored: ScanFile, run: Run, number: int) -> Iterator[dict[str, Any]]:
    descriptor = run.descriptor
    if descriptor is None:
        return
    stream = run.stream
    keys = descriptor["data_keys"]
    length = stream.length or 1
    count = 0
    for times, columns in _frames(stored, stream, number):
        for first in range(0, len(times), length):
            count += 1
            block = slice(first, first + length)
            data = {key: _value(column[block], keys[key], length) for key, column in columns.items()}
            ends = times[block]
            stamps = dict.fromkeys(data, float(ends[-1]))
            # The modulator's stamp is the block's beginning, one period before its first exposure ended.
            period = (ends[-1] - ends[0]) / max(1, len(ends) - 1)
            stamps[stream.index] = float(ends[0] - period)
            yield {
                "uid": _uid(descriptor["uid"], count),
                "descriptor": descriptor["uid"],
                "time": float(ends[-1]),
                "seq_num": count,
                "data": data,
                "timestamps": stamps,
                "filled": {key: False for key in data if keys[key].get("external")},
            }


def _value(rows: np.ndarray, key: dict[str, Any], length: int) -> Any:
    """One event's value, in the shape that its descriptor gives."""
    if rows.dtype.kind == "S":
        return np.char.decode(rows[0], "utf-8", "ignore").tolist()
    if not key["shape"]:
        return _scalar(rows.item(), key["dtype"])
    padding = -1 if rows.dtype.kind == "i" else np.nan
    padded = np.full((length, *rows.shape[1:]), padding, rows.dtype)
    padded[: len(rows)] = rows
    return padded.reshape(key["shape"])


def _scalar(value: float, dtype: str) -> float:
    """Every number is stored as a float. A whole one gets back the type that its descriptor gives."""
    if dtype == "integer" and float(value).is_integer():
        return int(value)
    if dtype == "boolean" and float(value).is_integer():
        return bool(value)
    return value
