"""Arrays from the files that users bring. No reader here runs code from a file."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, log, unknown
from .containers import CONTAINERS, Variable, candidates, open_variables, several, stacked
from .text.grids import parse_grid
from .text.lines import decode
from .workbooks import WORKBOOKS, is_text_in_disguise, read_sheet, spaces_restored

if TYPE_CHECKING:
    from tifffile import TiffFile

# These two are choices. They refuse a file before it fills the memory.
MAX_BYTES = 2**31
MAX_TEXT_BYTES = 2**29
_LUMA = np.array([0.299, 0.587, 0.114])
"""The brightness of red, green and blue, by ITU-R BT.601."""
# The values of TIFF's orientation tag that call for each step, in this order.
_TRANSPOSED = (5, 6, 7, 8)
_UPSIDE_DOWN = (3, 4, 7, 8)
_MIRRORED = (2, 3, 6, 7)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a file library raises into a message that names the file."""
    # Path.is_dir and Path.is_file raise for a name that is too long.
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, not {kind}.")
    if not os.path.isfile(path):
        raise InputError(f"{path} does not exist.")
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as {kind}: {error}") from error


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """The text of a file in any common encoding."""
    with reading(path, "a text file"):
        check_bytes(path, path.stat().st_size, limit)
        return decode(path.read_bytes())


def read_array(path: Path | str, variable: str | None = None) -> np.ndarray:
    """The numbers in a .npy, .npz, .mat, HDF5, image, workbook or text file, with their type kept.

    `variable` names one of the arrays or sheets in a file that holds several.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise unknown(f"type of file for {path.name}:", path.suffix, SUFFIXES)
    check_variable(path, variable)
    with reading(path, f"a {path.suffix} file"):
        if suffix in WORKBOOKS:
            return _sheet(path, variable)
        if suffix not in CONTAINERS:
            return check_numbers(_READERS[suffix](path), str(path))
        with open_variables(path) as variables:
            names = candidates(variables, path, variable)
            if len(names) == 1:
                return load_variable(path, variables[names[0]])
            if stack := stacked(variables, names):
                return load_variable(path, stack)
            raise several(variables, names, path, f"{path.name},variable=NAME")


def check_variable(path: Path, variable: str | None) -> None:
    """Refuse a variable's name for a type of file that has none."""
    if variable is not None and path.suffix.lower() not in (*CONTAINERS, *WORKBOOKS, ".tdms"):
        raise InputError(
            f"{path} has no named arrays, as .npz, .mat, HDF5 and TDMS files and workbooks do. "
            "Name no variable."
        )


def load_variable(path: Path, variable: Variable) -> np.ndarray:
    check_bytes(path, math.prod(variable.shape) * variable.itemsize)
    return check_numbers(variable.load(), str(path))


def check_numbers(array: np.ndarray, name: str) -> np.ndarray:
    """Refuse an array that is empty or does not hold real numbers."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {array.dtype}, but real numbers are needed.")
    if array.size == 0:
        raise InputError(f"{name} holds no values.")
    return array


def unit_scale(array: np.ndarray) -> np.ndarray:
    """An integer image divided by its type's maximum; a float array as it is."""
    if array.dtype.kind in "iu":
        return array / np.iinfo(array.dtype).max
    return array.astype(float)


