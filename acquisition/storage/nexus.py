"""The NeXus attributes of a scan file, which let a viewer find the image and its axes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np

from ...masks import Scan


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


def label_image(file: Any, scan: Scan, channels: int) -> None:
    """Give the image its axes, and make it the file's default plot."""
    image = file["entry/image"]
    axes = _axes(scan)
    if channels <= 1:
        _label_plot(image, axes)
        file["entry"].attrs["default"] = "image"
        return
    channel = {"channel": Axis(np.arange(channels), {})}
    _label_plot(image, axes | channel)
    # Viewers draw the last two axes, so the default plot is a view that has the channel first.
    planes = file.create_group("entry/planes")
    for name in ("data", "data_errors"):
        planes.create_virtual_dataset(name, _by_channel(image[name]), np.nan)
    _label_plot(planes, channel | axes)
    file["entry"].attrs["default"] = "planes"


def _axes(scan: Scan) -> dict[str, Axis]:
    """The axes of one channel of the image, in order."""
    axes = {}
    if series := scan.series:
        attributes = {"long_name": series.name}
        if series.unit:
            attributes = {"long_name": f"{series.name} ({series.unit})", "units": series.unit}
        axes["series"] = Axis(np.array(series.positions), attributes)
    step = scan.cell_size or 1.0
    unit = "m" if scan.cell_size else "cells"
    rows, cols = scan.field
    axes["y"] = Axis(np.arange(rows) * step, {"units": unit})
    axes["x"] = Axis(np.arange(cols) * step, {"units": unit})
    return axes


def _label_plot(group: Any, axes: Mapping[str, Axis]) -> None:
    group.attrs.update(NX_class="NXdata", signal="data", axes=list(axes))
    for place, (name, axis) in enumerate(axes.items()):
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
