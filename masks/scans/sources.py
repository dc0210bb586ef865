"""From what a user gives as `mask` or `patterns` (a name, a file or an array) to a basis."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, log
from ..numbers import check_set, check_size
from ..patterns.basis import Basis, ScannedMask
from ..patterns.stack import Stack, as_stack
from ..patterns.walsh import ListedWalsh, WalshRows
from ..specs.keys import check_key
from ..specs.masks import make_mask
from ..specs.patterns import make_patterns
from .rounding import rounding_top, showable

Source = str | np.ndarray | WalshRows
_KEEP_MASK_SCALE = (
    " If it is the light measured behind a plate, name the designed mask in [scan] and give this file to "
    "reconstruct --measured, which keeps its scale."
)


def one_source(mask: Any, patterns: Any) -> Source:
    """Whichever of the two is given, as a spec or an array."""
    given = [source for source in (mask, patterns) if source is not None]
    if len(given) != 1:
        raise InputError(
            'a scan needs a mask, such as mask = "fibonacci:11", or patterns, such as '
            'patterns = "walsh:zigzag", and not both.'
        )
    if isinstance(given[0], WalshRows):
        return given[0]
    if isinstance(given[0], str | Path):
        return str(given[0])
    return _as_array(given[0])


def default_label(source: Source) -> str:
    if isinstance(source, str):
        return source
    return "array"


def mask_basis(
    source: Source, field: tuple[int, int], edges: str, levels: int | None, label: str, folder: Path | str
) -> Basis:
    """One mask, or a set with shape (count, rows, cols), moved over the field."""
    assert not isinstance(source, WalshRows)
    if isinstance(source, str):
        check_key("mask", source, folder)
        source = make_mask(source, 2, folder)
    check_size(source.shape)
    if source.ndim == 1:
        log.warning("mask %s has one axis, and is scanned as a single row.", label)
        source = source[np.newaxis]
    if source.ndim not in (2, 3):
        raise InputError(
            f"a scan needs a mask with two axes, or a set of them as (count, rows, cols), "
            f"but {label} has shape {source.shape}."
        )
    if source.ndim == 3:
        check_set(source.shape)
    if source.shape[:-2] == (1,):
        source = source.squeeze(0)
    return ScannedMask(showable(source, levels, label, _KEEP_MASK_SCALE), field, edges)


def pattern_basis(
    source: Source, field: tuple[int, int], levels: int | None, label: str, folder: Path | str
) -> Basis:
    """A family of patterns, or a stack of them given in full."""
    if isinstance(source, WalshRows):
        return ListedWalsh(source.rows, field)
    if isinstance(source, str):
        check_key("patterns", source, folder)
        made = make_patterns(source, field, rounding_top(levels), folder)
        if isinstance(made, Basis):
            return made
        source = made
    return Stack(showable(as_stack(source, field), levels, label))


def _as_array(rows: Any) -> np.ndarray:
    try:
        array = np.asarray(rows)
        # Only integers too large for int64 have a reason to be held as objects.
        if array.dtype == object and not all(isinstance(value, int) for value in array.flat):
            return array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"a mask or stack must be a name, a file or rows of numbers of one length: {error}"
        ) from error
    return array
