"""The scan as one value, and the blocks of it that plans hand to devices. Each refers to the other."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..arguments import checked_whole, is_real
from ..errors import InputError, choose
from ..patterns.basis import Basis, ScannedMask
from ..patterns.encoding import MAX_PLANES, Encoding
from ..patterns.tiles import Patterns
from ..patterns.walsh import ListedWalsh, WalshRows
from .advice import too_many_levels
from .schedule import COLUMN_ORDERS, DARK, ORDERS, Schedule
from .series import Series, checked_series
from .sets import check_complementary
from .sources import default_label, mask_basis, one_source, pattern_basis

# These three are choices. They refuse a slip of the keyboard before it fills the memory or the week.
MAX_FIELD = 4096
MAX_EXPOSURES = 10**9
MAX_SECONDS = 3600
MAX_VALUE = 2**61
"""A value plus its pedestal then fits an int64."""
INLINE_CELLS = 2**16
"""The largest array that is written out in a start document. A choice, to keep documents small."""
_PLAIN_KEYS = (
    "field",
    "label",
    "edges",
    "pedestal",
    "levels",
    "repeats",
    "exposure",
    "order",
    "dark_every",
    "reference_every",
    "cell_size",
)
"""The arguments that are kept as attributes of the same name, and serialised as they are."""


class Scan:
    """Everything that decides which pattern is shown in which exposure. Frozen and serialisable.

    `field` is (rows, cols) in cells. `mask` is a name, a file or a signed 2D array, or a set of
    masks (count, rows, cols), such as "golay:32", each of which is shown at every position. In its place,
    `patterns` is a name such as "walsh:zigzag", a file, a folder or an array (count, rows, cols). `levels`
    is the modulator's number of grey levels (2 for a DMD), `exposure` is in seconds and `cell_size` in
    metres.
    `order="tile"` takes one exposure at every position before the next, as a plate on a stage needs.
    "column-up" and "column-down" do so within each column of positions, as a scrolling DMD needs.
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
        self.field = _checked_field(field)
        self.exposure = _checked_exposure(exposure)
        self.cell_size = _checked_cell_size(cell_size)
        choose("order", order, ORDERS)
        self.order = order
        self.edges = edges
        self.pedestal = pedestal
        if levels is not None:
            levels = checked_whole("levels", levels, 2, 2**MAX_PLANES)
        self.levels = levels
        self.repeats = checked_whole("repeats", repeats, 1, MAX_EXPOSURES)
        self.dark_every = checked_whole("dark_every", dark_every, 0, MAX_EXPOSURES)
        self.reference_every = checked_whole("reference_every", reference_every, 0, MAX_EXPOSURES)
        if series is not None:
            series = checked_series(series)
        self.series = series

        source = one_source(mask, patterns)
        self.label = label or default_label(source)
        if mask is not None:
            basis = mask_basis(source, self.field, edges, levels, self.label, folder)
        elif order in COLUMN_ORDERS:
            raise InputError(
                f'scrolling (order "{order}") moves one mask, but {self.label} is a set of patterns. '
                'Use a mask such as "golay:32", or leave out scroll = true.'
            )
        elif edges == "full" and pedestal == "footprint":
            basis = pattern_basis(source, self.field, levels, self.label, folder)
        else:
            raise InputError("edges and pedestal are for a scanned mask. With patterns, leave them out.")
        self.basis: Basis = basis
        # A scan that comes back from `to_dict` has a label and an array, and has had its notice.
        is_new = label is None or isinstance(source, str)
        if is_new and self.masks is not None:
            check_complementary(self.masks, self.label)
        self.encoding = self._checked_encoding(encoding, kappa)

        self.shape = self._checked_shape()
        """The shape of the readings: (frame, *positions, exposure). Exposures go by mask, sign and plane."""
        self.schedule = Schedule(self.shape, order, self.dark_every, self.reference_every)
        self._frozen = True

    def __setattr__(self, name: str, value: object) -> None:
        if self.__dict__.get("_frozen"):
            raise AttributeError("a Scan cannot be changed; make a new one")
        super().__setattr__(name, value)

    def _checked_encoding(self, name: str | None, kappa: int | None) -> Encoding:
        if kappa is not None:
            kappa = checked_whole("kappa", kappa, 0, MAX_VALUE)
        alphabet = self.basis.alphabet
        encoding = Encoding.of(alphabet, name, self.pedestal, kappa, self.levels)
        if not encoding.fits:
            raise too_many_levels(self.label, self.basis, encoding)
        if max(-alphabet.low, alphabet.high) > MAX_VALUE:
            raise InputError(
                f"{self.label} has values past the limit of 2^61. Divide out their common factor."
            )
        return encoding

    def _checked_shape(self) -> tuple[int, ...]:
        frames = self.repeats
        if self.series:
            frames *= len(self.series.positions)
        shape = (frames, *self.basis.positions, self.basis.count * self.encoding.exposures)
        exposures = math.prod(shape)
        if exposures > MAX_EXPOSURES:
            raise InputError(f"this scan has {exposures:,} exposures, past the limit of {MAX_EXPOSURES:,}.")
        return shape

    @property
    def mask(self) -> np.ndarray | None:
        """The signed array H, with a first axis that counts the masks if it is a set. None for patterns."""
        if isinstance(self.basis, ScannedMask):
            return self.basis.mask
        return None

    @property
    def masks(self) -> np.ndarray | None:
        """The masks with shape (count, rows, cols), even if there is one. None for patterns."""
        if isinstance(self.basis, ScannedMask):
            return self.basis.masks
        return None

    def designed_tiles(self) -> np.ndarray:
        """The light of each tile from 0 to 1, with shape (exposures at a position, rows, cols)."""
        self._check_has_tiles()
        tiles, _ = self._fixed_tiles
        return tiles[:-1] / self.encoding.top

    def commanded_positions(self) -> np.ndarray:
        """The (row, col) of a tile's top left cell, in cells from the field's, with shape (*positions, 2)."""
        self._check_has_tiles()
        positions = self.basis.positions
        corners = self.basis.patches(np.arange(math.prod(positions))).corner
        return corners.reshape(*positions, 2).astype(float)

    def _check_has_tiles(self) -> None:
        if self.mask is None:
            raise InputError(f"tiles and positions belong to a scanned mask, but {self.label} is patterns.")

    @property
    def _source_key(self) -> str:
        return "patterns" if self.mask is None else "mask"

    def __len__(self) -> int:
        return self.schedule.exposures

    def patterns(self, index: Sequence[int] | np.ndarray) -> Patterns:
        """What is shown in these exposures. Index -1 is dark."""
        _, position, slot = self.schedule.locate(np.asarray(index, np.int64))
        dark = position == DARK
        # A reference exposure shows the brightest position. A dark one borrows its place.
        position = np.where(position < 0, self.basis.brightest, position)
        signed, tile, corner = self.basis.patches(position)
        if self.basis.tile is None:
            tiles, surround = self._encode(signed)
        else:
            tiles, surround = self._fixed_tiles
        dark_tile = len(tiles) - 1
        tile = np.where(dark, dark_tile, tile * self.encoding.exposures + slot)
        return Patterns(self.field, tiles, surround, tile, corner, self.encoding.top, self.basis.wrap)

    def _encode(self, signed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each tile in each exposure, then one dark tile; and the level round each."""
        encoding = self.encoding
        if encoding.name == "signed":
            smallest_type = np.min_scalar_type(-encoding.top - 1)
        else:
            smallest_type = np.min_scalar_type(encoding.top)
        grey = encoding.converted(signed, lambda levels: levels.astype(smallest_type))
        dark_tile = np.zeros((1, *signed.shape[1:]), grey.dtype)
        tiles = np.concatenate([*grey.swapaxes(0, 1), dark_tile])
        if self.basis.outside is None:
            surround = encoding.surround
        else:
            surround = encoding.grey(np.array(self.basis.outside))
        return tiles, np.append(np.tile(surround, len(signed)), 0)

    @cached_property
    def _fixed_tiles(self) -> tuple[np.ndarray, np.ndarray]:
        return self._encode(self.basis.patches(np.zeros(1, int)).tiles)

    def exposures(self, start: int = 0, stop: int | None = None) -> Iterator["Block"]:
        """The exposures one at a time, from any index on."""
        return (Block(self, np.array([index])) for index in range(len(self))[start:stop])

    def to_dict(self) -> dict[str, Any]:
        """The scan as plain JSON values. An array of over 65,536 cells is named by its checksum alone."""
        array = self.basis.array
        values = {name: getattr(self, name) for name in _PLAIN_KEYS}
        values |= {"encoding": self.encoding.name, "kappa": self.encoding.kappa, "series": self.series}
        if array is None:
            values["patterns"] = self.basis.name
        else:
            values[self._source_key] = array.tolist() if array.size <= INLINE_CELLS else None
            values["checksum"] = self._checksum
        if isinstance(self.basis, ListedWalsh):
            # The array then lists rows of Sylvester's matrix, and is not a stack.
            values["walsh_rows"] = True
        # The round trip turns tuples into lists, so that a stored scan compares equal.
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
        lists_walsh_rows = arguments.pop("walsh_rows", False)
        known = (*_PLAIN_KEYS, "mask", "patterns", "encoding", "kappa", "series", "folder")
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
        if lists_walsh_rows:
            arguments["patterns"] = WalshRows(np.asarray(arguments.get("patterns")))
        scan = cls(**arguments)
        if checksum and scan._checksum != checksum:
            raise InputError(f"the values of {scan.label} do not match the scan's checksum.")
        return scan

    def changed(self, **keys: Any) -> Self:
        """A scan like this one, but for some of its arguments."""
        return self.from_dict(self.to_dict() | keys, self.basis.array)

    def differences(self, other: "Scan") -> list[str]:
        """The keys in which two scans differ, apart from their labels."""
        mine = self.to_dict()
        theirs = other.to_dict()
        keys = {key for key in mine | theirs if key != "label" and mine.get(key) != theirs.get(key)}
        keys.discard("walsh_rows")
        if "checksum" in keys:
            keys.remove("checksum")
            keys.add(self._source_key)
        return sorted(keys)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scan) and (other is self or not self.differences(other))

    def __hash__(self) -> int:
        return hash((self.field, self.shape))

    def __repr__(self) -> str:
        return f"<Scan of {self.field[0]}x{self.field[1]} cells with {self.label}, {len(self):,} exposures>"


@dataclass(frozen=True, eq=False)
class Block:
    """Some exposures of a scan, as a plan hands them to a device. A step is a block of one."""

    scan: Scan
    index: np.ndarray
    length: int | None = None
    """In a fly scan, the length to which every event's arrays are padded. None in a step scan."""
    flush: int = 0
    """Dark exposures played after the block, to bring out the readings of a bucket that lags."""
    following: "Block | None" = None
    """The block that comes next, for the modulator to get ready while this one plays."""

    @cached_property
    def played(self) -> np.ndarray:
        """The index of every pattern that is shown, with -1 for the dark ones at the end."""
        return np.concatenate([self.index, np.full(self.flush, -1)])

    @property
    def patterns(self) -> Patterns:
        return self.scan.patterns(self.played)

    def padded(self, values: np.ndarray, fill: float) -> np.ndarray:
        """`values`, one for each exposure, as an array of the event's length."""
        padded = np.full((self.length or 1, *values.shape[1:]), fill, values.dtype)
        padded[: len(values)] = values
        return padded


def _checked_field(field: Sequence[int]) -> tuple[int, int]:
    if not isinstance(field, Sequence | np.ndarray) or len(field) != 2:
        raise InputError(f"field must be [rows, cols], not {field!r}.")
    rows = checked_whole("field", field[0], 1, MAX_FIELD)
    cols = checked_whole("field", field[1], 1, MAX_FIELD)
    return rows, cols


def _checked_exposure(seconds: float) -> float:
    if not (is_real(seconds) and 0 < seconds <= MAX_SECONDS):
        raise InputError(f"exposure must be above 0 and at most {MAX_SECONDS} seconds, not {seconds}.")
    return float(seconds)


def _checked_cell_size(metres: float | None) -> float | None:
    if metres is None:
        return None
    if not (is_real(metres) and 0 < metres < math.inf):
        raise InputError(f"cell_size must be a length above 0, in metres, not {metres}.")
    return float(metres)
