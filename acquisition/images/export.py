"""Images as files."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from ...masks import InputError, Scan
from ...masks.errors import choose, log
from ..storage.layout import image_shape
from ..storage.raw import check_folder, drafted
from ..storage.reader import open_scan

if TYPE_CHECKING:
    from ...analysis import Reconstruction

FORMATS = (".npy", ".tif", ".tiff", ".png")


def check_output(path: Path, formats: tuple[str, ...] = FORMATS) -> None:
    """Refuse a place where a result cannot go. A result replaces an older one, but never a scan."""
    import h5py

    choose(f"type of file for {path.name}:", path.suffix.lower(), formats)
    check_folder(path)
    if path.is_dir() or (path.exists() and h5py.is_hdf5(path)):
        raise InputError(f"{path} is a folder or a scan file, and is not overwritten. Choose another name.")


def save_image(path: Path, image: np.ndarray, scan: Scan, volume: bool = False) -> None:
    """Write ([series or slice,] rows, cols[, channel]) as float64 .npy, 32-bit TIFF or 8-bit PNG."""
    with drafted(path) as draft, open(draft, "wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, image)
        elif path.suffix.lower() == ".png":
            from PIL import Image

            known = np.isfinite(image)
            low, high = (image[known].min(), image[known].max()) if known.any() else (0, 0)
            log.warning(
                "In %s black is %.4g and white is %.4g; .npy and .tif keep the values.", path.name, low, high
            )
            grey = np.where(known, (image - low) / ((high - low) or 1), 0)
            Image.fromarray(np.rint(255 * grey).astype(np.uint8)).save(file, "PNG")
        else:
            _write_tiff(file, image, scan, volume)


def _write_tiff(file: BinaryIO, image: np.ndarray, scan: Scan, volume: bool) -> None:
    """An ImageJ hyperstack, written plane by plane."""
    import tifffile

    channels = image.ndim - bool(scan.series) == 3
    planes = np.moveaxis(image, -1, -3) if channels else image
    about: dict[str, Any] = {"axes": "TZ"[volume] * bool(scan.series) + "C" * channels + "YX"}
    microns = scan.cell_size and 1e6 * scan.cell_size
    if microns:
        about |= {"unit": "um"} | ({"spacing": microns} if volume else {})
    tifffile.imwrite(
        file,
        (planes[place].astype(np.float32) for place in np.ndindex(planes.shape[:-2])),
        shape=planes.shape,
        dtype=np.float32,
        imagej=True,
        resolution=(1 / microns, 1 / microns) if microns else None,
        metadata=about,
    )


def reconstruct_file(
    path: Path | str,
    out: Path | str,
    method: str | None = None,
    *,
    uncertainty: Path | str | None = None,
    **options: Any,
) -> "Reconstruction":
    """Make the image of the scan file `path`, and write it to `out` as .npy, .tif or .png.

    `uncertainty` is a second file, for each pixel's standard deviation. `options` are those of
    `StoredScan.reconstruct`, with `diagnose` on.

    reconstruct_file("scan.h5", "image.tif", "correlate")
    """
    stored, out = open_scan(path), Path(out)
    outputs = [out] if uncertainty is None else [out, Path(uncertainty)]
    for output in outputs:
        check_output(output)
    shape = image_shape(stored.scan, stored.channels)
    if len(shape) > 2 and any(output.suffix.lower() == ".png" for output in outputs):
        raise InputError(
            f"a PNG holds one image, but this scan gives a stack of shape {shape}. Use .tif or .npy."
        )
    result = stored.reconstruct(method, **{"diagnose": True, "scratch": out.parent} | options)
    save_image(out, result.image, stored.scan, options.get("volume", False))
    if uncertainty is not None:
        if result.uncertainty is None:
            raise InputError(
                f"{out} is written, but there is no uncertainty: it takes the exact method, and a scan with "
                "spare readings, such as full edges or repeats."
            )
        save_image(Path(uncertainty), result.uncertainty, stored.scan)
    return result
