"""Dividing readings by a column that watched the source."""

import numpy as np

from ...masks import InputError
from .files.axes import Channel


def normalised(channels: list[Channel], monitor: Channel, name: str) -> list[Channel]:
    """Each channel over the monitor, times the monitor's first value. An empty one leaves no reading."""
    level = monitor.values.astype(float)
    known = np.isfinite(level)
    if not known.any():
        raise InputError(f"the monitor {monitor.name!r} in {name} is empty. Choose another column.")
    unlit = np.flatnonzero(level <= 0)
    if len(unlit):
        raise InputError(
            f"the monitor {monitor.name!r} in {name} is zero or negative in {len(unlit):,} of {level.size:,} "
            f"readings, first in number {unlit[0] + 1} ({level.flat[unlit[0]]:g}). Readings cannot be "
            "divided by that. Empty those cells to leave their readings out, or leave out --monitor."
        )
    if any(channel.values.shape != level.shape for channel in channels):
        raise InputError(f"the monitor {monitor.name!r} in {name} needs one value for each reading.")
    gain = np.where(known, level[known][0] / level, np.nan)
    return [channel._replace(values=channel.values * gain) for channel in channels]
