"""The scan as one value."""

import hashlib
import json
import math
import numbers
import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..errors import InputError, choose, log
from ..huffman.canonical import fibonacci, outer
from ..io.arrays import check_numbers
from ..numbers import check_size
from ..patterns.basis import Basis, ScannedMask
from ..patterns.encoding import MAX_PLANES, Alphabet, Encoding
from ..patterns.stack import Stack, as_stack
from ..patterns.tiles import Patterns
from ..specs.masks import make_mask
from ..specs.patterns import make_patterns
from .block import Block
from .schedule import DARK, Schedule
from .series import Series, checked_series

MAX_FIELD = 4096
MAX_EXPOSURES = 10**9
MAX_SECONDS = 3600
MAX_VALUE = 2**61
INLINE_CELLS = 2**16
ORDERS = ("position", "tile")
_PLAIN = (
    *("field", "label", "edges", "pedestal", "levels", "repeats", "exposure"),
    *("order", "dark_every", "reference_every", "cell_size"),
)


class Scan:
    """Everything that decides which pattern is shown in which exposure. Frozen and serialisable.

    `field` is (rows, cols) in cells. `mask` is a name, a file or a signed 2D array. In its place,
    `patterns` is a name such as "walsh:zigzag", a file or an array (count, rows, cols). `levels` is the
    modulator's number of grey levels (2 for a DMD), `exposure` is in seconds and `cell_size` in metres.
    `order="tile"` takes one exposure at every position before the next, as a plate on a stage needs.
    The other arguments are the `[scan]` keys of the experiment file.

    >>> scan = Scan((8, 12), mask="fibonacci:7")
    >>> scan.shape, len(scan)
    ((1, 14, 18, 2), 504)
    >>> Scan.from_dict(scan.to_dict()) == scan
    True
    """

    def __init__(
        self,
        field: Sequence[int],
        mask: str | Path | np.ndarray | None = None,
        *,
        patterns: str | Path | np.ndarray | None = None,
        encoding: str | None = None,
        edges: str = "full",
        pedestal: str = "footprint",
        kappa: int | None = None,
        levels: int | None = 256,
        repeats: int = 1,
        exposure: float = 0.001,
        order: str = "position",
        dark_every: int = 0,
        reference_every: int = 0,
        series: Series | None = None,
        cell_size: float | None = None,
        label: str | None = None,
        folder: Path | str = ".",
    ) -> None:
        if not isinstance(field, Sequence | np.ndarray) or len(field) != 2:
            raise InputError(f"field must be [rows, cols], not {field!r}.")
        self.field = (_whole("field", field[0], 1, MAX_FIELD), _whole("field", field[1], 1, MAX_FIELD))
        if not (_is_real(exposure) and 0 < exposure <= MAX_SECONDS):
            raise InputError(f"exposure must be above 0 and at most {MAX_SECONDS} seconds, not {exposure}.")
        if cell_size is not None and not (_is_real(cell_size) and 0 < cell_size < math.inf):
            raise InputError(f"cell_size must be a length above 0, in metres, not {cell_size}.")
        choose("order", order, ORDERS)
        self.edges, self.pedestal, self.order = edges, pedestal, order
        self.exposure, self.cell_size = float(exposure), None if cell_size is None else float(cell_size)
        self.levels = None if levels is None else _whole("levels", levels, 2, 2**MAX_PLANES)
        self.repeats = _whole("repeats", repeats, 1, MAX_EXPOSURES)
        self.dark_every = _whole("dark_every", dark_every, 0, MAX_EXPOSURES)
        self.reference_every = _whole("reference_every", reference_every, 0, MAX_EXPOSURES)
        self.series = None if series is None else checked_series(series)
        if (mask is None) == (patterns is None):
            raise InputError(
                'a scan needs a mask, such as mask = "fibonacci:11", or patterns, such as '
                'patterns = "walsh:zigzag", and not both.'
            )
        source = patterns if mask is None else mask
        source = str(source) if isinstance(source, str | Path) else _as_array(source)
        self.label = label or (source if isinstance(source, str) else "array")
        self.basis: Basis = (self._family if mask is None else self._scanned)(source, folder)
        kappa = None if kappa is None else _whole("kappa", kappa, 0, MAX_VALUE)
        self.encoding = Encoding.of(self.basis.alphabet, encoding, pedestal, kappa, self.levels)
        if not self.encoding.fits:
            raise InputError(self._too_many_levels())
        if max(-self.basis.alphabet.low, self.basis.alphabet.high) > MAX_VALUE:
            raise InputError(
                f"{self.label} has values past the limit of 2^61. Divide out their common factor."
            )
        frames = self.repeats * (len(self.series.positions) if self.series else 1)
        self.shape = (frames, *self.basis.positions, self.encoding.exposures)
        """The shape of the readings: (frame, *positions, exposure)."""
        if math.prod(self.shape) > MAX_EXPOSURES:
            raise InputError(
                f"this scan has {math.prod(self.shape):,} exposures, past the limit of {MAX_EXPOSURES:,}."
            )
        self.schedule = Schedule(self.shape, order == "tile", self.dark_every, self.reference_every)
        self._frozen = True

    def __setattr__(self, name: str, value: object) -> None:
        if self.__dict__.get("_frozen"):
            raise AttributeError("a Scan cannot be changed; make a new one")
        super().__setattr__(name, value)

    def _scanned(self, source: str | np.ndarray, folder: Path | str) -> Basis:
        array = make_mask(source, 2, folder) if isinstance(source, str) else source
        return ScannedMask(self._showable(self._flat(array)), self.field, self.edges)

    def _family(self, source: str | np.ndarray, folder: Path | str) -> Basis:
        if (self.edges, self.pedestal) != ("full", "footprint"):
            raise InputError("edges and pedestal are for a scanned mask. With patterns, leave them out.")
        made = make_patterns(source, self.field, self._top, folder) if isinstance(source, str) else source
        return made if isinstance(made, Basis) else Stack(self._showable(as_stack(made, self.field)))

    @property
    def _top(self) -> int:
        """The largest whole number to which continuous values are rounded."""
        return {2: 256, None: 2**MAX_PLANES}.get(self.levels, self.levels or 0) - 1

    def _flat(self, mask: np.ndarray) -> np.ndarray:
        check_size(mask.shape)
        if mask.ndim == 1:
            log.warning("mask %s has one axis, and is scanned as a single row.", self.label)
            return mask[np.newaxis]
        if mask.ndim != 2:
            raise InputError(f"a scan needs a mask with two axes, but {self.label} has shape {mask.shape}.")
        return mask

    def _showable(self, array: np.ndarray) -> np.ndarray:
        """A read-only copy in whole numbers. The scan keeps, and solves with, just what is shown."""
        if array.dtype != object and not np.isfinite(check_numbers(array, self.label)).all():
            raise InputError(f"{self.label} has a value that is not finite.")
        if not array.any():
            raise InputError(f"{self.label} is zero everywhere, so it would measure nothing.")
        if array.dtype.kind == "f":
            array = array.astype(float)
        if array.dtype.kind == "f" and ((array != np.rint(array)).any() or np.abs(array).max() > 2**53):
            peak = self._top // 2 if array.min() < 0 else self._top
            log.warning("%s is not in whole numbers; it is rounded to a peak of %d.", self.label, peak)
            array = np.rint(array / np.abs(array).max() * peak)
        largest = max(-int(array.min()), int(array.max()))
        array = array.astype(np.min_scalar_type(-largest - 1))
        array.flags.writeable = False
        return array

    def _too_many_levels(self) -> str:
        code = self.encoding
        has = f"{MAX_PLANES} bit planes give {2**MAX_PLANES}" if self.levels == 2 else None
        has = has or f"the modulator has {self.levels or 2**31}"
        needed = code.needed if code.needed < 10**12 else f"over 2^{code.needed.bit_length() - 1}"
        if self.mask is None:
            return f"{self.label} needs {needed} grey levels, but {has}.\nScale its values down, or kappa."
        bits = 8 if self.levels in (2, None) else (self.levels or 0).bit_length() - 1
        remedies = [f"design:{max(self.mask.shape)},bits={bits}"]
        for length in (19, 15, 11, 7, 3):
            alphabet = Alphabet.of(outer(fibonacci(length), fibonacci(length)))
            smaller = Encoding.of(alphabet, code.name, code.pedestal, None, self.levels)
            if smaller.fits:
                remedies.insert(0, f"fibonacci:{length} ({smaller.needed} levels)")
                break
        return f"mask {self.label} needs {needed} grey levels, but {has}.\nUse {' or '.join(remedies)}."

    @property
    def mask(self) -> np.ndarray | None:
        """The signed array H, or None for other patterns."""
        return self.basis.mask if isinstance(self.basis, ScannedMask) else None

    @property
    def _key(self) -> str:
        return "patterns" if self.mask is None else "mask"

    def __len__(self) -> int:
        return self.schedule.exposures

    def patterns(self, index: Sequence[int] | np.ndarray) -> Patterns:
        """What is shown in these exposures. Index -1 is dark."""
        _, position, slot = self.schedule.locate(np.asarray(index, np.int64))
        dark = position == DARK
        signed, tile, corner = self.basis.patches(np.where(position < 0, self.basis.brightest, position))
        tiles, surround = self._fixed_tiles if self.basis.tile is not None else self._encode(signed)
        tile = np.where(dark, len(tiles) - 1, slot * len(signed) + tile)
        return Patterns(self.field, tiles, surround, tile, corner, self.encoding.top, self.basis.wrap)

    def _encode(self, signed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each tile in each exposure, then one dark tile; and the level round each."""
        widest = -self.encoding.top - 1 if self.encoding.name == "signed" else self.encoding.top
        grey = self.encoding.converted(signed, lambda levels: levels.astype(np.min_scalar_type(widest)))
        tiles = np.concatenate([*grey, np.zeros((1, *signed.shape[1:]), grey.dtype)])
        outside = self.basis.outside
        surround = self.encoding.surround if outside is None else self.encoding.grey(np.array(outside))
        return tiles, np.append(np.repeat(surround, len(signed)), 0)

    @cached_property
    def _fixed_tiles(self) -> tuple[np.ndarray, np.ndarray]:
        return self._encode(self.basis.patches(np.zeros(1, int)).tiles)

    def exposures(self, start: int = 0, stop: int | None = None) -> Iterator[Block]:
        """The exposures one at a time, from any index on."""
        return (Block(self, np.array([index])) for index in range(len(self))[start:stop])

    def to_dict(self) -> dict[str, Any]:
        """The scan as plain JSON values. An array of over 65,536 cells is named by its checksum alone."""
        array = self.basis.array
        values = {name: getattr(self, name) for name in _PLAIN}
        values |= {"encoding": self.encoding.name, "kappa": self.encoding.kappa, "series": self.series}
        if array is None:
            values["patterns"] = self.basis.name
        else:
            values[self._key] = array.tolist() if array.size <= INLINE_CELLS else None
            values["checksum"] = self._checksum
        return json.loads(json.dumps(values))

    @cached_property
    def _checksum(self) -> str:
        array = np.ascontiguousarray(self.basis.array)
        little = array.astype(array.dtype.newbyteorder("<"), copy=False)
        return hashlib.sha256(repr(array.shape).encode() + little.tobytes()).hexdigest()

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], array: np.ndarray | None = None) -> Self:
        """The inverse of `to_dict`. `array` supplies a mask or stack that was too large to be included."""
        arguments = dict(values)
        checksum = arguments.pop("checksum", None)
        known = (*_PLAIN, "mask", "patterns", "encoding", "kappa", "series", "folder")
        for key in arguments:
            choose("scan key", key, known)
        if "field" not in arguments:
            raise InputError("a scan needs a field, such as field = [64, 64].")
        key = "patterns" if "patterns" in arguments else "mask"
        if checksum and arguments.get(key) is None:
            if array is None:
                label = values.get("label", "the mask")
                raise InputError(f"{label} is too large to travel in a document; pass the Scan.")
            arguments[key] = array
        scan = cls(**arguments)
        if checksum and scan._checksum != checksum:
            raise InputError(f"the values of {scan.label} do not match the scan's checksum.")
        return scan

    def changed(self, **keys: Any) -> Self:
        """A scan like this one, but for some of its arguments."""
        return self.from_dict(self.to_dict() | keys, self.basis.array)

    def differences(self, other: "Scan") -> list[str]:
        """The keys in which two scans differ, apart from their labels."""
        mine, theirs = self.to_dict(), other.to_dict()
        keys = {key for key in mine | theirs if key != "label" and mine.get(key) != theirs.get(key)}
        return sorted({self._key if key == "checksum" else key for key in keys})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scan) and (other is self or not self.differences(other))

    def __hash__(self) -> int:
        return hash((self.field, self.shape))

    def __repr__(self) -> str:
        return f"<Scan of {self.field[0]}x{self.field[1]} cells with {self.label}, {len(self):,} exposures>"


def _whole(name: str, value: Any, least: int, most: int) -> int:
    try:
        if not isinstance(value, bool) and least <= operator.index(value) <= most:
            return int(value)
    except TypeError:
        pass
    raise InputError(f"{name} takes whole numbers from {least} to the limit of {most:,}, not {value!r}.")


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _as_array(mask: Any) -> np.ndarray:
    try:
        array = np.asarray(mask)
        # Only integers too large for int64 have a reason to be held as objects.
        if array.dtype == object and not all(isinstance(value, int) for value in array.flat):
            return array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"a mask or stack must be a name, a file or rows of numbers of one length: {error}"
        ) from error
    return array
