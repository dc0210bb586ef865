"""The layout of a scan file, all of which is allocated before the first exposure."""

import errno
import json
import math
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...masks import InputError, ReadingStatus, Scan
from ...masks.scans.channels import ChannelAxis
from ...masks.scans.start import scan_start
from . import nexus

FORMAT_VERSION = 2
"""Version 1 has no mask sets, positions, travel or measured plate, and is otherwise the same."""

SIGNALS = "/entry/data"
MONITORS = "/entry/monitors"
TRACKS = ("position", "travel")
"""What a stage may tell of each exposure, as (row, col) in cells. Each names a start key and a dataset."""
PLATE = "/entry/plate"
READABLES = "/entry/readables"
TIME = "/entry/exposures/time"
RUN = "/entry/exposures/run"
DOCUMENTS = "/entry/documents"
IMAGE = "/entry/image/data"
ERRORS = "/entry/image/data_errors"
METHOD = "/entry/image/method"

TEXT_BYTES = 256
"""The room for one reading that is text. It is fixed, because the file is allocated in advance."""
NUMBER = "<f8"
TEXT = f"S{TEXT_BYTES}"

# The room first given to the log of documents. These are choices: a log that fills is grown, at the cost
# of copying the file.
LOG_BYTES = 2**16
LOG_RUNS = 8
"""Room for the opening documents of this many runs, since each resumed stretch adds its own."""
LOG_BYTES_PER_POINT = 1024
"""Each position of a series adds an event."""
STRUCTURE_BYTES = 2**16
"""An allowance for HDF5's own structure and the small datasets."""

ShapeAndType = tuple[tuple[int, ...], str]
_PACKAGES = ("huffghost", "bluesky", "ophyd", "event-model", "numpy", "scipy", "h5py")


@dataclass(frozen=True)
class Stream:
    """What the events of a run's primary stream hold."""

    index: str
    bucket: str
    reference: str | None
    length: int | None
    """The length of a fly event's arrays. None in a step scan."""
    channels: int
    readables: dict[str, ShapeAndType]
    """For every other key, the shape and type of one exposure's value."""
    tracks: dict[str, str] = field(default_factory=dict)
    """The data key of each of the `TRACKS` that the run has."""
    channel_axis: ChannelAxis | None = None

    @classmethod
    def of(cls, start: Mapping[str, Any], descriptor: Mapping[str, Any]) -> "Stream":
        about = scan_start(start)
        # A detector that streams to its own file puts nothing in the events. The log says where that is.
        described = descriptor["data_keys"]
        keys = {key: entry for key, entry in described.items() if entry.get("external") != "STREAM:"}
        # The index is one number in a step scan, and an array as long as the block in a fly scan.
        block = keys[about["index"]]["shape"]
        length = block[0] if block else None
        shapes = {key: _one_exposure(key, entry, len(block)) for key, entry in keys.items()}
        del shapes[about["index"]]

        bucket = _main_key(about["bucket"], descriptor)
        shape, kind = shapes.pop(bucket, ((), TEXT))
        if kind != NUMBER or len(shape) > 1:
            raise InputError(
                f"the bucket {bucket} must read one number, or one for each channel. "
                "To sum a frame, use huffghost.plans.RegionSum."
            )
        channels = math.prod(shape)
        axis = ChannelAxis.of(keys[bucket], channels)

        reference = None
        if about["reference"]:
            reference = _main_key(about["reference"], descriptor)
            shape, kind = shapes.get(reference, ((), TEXT))
            if kind != NUMBER or math.prod(shape) != 1:
                raise InputError(f"the reference detector {reference} must read one number.")

        tracks = {name: key for name in TRACKS if (key := about.get(name))}
        for key in tracks.values():
            if shapes.pop(key, None) != ((2,), NUMBER):
                raise InputError(f"{key} must read two numbers for each exposure: its row and column.")
        return cls(about["index"], bucket, reference, length, channels, shapes, tracks, axis)


def _one_exposure(key: str, entry: Mapping[str, Any], block_axes: int) -> ShapeAndType:
    """How one exposure's value of a data key is stored."""
    if entry.get("external"):
        # The event holds only the name of data that are kept elsewhere.
        return (), TEXT
    shape = tuple(entry["shape"][block_axes:])
    if not all(isinstance(size, int) and size >= 0 for size in shape):
        raise InputError(f"{key} has no fixed shape, so no room can be kept for it. Leave it out.")
    if entry["dtype"] == "string" or "U" in entry.get("dtype_numpy", ""):
        return shape, TEXT
    return shape, NUMBER


def _main_key(device: str, descriptor: Mapping[str, Any]) -> str:
    """The key that holds a device's light: the one with its name, its only hinted one, or its only one."""
    keys = descriptor.get("object_keys", {}).get(device, [device])
    hinted = descriptor.get("hints", {}).get(device, {}).get("fields", [])
    if device in keys:
        return device
    for candidates in (hinted, keys):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(f"{device} reads {', '.join(keys)}. Pass the one signal that measures the light.")


def readable_path(key: str) -> str:
    return f"{READABLES}/{key}"


def image_shape(scan: Scan, channels: int) -> tuple[int, ...]:
    """([series,] rows, cols[, channel])."""
    shape: tuple[int, ...] = tuple(scan.field)
    if scan.series:
        shape = (len(scan.series.positions), *shape)
    if channels > 1:
        shape = (*shape, channels)
    return shape


