"""Which of a file's channels are the bucket's readings, in one file or in one for each sign."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...masks import InputError, Scan
from .files.axes import Channel
from .files.recording import Recording
from .monitor import normalised
from .shapes import MOST_EXTRA, pick
from .traces import Cut


def fitting_counts(scan: Scan, lag: int | None) -> range:
    """The numbers of readings that fit the scan. A lag may add or drop that many at the ends."""
    if lag is None:
        return range(len(scan), len(scan) + MOST_EXTRA + 1)
    return range(len(scan) + min(lag, 0), len(scan) + abs(lag) + 1)


def chosen_channels(
    recording: Recording, columns: list[str | int], others: list[Channel | None]
) -> list[Channel]:
    """The channels that `--column` names. "all" leaves out the `others`, such as a monitor or a trigger."""
    spare = recording.without([channel for channel in others if channel])
    chosen = []
    for name in columns:
        among = spare if str(name).strip().casefold() == "all" else recording
        chosen += among.select([name])
    return chosen


def divided(
    recording: Recording, chosen: list[Channel], monitor: Channel | None, motors: Sequence[Channel] = ()
) -> tuple[Recording, list[Channel]]:
    """The recording without its motors and monitor, and the chosen channels, both over the monitor."""
    others = [*motors, monitor] if monitor else list(motors)
    for number, other in enumerate(others):
        if any(other is each for each in [*chosen, *others[:number]]):
            raise InputError(
                f"{other.name!r} is given twice. The bucket, x, y and a monitor need a column each."
            )
    recording = recording.without(others)
    if monitor is None:
        return recording, chosen
    channels = [channel for channel in recording.channels if channel.values.shape == monitor.values.shape]
    if not (chosen or channels):
        raise InputError(f"{recording.name} has no readings as long as the monitor {monitor.name!r}.")
    channels = normalised(channels, monitor, recording.name)
    return replace(recording, channels=channels), normalised(chosen, monitor, recording.name)


def one_sign(scan: Scan) -> Scan:
    """A scan with the layout of this one's plus readings, or of its minus readings."""
    if scan.encoding.signs != 2:
        raise InputError(
            f'--minus needs pairs, but the encoding is "{scan.encoding.name}". '
            'Set encoding = "pair" or "split" under [scan].'
        )
    if len(scan.schedule.monitor_kinds):
        raise InputError(
            "dark and reference exposures belong to neither of two files. Remove dark_every and "
            "reference_every from [scan], or join the files in the order taken."
        )
    if scan.encoding.planes == 1:
        return scan.changed(encoding="signed")
    half = scan.changed(encoding="single", kappa=None)
    if 2 * len(half) != len(scan):
        raise InputError("--minus cannot place these bit planes. Join the two files, in the order taken.")
    return half


def _both_signs(plus: list[Channel], minus: list[Channel], scan: Scan, names: str) -> list[Channel]:
    """Channels that were picked for `one_sign(scan)`, joined with shape (position, exposure)."""
    if len(plus) != len(minus):
        raise InputError(f"{names} give {len(plus)} and {len(minus)} channels. Choose with --column.")
    index = one_sign(scan).schedule.signal_index()
    channels = []
    for first, second in zip(plus, minus, strict=True):
        if first.unit and second.unit and first.unit != second.unit:
            raise InputError(f"{names} are in {first.unit} and {second.unit}. Save both in one unit.")
        signs = []
        for values in (first.values, second.values):
            if values.ndim == 1:
                values = values[index]
            signs.append(values.reshape(-1, scan.encoding.planes))
        # A position's exposures go by mask, sign and plane.
        channels.append(first._replace(values=np.stack(signs, axis=1).reshape(-1, scan.shape[-1])))
    if all(np.array_equal(one.values, other.values) for one, other in zip(plus, minus, strict=True)):
        raise InputError(f"{names} hold the same readings. Give the file of the other sign to --minus.")
    return channels


class BucketChoice(NamedTuple):
    """The options that say which of a file's numbers are the readings."""

    columns: list[str | int]
    monitor: str | int | None
    cut: Cut

    def channels(self, recording: Recording, scan: Scan, lag: int | None = 0) -> list[Channel]:
        source = None if self.monitor is None else recording.channel(self.monitor)
        trigger = None if self.cut.trigger is None else recording.channel(self.cut.trigger)
        chosen = chosen_channels(recording, self.columns, [source, trigger])
        if self.cut.wanted:
            return self.cut.apply(recording, chosen, source, scan, fitting_counts(scan, lag))
        recording, chosen = divided(recording, chosen, source)
        return pick(recording, chosen, scan, fitting_counts(scan, lag))

    def of_two_files(self, plus: Recording, minus: Recording, scan: Scan) -> list[Channel]:
        half = one_sign(scan)
        try:
            first = self.channels(plus, half)
            second = self.channels(minus, half)
        except InputError as error:
            error.add_note(f"With --minus, each file holds {len(half):,} of the {len(scan):,} readings.")
            raise
        if self.monitor is not None:
            # Both files are scaled to one level of the source, or else their pedestals would not cancel.
            watcher = BucketChoice([self.monitor], None, self.cut)
            levels = [watcher.channels(each, half)[0].values for each in (plus, minus)]
            starts = [level[np.isfinite(level)][0] for level in levels]
            second = [each._replace(values=each.values * (starts[0] / starts[1])) for each in second]
        return _both_signs(first, second, scan, f"{plus.name} and {minus.name}")
