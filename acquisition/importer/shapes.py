"""Putting a file's numbers in the order of a scan's exposures."""

import math
import re

import numpy as np

from ...masks import InputError, Scan
from ...masks.errors import log
from .files.axes import Channel
from .files.recording import Recording

MOST_EXTRA = 16
"""The most extra readings that are put down to a lag. A choice: a longer excess has likelier causes."""
_SHOWN = 12
"""The most channels that a message names."""
_MINUS = re.compile(r"(?<![a-z])(?:minus|neg(?:ative)?|complement|inverse)(?![a-z])|-$", re.I)


def pick(recording: Recording, channels: list[Channel], scan: Scan, counts: range) -> list[Channel]:
    """The bucket's channels, if none is given, and each `arranged`. `counts` are the sizes that fit."""
    array = recording.array
    if not channels and array is not None and _is_grid(array.shape, scan):
        channels = [recording.channels[0]._replace(name="all", values=array)]
    # As many columns as a position has exposures, each with its share of the readings, are one bucket.
    slots = scan.shape[-1]
    sizes = {channel.values.size for channel in channels}
    if slots > 1 and len(channels) == slots and sizes == {len(scan) / slots}:
        channels = [interleaved(channels, recording.name, scan)]
    if not channels:
        channels = [_only(recording, scan, counts)]
    channels = [each._replace(values=arranged(each.values, recording.name, scan)) for each in channels]
    for channel in channels:
        if channel.values.size not in counts or channel.values.size != channels[0].values.size:
            raise misfit(recording, channel.values.size, scan)
    return channels


def in_order_taken(values: np.ndarray, scan: Scan) -> np.ndarray:
    """Values (position, exposure, ...) as one run, in the order of the scan."""
    trailing = values.shape[2:]
    if scan.order == "position":
        return values.reshape(-1, *trailing)
    if math.prod(values.shape[:2]) != math.prod(scan.shape):
        raise InputError(
            f"a column for each tile needs just one row for each position in {scan.order} order. "
            "Remove the extra rows, or save one reading to a row in the order taken."
        )
    taken = np.argsort(scan.schedule.signal_index(), axis=None)
    return values.reshape(-1, *trailing)[taken]


def _grid(scan: Scan) -> tuple[int, ...]:
    """The rows and columns of positions. One pattern to a cell is often saved in the field's shape."""
    positions = scan.shape[1:-1]
    if positions == (math.prod(scan.field),):
        return scan.field
    return positions


def _is_grid(shape: tuple[int, ...], scan: Scan) -> bool:
    """Whether the shape is so plainly the scan's that no column of it can be an axis."""
    grid = _grid(scan)
    # A grid only one or two wide could as well be a table with an index column.
    if math.prod(shape) != len(scan) or len(grid) != 2 or min(grid) <= 2:
        return False
    if len(shape) > 2:
        return True
    cols = grid[1]
    slots = scan.shape[-1]
    return shape[1:] in ((cols,), (cols * slots,))


def _only(recording: Recording, scan: Scan, counts: range) -> Channel:
    """The one channel that could be the bucket, or all the columns together where they are one."""
    channels = recording.channels
    name = recording.name
    if len(channels) == 1:
        return channels[0]
    fitting = [channel for channel in channels if channel.values.size in counts]
    if len(fitting) == 1:
        log.warning(
            "Only %r in %s has as many values as the scan needs, so it is used.", fitting[0].name, name
        )
        return fitting[0]
    if recording.array is None or channels[0].values.size >= counts.start:
        raise several_channels(recording, fitting or channels, scan)
    # No column is long enough alone. Either each holds one exposure of a position, or all form one array.
    if len(channels) == scan.shape[-1] and len(channels) * channels[0].values.size in counts:
        return interleaved(plus_first(channels, scan), name, scan)
    table = np.stack([channel.values for channel in channels], axis=1)
    values = table if recording.axes else recording.array
    if values.size > len(scan) and np.isnan(values.ravel()[len(scan) :]).all():
        # The last of several wrapped lines may be short.
        values = values.ravel()[: len(scan)]
    if values.size not in counts:
        shape = f" in {len(table)} rows of {len(channels)} columns ({_names(channels)})"
        raise misfit(recording, values.size, scan, shape)
    # Columns with names are separate quantities, unless they match the grid or the repeats.
    named = not channels[0].name.isdigit()
    if named and not _is_grid(values.shape, scan) and len(channels) != scan.shape[0]:
        raise misfit(recording, len(table), scan, f" in each of {_names(channels)}")
    return Channel("all", channels[0].unit, values)


def plus_first(columns: list[Channel], scan: Scan) -> list[Channel]:
    """The columns of one or more pairs, as plus then minus for each if their names tell which is which."""
    minus = [column for column in columns if _MINUS.search(column.name)]
    plus = [column for column in columns if not _MINUS.search(column.name)]
    if scan.encoding.exposures != 2 or len(plus) != len(minus):
        return columns
    return [column for pair in zip(plus, minus, strict=True) for column in pair]


def interleaved(columns: list[Channel], name: str, scan: Scan) -> Channel:
    """A column for each exposure as one channel, with shape (position, exposure)."""
    units = sorted({column.unit for column in columns if column.unit})
    if len(units) > 1:
        raise InputError(
            f"in {name}, {_names(columns)} would be the exposures of each position, but have different "
            f"units: {' and '.join(units)}. Save them in one unit."
        )
    log.warning(
        "In %s, %s are taken as the exposures of each position, in that order.", name, _names(columns)
    )
    values = np.stack([arranged(column.values, name, scan, 1) for column in columns], axis=1)
    return Channel(_names(columns), columns[0].unit, values)