def allocate(file: h5py.Group, path: str, shape: tuple[int, ...], kind: str) -> h5py.Dataset:
    """A contiguous dataset whose bytes exist on disk from now on, filled with NaN or zeros."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_ALLOC)
    fill = np.nan if kind == NUMBER else None
    return file.create_dataset(path, shape, kind, dcpl=properties, fillvalue=fill)


def _arrays(scan: Scan, stream: Stream, log_bytes: int) -> dict[str, ShapeAndType]:
    """The datasets that are written in place during a scan, by path."""
    arrays: dict[str, ShapeAndType] = {
        TIME: ((len(scan),), NUMBER),
        RUN: ((len(scan),), "<u4"),
        DOCUMENTS: ((log_bytes,), "u1"),
    }
    monitors = (scan.shape[0], len(scan.schedule.monitor_kinds))
    for group, shape in ((SIGNALS, scan.shape), (MONITORS, monitors)):
        arrays[f"{group}/bucket"] = (*shape, stream.channels), NUMBER
        arrays[f"{group}/status"] = (*shape, stream.channels), "u1"
        for name in stream.tracks:
            arrays[f"{group}/{name}"] = (*shape, 2), NUMBER
    for key, (shape, kind) in stream.readables.items():
        arrays[readable_path(key)] = (len(scan), *shape), kind
    for path in (IMAGE, ERRORS):
        arrays[path] = image_shape(scan, stream.channels), NUMBER
    arrays[METHOD] = (1,), "S32"
    return arrays


def file_size(scan: Scan, stream: Stream, log_bytes: int = LOG_BYTES) -> int:
    """About how many bytes the scan file takes, without attachments."""
    size = STRUCTURE_BYTES
    if scan.basis.array is not None:
        size += scan.basis.array.nbytes
    for shape, kind in _arrays(scan, stream, log_bytes).values():
        size += math.prod(shape) * np.dtype(kind).itemsize
    return size


def check_room(path: Path, size: int) -> None:
    free = shutil.disk_usage(path.parent).free
    if size > free:
        raise OSError(
            errno.ENOSPC,
            f"the scan file needs {size / 1e6:,.1f} MB, but {path.parent} has {free / 1e6:,.1f} MB free. "
            "Free some space, or write to another disk.",
        )


def build(
    path: Path,
    scan: Scan,
    start: Mapping[str, Any],
    descriptor: Mapping[str, Any],
    attachments: Mapping[str, Any],
    documents: bytes,
) -> None:
    """Write an empty scan file. `documents` is the beginning of its log."""
    stream = Stream.of(start, descriptor)
    log_bytes = LOG_BYTES + LOG_RUNS * len(documents)
    if scan.series:
        log_bytes += LOG_BYTES_PER_POINT * len(scan.series.positions)
    attached_bytes = sum(np.asarray(value).nbytes for value in attachments.values())
    check_room(path, file_size(scan, stream, log_bytes) + attached_bytes)

    facts = _scan_facts(scan, start) | _device_settings(descriptor) | dict(attachments)
    with h5py.File(path, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        arrays = {
            name: allocate(file, name, shape, kind)
            for name, (shape, kind) in _arrays(scan, stream, log_bytes).items()
        }
        arrays[DOCUMENTS][: len(documents)] = np.frombuffer(documents, np.uint8)
        arrays[TIME].attrs["units"] = "s"
        arrays[f"{SIGNALS}/bucket"].attrs["units"] = descriptor["data_keys"][stream.bucket].get("units") or ""
        for name in stream.tracks:
            arrays[f"{SIGNALS}/{name}"].attrs["units"] = "cells"
        codes = [f"{status.value} {status.name.lower()}" for status in ReadingStatus]
        arrays[f"{SIGNALS}/status"].attrs["codes"] = ", ".join(codes)
        for name, value in facts.items():
            if isinstance(value, str):
                # HDF5 cannot store a null character in text.
                value = value.replace("\0", "\ufffd")
            file[f"/entry/{name}"] = value
        file.require_group(READABLES).attrs["reference"] = stream.reference or ""
        nexus.label_groups(file, SIGNALS)
        if stream.channel_axis:
            nexus.label_readings(file[SIGNALS], stream.channel_axis)
        nexus.label_image(file, scan, stream.channels, stream.channel_axis)


def _scan_facts(scan: Scan, start: Mapping[str, Any]) -> dict[str, Any]:
    """What is known before the first exposure, by its path under /entry."""
    point, repeat = np.divmod(np.arange(scan.shape[0]), scan.repeats)
    series = np.full(len(point), np.nan)
    if scan.series:
        series = np.array(scan.series.positions)[point]
    facts = {
        "title": f"Ghost-imaging scan with {scan.label}",
        "start_time": datetime.fromtimestamp(start["time"], UTC).isoformat(),
        "program_name": "huffghost",
        "scan": json.dumps(scan.to_dict()),
        "frames/repeat": repeat,
        "frames/series": series,
        "monitors/kind": scan.schedule.monitor_kinds.astype(np.int8),
        "monitors/index": scan.schedule.monitor_index(),
    }
    if scan.basis.array is not None:
        group = "patterns" if scan.mask is None else "mask"
        facts[f"{group}/array"] = scan.basis.array
    for package in _PACKAGES:
        facts[f"versions/{package}"] = metadata.version(package)
    return facts


def _device_settings(descriptor: Mapping[str, Any]) -> dict[str, Any]:
    """Each device's configuration, by its path under /entry. What is not numbers is stored as text."""
    settings = {}
    for device, configuration in descriptor.get("configuration", {}).items():
        for key, value in configuration["data"].items():
            if not isinstance(value, str) and np.asarray(value).dtype.kind not in "biuf":
                value = str(value)
            name = key.removeprefix(f"{device}_")
            settings[f"instrument/{device}/{name}"] = value
    return settings