def check_bytes(path: Path, size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise InputError(f"{path} holds {size / 2**20:,.0f} MiB, past the limit of {limit // 2**20:,} MiB.")


def _npy(path: Path) -> np.ndarray:
    array = np.lib.format.open_memmap(path, mode="r")
    check_bytes(path, array.nbytes)
    return np.array(array)


def _text(path: Path) -> np.ndarray:
    return parse_grid(read_text(path), str(path))


def _sheet(path: Path, name: str | None) -> np.ndarray:
    if name is None and is_text_in_disguise(path):
        return _text(path)
    with spaces_restored():
        return parse_grid(read_sheet(path, name).text, str(path))


def grey(path: Path, pixels: np.ndarray) -> np.ndarray:
    """One plane from (rows, cols, samples). Transparent pixels pass no light."""
    colour = pixels
    alpha = None
    if pixels.shape[-1] in (2, 4):
        colour = pixels[..., :-1]
        alpha = pixels[..., -1]
    if (colour == colour[..., :1]).all():
        grey = colour[..., 0]
    else:
        log.warning("%s is in colour; its brightness is used.", path.name)
        grey = unit_scale(colour) @ _LUMA
    if alpha is None or (unit_scale(alpha) == 1).all():
        return grey
    log.warning("%s has transparent pixels; they are taken as dark.", path.name)
    return unit_scale(grey) * unit_scale(alpha)


def _picture(path: Path) -> np.ndarray:
    from PIL import Image, ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        # Naming the formats keeps Pillow from handing a disguised PostScript file to Ghostscript.
        with Image.open(path, formats=["PNG", "JPEG", "BMP", "TIFF"]) as stored:
            if stored.mode in ("RGB", "RGBA") and any(";16" in str(tile[3]) for tile in stored.tile):
                log.warning("%s is read with 8 of its 16 bits. A plain grey image keeps all 16.", path.name)
            # Older Pillow widens a 16-bit PNG to 32 bits.
            sixteen = stored.mode.startswith("I;16") or (stored.mode, stored.format) == ("I", "PNG")
            image = ImageOps.exif_transpose(stored)
    if sixteen:
        return np.asarray(image).astype(np.uint16)
    if image.mode in ("1", "L", "I", "F") and not image.has_transparency_data:
        return np.array(image)
    return grey(path, np.asarray(image.convert("RGBA")))


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """The last two axes as a viewer shows them, given the TIFF orientation tag."""
    if orientation in _TRANSPOSED:
        pixels = pixels.swapaxes(-1, -2)
    if orientation in _UPSIDE_DOWN:
        pixels = pixels[..., ::-1, :]
    if orientation in _MIRRORED:
        pixels = pixels[..., ::-1]
    return pixels


def _tiff(path: Path) -> np.ndarray:
    import tifffile

    kinds = tifffile.PHOTOMETRIC
    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        page = file.pages.first
        check_bytes(path, math.prod(series.shape) * series.dtype.itemsize)
        _check_pages(path, file)
        inverted = page.photometric == kinds.MINISWHITE and series.dtype.kind in "bu"
        plain = inverted or page.photometric in (kinds.MINISBLACK, kinds.RGB)
        if len(file.pages) == 1 and not (plain and page.compression in tifffile.TIFF.DECOMPRESSORS):
            return _picture(path)
        if not plain:
            raise InputError(f"{path} is a stack that is neither grey nor RGB. Save it in grey levels.")
        pixels = _tiff_pixels(path, file)
        orientation = page.tags.valueof("Orientation", 1)
    if inverted:
        pixels = ~pixels
    if "S" in series.axes:
        pixels = grey(path, np.moveaxis(pixels, series.axes.index("S") - series.ndim, -1))
    return _upright(pixels, orientation)


def _tiff_pixels(path: Path, file: "TiffFile") -> np.ndarray:
    """The first series of pages, or all the pages if they are alike but were saved one by one."""
    first = file.series[0]
    if len(file.series) == 1:
        return first.asarray()
    if all(len(each) == 1 and (each.shape, each.dtype) == (first.shape, first.dtype) for each in file.series):
        check_bytes(path, len(file.series) * first.nbytes)
        return np.stack([each.asarray() for each in file.series])
    log.warning("%s holds %d separate images; the first is used.", path.name, len(file.series))
    return first.asarray()


def _check_pages(path: Path, file: "TiffFile") -> None:
    """Refuse a stack that was cut short, of which tifffile would return the pages that are left."""
    handle = file.filehandle
    layout = file.tiff
    # The last page's link to the next is zero in a whole file.
    handle.seek(file.pages.next_page_offset or 0)
    link = handle.read(layout.offsetsize)
    if len(link) < layout.offsetsize or any(link):
        raise InputError(
            f"{path} is cut short or damaged after page {len(file.pages)}. Copy or save it again."
        )


_READERS: dict[str, Callable[[Path], np.ndarray]] = {
    ".npy": _npy,
    **dict.fromkeys([".png", ".jpg", ".jpeg", ".bmp"], _picture),
    **dict.fromkeys([".tif", ".tiff"], _tiff),
    **dict.fromkeys([".txt", ".csv", ".tsv", ".dat"], _text),
}
SUFFIXES = (*_READERS, *CONTAINERS, *WORKBOOKS)
BINARY = tuple(suffix for suffix in (*_READERS, *CONTAINERS) if _READERS.get(suffix) is not _text)
