"""Images as files."""

import json
import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...masks import InputError, Scan
from ...masks.errors import choose, log
from ...masks.scans.channels import AXIS_KEY, ChannelAxis
from ..storage.drafts import check_folder, drafted
from ..storage.layout import image_shape
from .plates import Measured
from .stored import ScanImage, open_scan

FORMATS = (".npy", ".tif", ".tiff", ".png")
FIGURE_FORMATS = (".png", ".pdf", ".svg")


def check_output(path: Path, formats: tuple[str, ...] = FORMATS) -> None:
    """Refuse a place where a result cannot go. A result replaces an older one, but never a scan."""
    import h5py

    choose(f"type of file for {path.name}:", path.suffix.lower(), formats)
    check_folder(path)
    if path.is_dir() or (path.exists() and h5py.is_hdf5(path)):
        raise InputError(f"{path} is a folder or a scan file, and is not overwritten. Choose another name.")


def save_image(
    path: Path, image: np.ndarray, scan: Scan, volume: bool = False, channel_axis: ChannelAxis | None = None
) -> None:
    """Write ([series or slice,] rows, cols[, channel]) as float64 .npy, 32-bit TIFF or 8-bit PNG."""
    with drafted(path) as draft, open(draft, "wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, image)
        elif path.suffix.lower() == ".png":
            _write_png(file, image, path.name)
        else:
            _write_tiff(file, image, scan, volume, channel_axis)


def _write_png(file: BinaryIO, image: np.ndarray, name: str) -> None:
    from PIL import Image

    known = np.isfinite(image)
    values = image[known] if known.any() else np.zeros(1)
    black = values.min()
    white = values.max()
    log.warning("In %s black is %.4g and white is %.4g; .npy and .tif keep the values.", name, black, white)
    grey = np.where(known, (image - black) / ((white - black) or 1), 0)
    Image.fromarray(np.rint(255 * grey).astype(np.uint8)).save(file, "PNG")


def _write_tiff(
    file: BinaryIO, image: np.ndarray, scan: Scan, volume: bool, channel_axis: ChannelAxis | None
) -> None:
    """An ImageJ hyperstack, written plane by plane."""
    import tifffile

    planes = image
    axes = "YX"
    has_channels = image.ndim == (4 if scan.series else 3)
    if has_channels:
        planes = np.moveaxis(image, -1, -3)
        axes = "C" + axes
    if scan.series:
        axes = ("Z" if volume else "T") + axes
    about: dict[str, Any] = {"axes": axes}
    if channel_axis:
        # ImageJ has no axis of channels. It shows a label above each plane, and the text under Show Info.
        points = math.prod(planes.shape[:-2]) // len(channel_axis.values)
        about["Labels"] = channel_axis.labels * points
        about["Info"] = json.dumps({AXIS_KEY: channel_axis.to_dict()})
    resolution = None
    if scan.cell_size:
        microns = 1e6 * scan.cell_size
        resolution = (1 / microns, 1 / microns)
        about["unit"] = "um"
        if volume:
            about["spacing"] = microns
    tifffile.imwrite(
        file,
        (planes[place].astype(np.float32) for place in np.ndindex(planes.shape[:-2])),
        shape=planes.shape,
        dtype=np.float32,
        imagej=True,
        resolution=resolution,
        metadata=about,
    )


def reconstruct_file(
    path: Path | str,
    out: Path | str,
    method: str | None = None,
    *,
    uncertainty: Path | str | None = None,
    regularisation: float = 0.0,
    minimum: float | None = None,
    maximum: float | None = None,
    counts: float | None = None,
    raw: bool = False,
    flat: Path | str | None = None,
    lag: int | str = 0,
    correct_drift: bool = False,
    drop_bad: bool = False,
    swap_signs: bool = False,
    measured: Measured | None = None,
    oversample: int | None = None,
    nominal: bool = False,
    self_calibrate: bool = False,
    save_plate: Path | str | None = None,
    diagnose: bool = True,
    minus_log: bool = False,
    volume: bool = False,
    centre: float | None = None,
    scheduler: str | None = None,
    scratch: Path | None = None,
) -> ScanImage:
    """Make the image of the scan file `path`, and write it to `out` as .npy, .tif or .png.

    `uncertainty` is a second file, for each pixel's standard deviation. The other keywords are those of
    `StoredScan.reconstruct`. `scratch` is by default the folder of `out`.

    reconstruct_file("scan.h5", "image.tif", "correlate")
    """
    stored = open_scan(path)
    out = Path(out)
    outputs = [out] if uncertainty is None else [out, Path(uncertainty)]
    shape = image_shape(stored.scan, stored.channels)
    for output in outputs:
        check_output(output)
        if len(shape) > 2 and output.suffix.lower() == ".png":
            raise InputError(
                f"a PNG holds one image, but this scan gives a stack of shape {shape}. Use .tif or .npy."
            )
    result = stored.reconstruct(
        method,
        regularisation=regularisation,
        minimum=minimum,
        maximum=maximum,
        counts=counts,
        raw=raw,
        flat=flat,
        lag=lag,
        correct_drift=correct_drift,
        drop_bad=drop_bad,
        swap_signs=swap_signs,
        measured=measured,
        oversample=oversample,
        nominal=nominal,
        self_calibrate=self_calibrate,
        save_plate=save_plate,
        diagnose=diagnose,
        minus_log=minus_log,
        volume=volume,
        centre=centre,
        scheduler=scheduler,
        scratch=scratch or out.parent,
    )
    channel_axis = stored.runs[0].stream.channel_axis
    save_image(out, result.image, stored.scan, volume, channel_axis)
    if uncertainty is not None:
        if result.uncertainty is None:
            raise InputError(
                f"{out} is written, but there is no uncertainty: it takes the exact method, and a scan with "
                "spare readings, such as full edges or repeats."
            )
        save_image(Path(uncertainty), result.uncertainty, stored.scan, channel_axis=channel_axis)
    return result
