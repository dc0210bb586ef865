"""A camera's frames as a bucket's readings. These are devices, so unlike the plans they read files."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from numbers import Integral
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np
from bluesky.utils import iterate_maybe_async, maybe_await

from ...masks import InputError, InstrumentError

FILE_WAIT = 10.0
"""Seconds for a written frame to show in its file. A choice, to allow for a network disk."""
FILE_POLL = 0.05
"""Seconds between looks at that file. A choice."""


def is_streamed(entry: Mapping[str, Any]) -> bool:
    """Whether a data key's values go to the detector's own file, and are in no event."""
    return entry.get("external") == "STREAM:"


def _stored_frame(resource: Mapping[str, Any], index: int) -> np.ndarray:
    # Only a detector that writes files needs it, and the plans are quicker to import without.
    import h5py

    path = url2pathname(urlparse(resource["uri"]).path)
    with h5py.File(path, "r", swmr=True) as file:
        frames: Any = file[resource["parameters"]["dataset"]]
        return np.asarray(frames[index])


class StreamTap:
    """Stands in for a detector that writes its own file, and reads its latest frame back from there.

    The detector names its file only once, so one tap serves all who need it, and passes the documents on.
    """

    parent = None

    def __init__(self, detector: Any) -> None:
        self.name = detector.name
        self.hints = getattr(detector, "hints", {})
        self.read = detector.read
        self.describe = detector.describe
        self.read_configuration = detector.read_configuration
        self.describe_configuration = detector.describe_configuration
        self.get_index = detector.get_index
        self._detector = detector
        self._resources: dict[str, Any] = {}
        self._documents: list[tuple[str, Any]] = []

    async def _fetch(self, index: int | None) -> None:
        async for name, document in iterate_maybe_async(self._detector.collect_asset_docs(index)):
            self._documents.append((name, document))
            if name == "stream_resource":
                self._resources[document["data_key"]] = document

    async def collect_asset_docs(self, index: int | None = None) -> AsyncIterator[tuple[str, Any]]:
        await self._fetch(index)
        while self._documents:
            yield self._documents.pop(0)

    async def latest(self, key: str) -> np.ndarray:
        written = await maybe_await(self.get_index())
        await self._fetch(written)
        resource = self._resources.get(key)
        if resource is None or resource["mimetype"] != "application/x-hdf5":
            raise InputError(f"{self.name} wrote no HDF5 file of {key}. Pass a signal that holds its sum.")
        deadline = time.monotonic() + FILE_WAIT
        while True:
            try:
                return await asyncio.to_thread(_stored_frame, resource, written - 1)
            except (OSError, KeyError, IndexError) as error:
                if time.monotonic() > deadline:
                    raise InstrumentError(
                        f"frame {written} of {self.name} cannot be read from {resource['uri']}: {error}. "
                        "This computer must see that file, and the detector must flush each frame."
                    ) from error
            await asyncio.sleep(FILE_POLL)


def _checked_region(region: Sequence[int]) -> tuple[int, ...]:
    is_whole = np.iterable(region) and all(isinstance(value, Integral) for value in region)
    if not is_whole or len(region) != 4 or min(region[:2]) < 0 or min(region[2:]) < 1:
        raise InputError(f"a region is [top, left, rows, cols] in whole pixels from 0, not {region}.")
    return tuple(int(value) for value in region)


class RegionSum:
    """The sum of a frame over `region`, as the bucket or reference of a step scan.

    `source` is a camera, or the signal in one that holds its frame. `region` is [top, left, rows, cols] in
    pixels, and by default the whole frame. `key` picks the frame where `source` reads several.

    >>> from ophyd import Signal
    >>> RegionSum(Signal(name="frame", value=np.ones((4, 6))), [0, 2, 4, 3]).name
    'frame_sum_0_2_4_3'
    """

    def __init__(
        self,
        source: Any,
        region: Sequence[int] | None = None,
        *,
        key: str | None = None,
        name: str | None = None,
    ) -> None:
        # As the parent, the source is staged and triggered like that of any signal.
        self.parent = source
        self.region = None
        suffix = "all"
        if region is not None:
            self.region = _checked_region(region)
            suffix = "_".join(map(str, self.region))
        self.name = name or f"{key or source.name}_sum_{suffix}"
        self.hints: Any = {"fields": [self.name]}
        self.tap: StreamTap | None = None
        """Given by the plan, if the source writes its frames to a file."""
        self._chosen = key
        self._key = ""
        self._is_streamed = False

    def _frame_key(self, keys: Mapping[str, Any]) -> str:
        if self._chosen in keys:
            return str(self._chosen)
        frames = [key for key, entry in keys.items() if len(entry["shape"]) >= 2]
        candidates = frames or list(keys)
        if self._chosen is None and len(candidates) == 1:
            return candidates[0]
        raise InputError(f"{self.parent.name} reads {', '.join(keys)}. Give RegionSum the frame's key.")

    def _window(self, shape: Sequence[int]) -> tuple[Any, ...]:
        """The region's slices of a frame of this shape. Any axes before the last two must be of length 1."""
        if len(shape) < 2 or math.prod(shape[:-2]) != 1:
            raise InputError(f"{self._key} has the shape {tuple(shape)}. Only one grey frame can be summed.")
        height, width = shape[-2:]
        top, left, rows, cols = self.region or (0, 0, height, width)
        if top + rows > height or left + cols > width:
            raise InputError(
                f"the region {[top, left, rows, cols]} leaves the {height} rows and {width} columns of "
                f"{self._key}. A region is [top, left, rows, cols]."
            )
        return ..., slice(top, top + rows), slice(left, left + cols)

    async def describe(self) -> dict[str, Any]:
        keys = await maybe_await(self.parent.describe())
        self._key = self._frame_key(keys)
        entry = keys[self._key]
        self._is_streamed = is_streamed(entry)
        if entry.get("external") and not (self._is_streamed and self.tap):
            raise InputError(f"{self._key} only names a file. Give RegionSum the signal with the pixels.")
        # A camera that has taken no frame yet may not know its size. Each frame is checked as well.
        shape = entry["shape"]
        if len(shape) >= 2 and all(size and size > 0 for size in shape):
            self._window(shape)
        return {self.name: {"source": f"sum of {self._key}", "dtype": "number", "shape": []}}

    async def _frame(self) -> dict[str, Any]:
        """The reading of the whole frame."""
        if self.tap and self._is_streamed:
            return {"value": await self.tap.latest(self._key), "timestamp": time.time()}
        return (await maybe_await(self.parent.read()))[self._key]

    async def read(self) -> dict[str, Any]:
        reading = await self._frame()
        frame = np.asarray(reading["value"])
        total = float(frame[self._window(frame.shape)].sum(dtype=float))
        return {self.name: {"value": total, "timestamp": reading["timestamp"]}}
