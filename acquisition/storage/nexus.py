"""The NeXus attributes of a scan file, which let a viewer find the image and its axes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import h5py
import numpy as np

from ...masks import Scan
from ...masks.scans.channels import ChannelAxis


class Axis(NamedTuple):
    values: np.ndarray
    attributes: dict[str, str]


def label_groups(file: Any, signals: str) -> None:
    """Give each group its NeXus class. `signals` is the path of the group that holds the readings."""

    def as_collection(name: str, item: Any) -> None:
        if isinstance(item, h5py.Group):
            item.attrs.create("NX_class", "NXcollection")

    file.attrs.update(creator="huffghost", NX_class="NXroot", default="entry")
    # NeXus lets a collection hold anything, so that is the class of every group not named below.
    file["entry"].visititems(as_collection)
    file["entry"].attrs["NX_class"] = "NXentry"
    file[signals].attrs.update(NX_class="NXdata", signal="bucket")
    if "instrument" in file["entry"]:
        file["entry/instrument"].attrs["NX_class"] = "NXinstrument"


def label_readings(group: Any, channel_axis: ChannelAxis) -> None:
    """Name the last axis of the readings. NeXus writes a dot for an axis with no values."""
    last = group["bucket"].ndim - 1
    group.attrs["axes"] = ["."] * last + ["channel"]
    _add_axis(group, "channel", _named(channel_axis.name, channel_axis.unit, channel_axis.values), last)


def label_image(file: Any, scan: Scan, channels: int, channel_axis: ChannelAxis | None = None) -> None:
    """Give the image its axes, and make it the file's default plot."""
    image = file["entry/image"]
    axes = _axes(scan)
    if channels <= 1:
        _label_plot(image, axes)
        file["entry"].attrs["default"] = "image"
        return
    channel = {"channel": Axis(np.arange(channels), {})}
    if channel_axis:
        channel = {"channel": _named(channel_axis.name, channel_axis.unit, channel_axis.values)}
    _label_plot(image, axes | channel)
    # Viewers draw the last two axes, so the default plot is a view that has the channel first.
    planes = file.create_group("entry/planes")
    for name in ("data", "data_errors"):
        planes.create_virtual_dataset(name, _by_channel(image[name]), np.nan)
    _label_plot(planes, channel | axes)
    file["entry"].attrs["default"] = "planes"


def _named(name: str, unit: str, values: Sequence[float]) -> Axis:
    attributes = {"long_name": name}
    if unit:
        attributes = {"long_name": f"{name} ({unit})", "units": unit}
    return Axis(np.array(values), attributes)


def _axes(scan: Scan) -> dict[str, Axis]:
    """The axes of one channel of the image, in order."""
    axes = {}
    if series := scan.series:
        axes["series"] = _named(series.name, series.unit, series.positions)
    step = scan.cell_size or 1.0
    unit = "m" if scan.cell_size else "cells"
    rows, cols = scan.field
    axes["y"] = Axis(np.arange(rows) * step, {"units": unit})
    axes["x"] = Axis(np.arange(cols) * step, {"units": unit})
    return axes


def _label_plot(group: Any, axes: Mapping[str, Axis]) -> None:
    group.attrs.update(NX_class="NXdata", signal="data", axes=list(axes))
    for place, (name, axis) in enumerate(axes.items()):
        _add_axis(group, name, axis, place)


def _add_axis(group: Any, name: str, axis: Axis, place: int) -> None:
    group[name] = axis.values
    group[name].attrs.update(axis.attributes)
    group.attrs[f"{name}_indices"] = place


def _by_channel(image: h5py.Dataset) -> h5py.VirtualLayout:
    """(..., channel) seen as (channel, ...). nexusformat needs one source for each first index."""
    *others, channels = image.shape
    layout = h5py.VirtualLayout((channels, *others), "<f8")
    source = h5py.VirtualSource(".", image.name, image.shape)
    for channel in range(channels):
        layout[channel] = source[..., channel]
    return layout