def arranged(values: np.ndarray, name: str, scan: Scan, slots: int | None = None) -> np.ndarray:
    """An array as (position, exposure) if its shape tells the exposures apart, and otherwise as one run.

    It holds `slots` exposures of each position, by default all. Repeats follow one another.
    """
    if values.ndim < 2:
        return values
    shape = values.shape
    frames = scan.shape[0]
    grid = _grid(scan)
    positions = math.prod(grid)
    slots = slots or scan.shape[-1]
    if slots > 1 and (by_position := _by_position(values, name, scan)) is not None:
        return by_position
    if shape in map(_squeezed, [(frames, positions * slots), (frames, *grid)]):
        return values.ravel()
    if shape == (positions * slots, frames):
        log.warning("Each column of %s is taken as one repeat.", name)
        return values.T.ravel()
    if values.size != frames * positions * slots:
        # The caller judges the count, since a lag may explain it.
        return values.ravel()
    if len(grid) == 2 and slots > 1 and shape == (slots * grid[0], grid[1]):
        if scan.order == "tile":
            return values.ravel()
        raise InputError(
            f"{name} looks like {slots} grids of {grid[0]}x{grid[1]}, and does not show how they interleave. "
            "Give --order tile if they follow one another. Otherwise save one position to a row, or one "
            "reading to a row in the order taken."
        )
    if values.ndim > 2 or shape == grid[::-1]:
        remedy = "Transpose it, or check that field is [rows, cols]."
        if any(shape[at : at + len(grid)] == grid for at in range(len(shape))):
            remedy = f"Its other axes are unclear. Save it as {_size(_squeezed((frames, *grid, slots)))}."
        raise InputError(
            f"{name} has shape {_size(shape)}, but the scan has {_size(grid)} positions with {slots} "
            f"exposure(s) each. {remedy}"
        )
    log.warning("The %s numbers in %s are read row by row.", _size(shape), name)
    return values.ravel()


def _by_position(values: np.ndarray, name: str, scan: Scan) -> np.ndarray | None:
    """The array as (position, exposure), or None if none of its axes runs over a position's exposures."""
    shape = values.shape
    frames = scan.shape[0]
    grid = _grid(scan)
    positions = math.prod(grid)
    slots = scan.shape[-1]
    # A set's exposures may have one axis, or one for the masks and one for each mask's own.
    each = scan.encoding.exposures
    masks = slots // each
    places = [(frames, *grid), (frames, positions), (frames * positions,)]
    exposures = [(slots,), (masks, each)]
    last = [_squeezed(place + exposure) for exposure in exposures for place in places]
    if shape in last:
        if masks == each and shape[-2:] == (masks, each):
            log.warning(
                "The last two axes of %s are taken as (mask, sign). Swap them if the sign is first.", name
            )
        return values.reshape(-1, slots)
    if len(grid) == 2 and shape == _squeezed((frames, grid[0], grid[1] * slots)):
        if scan.order == "position":
            return values.reshape(-1, slots)
        log.warning("Each row of %s is taken as a row of each tile's readings, side by side.", name)
        return values.reshape(-1, slots, grid[1]).swapaxes(1, 2).reshape(-1, slots)
    for place in (grid, (positions,)):
        if shape in [_squeezed((frames, *exposure, *place)) for exposure in exposures]:
            log.warning(
                "%s is taken as %d sets of readings, one for each exposure of a position.", name, slots
            )
            return values.reshape(frames, slots, positions).swapaxes(1, 2).reshape(-1, slots)
        if shape == _squeezed((frames, masks, *place, each)):
            log.warning("%s is taken as %d sets of readings, one for each mask.", name, masks)
            return values.reshape(frames, masks, positions, each).swapaxes(1, 2).reshape(-1, slots)
    # A lag may add a few rows to a column for each exposure.
    if len(shape) == 2 and shape[1] == slots and shape != (positions * slots, frames):
        return values
    return None


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length > 1)


def _size(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


def _names(channels: list[Channel]) -> str:
    names = [channel.name for channel in channels[:_SHOWN]]
    if len(channels) > _SHOWN:
        names.append("...")
    return ", ".join(names)


def several_channels(recording: Recording, channels: list[Channel], scan: Scan) -> InputError:
    lines = [f"  {channel.name}: {channel.values.size:,} values" for channel in channels[:_SHOWN]]
    if len(channels) > _SHOWN:
        lines.append("  ...")
    return InputError(
        f"{recording.name} has {len(channels)} channels that could be the bucket, "
        f"for a scan of {len(scan):,} exposures:\n"
        + "\n".join(lines)
        + "\nChoose with --column NAME, more than once for a bucket with several channels."
    )


def misfit(recording: Recording, count: int, scan: Scan, what: str = "") -> InputError:
    """The error for a count that does not fit, with the likeliest remedy."""
    needed = len(scan)
    slots = scan.shape[-1]
    if slots > 1 and count * slots == needed:
        remedy = (
            'Set encoding = "signed" if they are differences, or "single" if each position had one exposure.'
        )
    elif slots == 1 and count == 2 * needed:
        remedy = 'Set encoding = "pair" if each pattern was followed by its complement, or else repeats = 2.'
    elif count % needed == 0:
        remedy = (
            f"Set repeats = {count // needed * scan.repeats} if the scan was repeated, "
            "or cut a continuous trace with --trigger or --period."
        )
    elif 0 < count - needed <= MOST_EXTRA:
        remedy = f"If the extra ones come first, give --lag {count - needed}; otherwise remove them."
    elif count > 2 * needed:
        remedy = "If it is a continuous trace, cut it with --trigger or --period."
    else:
        remedy = "Check that the file is whole, and check the field, patterns and edges under [scan]."
    fault = f"{recording.name} has {count} readings{what}, but the scan has {needed} exposures."
    return InputError("\n".join([fault, remedy, *recording.skipped]))
