"""Putting a file's numbers in the order of a scan's exposures."""

import math
import re
from collections.abc import Sequence

import numpy as np

from ...masks import InputError, Scan
from ...masks.errors import log
from .channels import Channel, Recording

_SHOWN = 12
_MINUS = re.compile(r"(?<![a-z])(?:minus|neg(?:ative)?|complement|inverse)(?![a-z])|-$", re.I)


def pick(recording: Recording, columns: Sequence[str | int], scan: Scan, counts: range) -> list[Channel]:
    """The bucket's channels, each as one run of readings. `counts` are the lengths that fit the scan."""
    channels, array = [recording.channel(column) for column in columns], recording.array
    if not channels and array is not None and _is_grid(array.shape, scan):
        channels = [recording.channels[0]._replace(name="all", values=array)]
    sizes = {channel.values.size for channel in channels}
    if len(channels) == scan.shape[-1] > 1 and sizes == {len(scan) / len(channels)}:
        channels = [_interleaved(channels, recording.name, scan)]
    channels = channels or [_only(recording, scan, counts)]
    channels = [channel._replace(values=_flat(channel.values, recording.name, scan)) for channel in channels]
    for channel in channels:
        if len(channel.values) not in counts or len(channel.values) != len(channels[0].values):
            raise misfit(recording, len(channel.values), scan)
    return channels


def _grid(scan: Scan) -> tuple[int, ...]:
    """The rows and columns of positions. One pattern to a cell is often saved in the field's shape."""
    positions = scan.shape[1:-1]
    return scan.field if positions == (math.prod(scan.field),) else positions


def _is_grid(shape: tuple[int, ...], scan: Scan) -> bool:
    """Whether the shape is so plainly the scan's that no column of it can be an axis."""
    grid, slots = _grid(scan), scan.shape[-1]
    whole = math.prod(shape) == len(scan) and len(grid) == 2 and min(grid) > 2
    return whole and (len(shape) > 2 or shape[1:] in ((grid[1],), (grid[1] * slots,)))


def _only(recording: Recording, scan: Scan, counts: range) -> Channel:
    """The one channel that could be the bucket, or all the columns together where they are one."""
    channels, name = recording.channels, recording.name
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
    if len(channels) == scan.shape[-1] and len(channels) * channels[0].values.size in counts:
        swapped = (
            len(channels) == 2 and _MINUS.search(channels[0].name) and not _MINUS.search(channels[1].name)
        )
        return _interleaved(channels[::-1] if swapped else channels, name, scan)
    table = np.stack([channel.values for channel in channels], axis=1)
    values = table if recording.axes else recording.array
    if values.size > len(scan) and np.isnan(values.ravel()[len(scan) :]).all():
        # The last of several wrapped lines may be short.
        values = values.ravel()[: len(scan)]
    if values.size not in counts:
        shape = f" in {len(table)} rows of {len(channels)} columns ({_names(channels)})"
        raise misfit(recording, values.size, scan, shape)
    named = not channels[0].name.isdigit()
    if named and not _is_grid(values.shape, scan) and len(channels) != scan.shape[0]:
        raise misfit(recording, len(table), scan, f" in each of {_names(channels)}")
    return Channel("all", channels[0].unit, values)


def _interleaved(columns: list[Channel], name: str, scan: Scan) -> Channel:
    log.warning(
        "In %s, %s are taken as the exposures of each position, in that order.", name, _names(columns)
    )
    values = np.stack([_flat(column.values, name, scan, 1) for column in columns], axis=1)
    return Channel(_names(columns), columns[0].unit, values.ravel())


def _flat(values: np.ndarray, name: str, scan: Scan, slots: int | None = None) -> np.ndarray:
    """An array of readings as one run. It holds `slots` exposures of each position, by default all."""
    frames, grid, slots, shape = scan.shape[0], _grid(scan), slots or scan.shape[-1], values.shape
    positions, size = math.prod(grid), "x".join(map(str, shape))
    if values.ndim < 2:
        return values
    usual = [(frames, *grid, slots), (frames, positions, slots), (frames * positions, slots)]
    usual += [(frames, positions * slots), (frames, *grid[:-1], grid[-1] * slots)]
    if shape in [tuple(length for length in form if length > 1) for form in usual]:
        return values.ravel()
    if shape in ((slots, *grid), (slots, positions)) and slots > 1:
        log.warning("%s is taken as %d sets of readings, one for each exposure of a position.", name, slots)
        return np.moveaxis(values, 0, -1).ravel()
    if shape == (positions * slots, frames):
        log.warning("Each column of %s is taken as one repeat.", name)
        return values.T.ravel()
    if values.size != frames * positions * slots:
        return values.ravel()
    if len(grid) == 2 and slots > 1 and shape == (slots * grid[0], grid[1]):
        raise InputError(
            f"{name} looks like {slots} grids of {grid[0]}x{grid[1]}, and does not show how they interleave. "
            "Save one position to a row, or one reading to a row in the order taken."
        )
    if values.ndim > 2 or shape == grid[::-1]:
        raise InputError(
            f"{name} has shape {size}, but the scan has {'x'.join(map(str, grid))} positions with {slots} "
            "exposure(s) each. Transpose it, or check that field is [rows, cols]."
        )
    log.warning("The %s numbers in %s are read row by row.", size, name)
    return values.ravel()


def _names(channels: list[Channel]) -> str:
    return ", ".join(channel.name for channel in channels[:_SHOWN]) + (", ..." * (len(channels) > _SHOWN))


def several_channels(recording: Recording, channels: list[Channel], scan: Scan) -> InputError:
    lines = [f"  {channel.name}: {channel.values.size:,} values" for channel in channels[:_SHOWN]]
    return InputError(
        f"{recording.name} has {len(channels)} channels that could be the bucket, "
        f"for a scan of {len(scan):,} exposures:\n"
        + "\n".join(lines + ["  ..."] * (len(channels) > _SHOWN))
        + "\nChoose with --column NAME, more than once for a bucket with several channels."
    )


def misfit(recording: Recording, count: int, scan: Scan, what: str = "") -> InputError:
    """The error for a count that does not fit, with the likeliest remedy."""
    needed, slots = len(scan), scan.shape[-1]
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
    elif 0 < count - needed <= 16:
        remedy = f"If the extra ones come first, give --lag {count - needed}; otherwise remove them."
    elif count > 2 * needed:
        remedy = "If it is a continuous trace, cut it with --trigger or --period."
    else:
        remedy = "Check that the file is whole, and check the field, patterns and edges under [scan]."
    return InputError(
        "\n".join(
            [
                f"{recording.name} has {count} readings{what}, but the scan has {needed} exposures.",
                remedy,
                *recording.skipped,
            ]
        )
    )
