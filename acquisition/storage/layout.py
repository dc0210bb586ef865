"""The layout of a scan file, all of which is allocated before the first exposure."""

import errno
import json
import math
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...masks import InputError, ReadingStatus, Scan

FORMAT_VERSION = 1
SIGNALS, MONITORS, READABLES = "/entry/data", "/entry/monitors", "/entry/readables"
TIME, RUN, DOCUMENTS = "/entry/exposures/time", "/entry/exposures/run", "/entry/documents"
IMAGE, ERRORS, METHOD = "/entry/image/data", "/entry/image/data_errors", "/entry/image/method"
TEXT_BYTES = 256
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
    readables: dict[str, tuple[tuple[int, ...], str]]
    """For every other key, the shape and type of one exposure's value."""

    @classmethod
    def of(cls, start: Mapping[str, Any], descriptor: Mapping[str, Any]) -> "Stream":
        about, keys = start["huffghost"], descriptor["data_keys"]
        block = keys[about["index"]]["shape"]
        shapes: dict[str, tuple[tuple[int, ...], str]] = {}
        for key, entry in keys.items():
            shape = () if entry.get("external") else tuple(entry["shape"][len(block) :])
            if not all(isinstance(size, int) and size >= 0 for size in shape):
                raise InputError(f"{key} has no fixed shape, so no room can be kept for it. Leave it out.")
            text = entry["dtype"] == "string" or entry.get("external") or "U" in entry.get("dtype_numpy", "")
            shapes[key] = shape, f"S{TEXT_BYTES}" if text else "<f8"
        bucket = _main_key(about["bucket"], descriptor)
        reference = about["reference"] and _main_key(about["reference"], descriptor)
        shape, kind = shapes.pop(bucket)
        if kind != "<f8" or len(shape) > 1:
            raise InputError(f"the bucket {bucket} must read one number, or one for each channel.")
        if reference and (math.prod(shapes[reference][0]) != 1 or shapes[reference][1] != "<f8"):
            raise InputError(f"the reference detector {reference} must read one number.")
        del shapes[about["index"]]
        return cls(about["index"], bucket, reference, block[0] if block else None, math.prod(shape), shapes)


def _main_key(device: str, descriptor: Mapping[str, Any]) -> str:
    keys = descriptor.get("object_keys", {}).get(device, [device])
    hinted = descriptor.get("hints", {}).get(device, {}).get("fields", [])
    for candidates in ([device] if device in keys else [], hinted, keys):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(f"{device} reads {', '.join(keys)}. Pass the one signal that measures the light.")


def readable_path(key: str) -> str:
    return f"{READABLES}/{key}"


def image_shape(scan: Scan, channels: int) -> tuple[int, ...]:
    series = [len(scan.series.positions)] if scan.series else []
    return (*series, *scan.field, *([channels] if channels > 1 else []))


def allocate(file: h5py.Group, path: str, shape: tuple[int, ...], kind: str) -> h5py.Dataset:
    """A contiguous dataset whose bytes exist on disk from now on, filled with NaN or zeros."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_ALLOC)
    return file.create_dataset(
        path, shape, kind, dcpl=properties, fillvalue=np.nan if kind == "<f8" else None
    )


def _arrays(scan: Scan, stream: Stream, log_bytes: int) -> dict[str, tuple[tuple[int, ...], str]]:
    monitors = (scan.shape[0], len(scan.schedule.monitor_kinds))
    arrays: dict[str, Any] = {
        TIME: ((len(scan),), "<f8"),
        RUN: ((len(scan),), "<u4"),
        DOCUMENTS: ((log_bytes,), "u1"),
    }
    for group, shape in ((SIGNALS, scan.shape), (MONITORS, monitors)):
        arrays[f"{group}/bucket"] = (*shape, stream.channels), "<f8"
        arrays[f"{group}/status"] = (*shape, stream.channels), "u1"
    arrays |= {
        readable_path(key): ((len(scan), *shape), kind) for key, (shape, kind) in stream.readables.items()
    }
    image = image_shape(scan, stream.channels), "<f8"
    return arrays | {IMAGE: image, ERRORS: image, METHOD: ((1,), "S32")}


def file_size(scan: Scan, stream: Stream, log_bytes: int = 2**16) -> int:
    """About how many bytes the scan file takes, without attachments."""
    arrays = _arrays(scan, stream, log_bytes).values()
    patterns = 0 if scan.basis.array is None else scan.basis.array.nbytes
    return 2**16 + patterns + sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in arrays)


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
    log_bytes = 2**16 + 8 * len(documents) + 1024 * (len(scan.series.positions) if scan.series else 0)
    check_room(
        path, file_size(scan, stream, log_bytes) + sum(np.asarray(a).nbytes for a in attachments.values())
    )
    with h5py.File(path, "w") as file:
        for name, (shape, kind) in _arrays(scan, stream, log_bytes).items():
            dataset = allocate(file, name, shape, kind)
            if name == DOCUMENTS:
                dataset[: len(documents)] = np.frombuffer(documents, np.uint8)
        for name, value in (_facts(scan, start, descriptor) | dict(attachments)).items():
            file[f"/entry/{name}"] = value.replace("\0", "\ufffd") if isinstance(value, str) else value
        file.require_group(READABLES).attrs["reference"] = stream.reference or ""
        _label(file, scan, stream, descriptor["data_keys"][stream.bucket].get("units") or "")


def _facts(scan: Scan, start: Mapping[str, Any], descriptor: Mapping[str, Any]) -> dict[str, Any]:
    point, repeat = np.divmod(np.arange(scan.shape[0]), scan.repeats)
    facts = {
        "title": f"Ghost-imaging scan with {scan.label}",
        "start_time": datetime.fromtimestamp(start["time"], UTC).isoformat(),
        "program_name": "huffghost",
        "scan": json.dumps(scan.to_dict()),
        "frames/repeat": repeat,
        "frames/series": np.array(scan.series.positions)[point]
        if scan.series
        else np.full(len(point), np.nan),
        "monitors/kind": scan.schedule.monitor_kinds.astype(np.int8),
        "monitors/index": scan.schedule.monitor_index(),
    }
    if scan.basis.array is not None:
        facts["patterns/array" if scan.mask is None else "mask/array"] = scan.basis.array
    for package in _PACKAGES:
        facts[f"versions/{package}"] = metadata.version(package)
    for device, configuration in descriptor.get("configuration", {}).items():
        for key, value in configuration["data"].items():
            plain = value if isinstance(value, str) or np.asarray(value).dtype.kind in "biuf" else str(value)
            facts[f"instrument/{device}/{key.removeprefix(f'{device}_')}"] = plain
    return facts


def _label(file: Any, scan: Scan, stream: Stream, unit: str) -> None:
    """The NeXus attributes, which let a viewer find the image and its axes."""
    file.attrs.update(format_version=FORMAT_VERSION, creator="huffghost", NX_class="NXroot", default="entry")
    file["entry"].visititems(
        lambda _, item: (
            item.attrs.create("NX_class", "NXcollection") if isinstance(item, h5py.Group) else None
        )
    )
    file["entry"].attrs.update(NX_class="NXentry", default="image")
    file[SIGNALS].attrs.update(NX_class="NXdata", signal="bucket")
    file[f"{SIGNALS}/status"].attrs["codes"] = ", ".join(f"{s.value} {s.name.lower()}" for s in ReadingStatus)
    file[f"{SIGNALS}/bucket"].attrs["units"] = unit
    file[TIME].attrs["units"] = "s"
    if "instrument" in file["entry"]:
        file["entry/instrument"].attrs["NX_class"] = "NXinstrument"
    _label_image(file, scan, stream.channels)


def _label_image(file: Any, scan: Scan, channels: int) -> None:
    step, length = (scan.cell_size, "m") if scan.cell_size else (1.0, "cells")
    axes: dict[str, Any] = {
        name: (np.arange(size) * step, {"units": length}) for name, size in zip("yx", scan.field, strict=True)
    }
    if series := scan.series:
        about = {"long_name": f"{series.name} ({series.unit})", "units": series.unit}
        axes = {
            "series": (np.array(series.positions), about if series.unit else {"long_name": series.name})
        } | axes
    if channels > 1:
        axes["channel"] = np.arange(channels), {}
    _label_axes(file["entry/image"], axes)
    if channels > 1:
        # Viewers draw the last two axes, so the default plot is a view that has the channel first.
        planes = file.create_group("entry/planes")
        for name in (IMAGE, ERRORS):
            planes.create_virtual_dataset(name.rpartition("/")[2], _by_channel(file[name]), np.nan)
        _label_axes(planes, {"channel": axes["channel"]} | axes)
        file["entry"].attrs["default"] = "planes"


def _label_axes(group: Any, axes: Mapping[str, Any]) -> None:
    group.attrs.update(NX_class="NXdata", signal="data", axes=list(axes))
    for place, (name, (values, attributes)) in enumerate(axes.items()):
        group[name] = values
        group[name].attrs.update(attributes)
        group.attrs[f"{name}_indices"] = place


def _by_channel(image: h5py.Dataset) -> h5py.VirtualLayout:
    """(..., channel) seen as (channel, ...). nexusformat needs one source for each first index."""
    *others, channels = image.shape
    layout = h5py.VirtualLayout((channels, *others), "<f8")
    source = h5py.VirtualSource(".", image.name, image.shape)
    for channel in range(channels):
        layout[channel] = source[..., channel]
    return layout
