"""One reading for each exposure, from a recording that ran all through a scan."""

import math
from dataclasses import dataclass

import numpy as np

from ...analysis.readings import traces
from ...masks import InputError, Scan
from ...masks.errors import log
from .files.axes import Channel
from .files.recording import Recording
from .monitor import normalised
from .shapes import several_channels

_MOST_SAMPLES = 2.0**53
"""Where floats stop counting exactly, far past any trace. It keeps an absurd time from overflowing."""
_UNUSUAL = 1.6
"""A pulse or a spacing of this many times the median holds two. A choice, between one and two."""


@dataclass(frozen=True)
class Cut:
    """How to cut a trace. The fields are the keywords of `import_readings`."""

    trigger: str | int | None = None
    edge: str | None = None
    period: float | None = None
    start: float | None = None
    settle: float | None = None
    interval: float | None = None

    def __post_init__(self) -> None:
        if self.trigger is not None and self.period is not None:
            raise InputError("a trace is cut by --trigger or by --period. Give one of them.")
        for name, needs, met in (
            ("edge", "--trigger", self.trigger is not None),
            ("start", "--period", self.period is not None),
            ("settle", "--trigger or --period", self.wanted),
            ("interval", "--trigger or --period", self.wanted),
        ):
            if getattr(self, name) is not None and not met:
                raise InputError(f"--{name} goes with {needs}.")
        for name in ("period", "interval"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"--{name} must be seconds, above 0, not {value}.")
        for name in ("start", "settle"):
            value = getattr(self, name)
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"--{name} must be seconds, from 0, not {value}.")

    @property
    def wanted(self) -> bool:
        return self.trigger is not None or self.period is not None

    def _samples(self, seconds: float, recording: Recording) -> float:
        interval = self.interval or recording.interval
        if seconds and not interval:
            raise InputError(
                f"{recording.name} has no even time column or stated sample interval. "
                "Give --interval SECONDS, or --interval 1 to count in samples."
            )
        return min(seconds / (interval or 1), _MOST_SAMPLES)

    def apply(
        self, recording: Recording, chosen: list[Channel], monitor: Channel | None, scan: Scan, counts: range
    ) -> list[Channel]:
        """The bucket's channels, with the mean of each exposure's settled part, over that of the monitor."""
        trigger = None
        if self.trigger is not None:
            trigger = recording.channel(self.trigger)
        by_level = self.edge in ("high", "low")
        channels = chosen or [_beside_trigger(recording, trigger, monitor, scan, by_level)]
        is_own_trigger = any(channel is trigger for channel in channels)
        if monitor:
            channels = [*channels, monitor]
        shapes = {channel.values.shape for channel in (*channels, trigger) if channel}
        if len(shapes) > 1 or channels[0].values.ndim != 1:
            raise InputError(f"the trace and its trigger in {recording.name} must be runs of one length.")
        values = np.stack([channel.values for channel in channels], axis=1, dtype=float)
        if trigger and is_own_trigger and by_level:
            windows = _pulses(trigger, self.edge or "high", counts)
            remedy = _pulse_fault(windows, len(scan))
        elif trigger:
            windows = traces.triggered(trigger.values.astype(float), self.edge or "rising")
            remedy = "Check --edge, and that the recording covers the whole scan and nothing else."
            if is_own_trigger:
                remedy = "If the readings are pulses between dark gaps, give --edge high."
        else:
            period = self._samples(self.period or 0, recording)
            start = self._samples(self.start or 0, recording)
            windows = traces.periodic(len(values), period, start)
            remedy = "Check --period and --start."
            if len(windows) > counts[-1]:
                log.warning("The trace holds %d periods; the first %d are used.", len(windows), counts[-1])
                windows = windows[: counts[-1]]
        if len(windows) not in counts:
            raise InputError(
                f"{recording.name} is cut into {len(windows)} readings, but the scan has {len(scan)} "
                f"exposures.\n{remedy}"
            )
        settle = None
        if self.settle is not None:
            settle = self._samples(self.settle, recording)
        means = traces.averages(values, windows, settle)
        channels = [channel._replace(values=mean) for channel, mean in zip(channels, means.T, strict=True)]
        if monitor:
            return normalised(channels[:-1], channels[-1], recording.name)
        return channels


def _pulses(channel: Channel, edge: str, counts: range) -> np.ndarray:
    """The windows of a channel that is its own trigger. With the edge "low", its pulses point down."""
    values = channel.values.astype(float)
    upright = values if edge == "high" else -values
    windows = traces.pulses(upright)
    if len(windows) < counts.start:
        parted = traces.pulses(upright, tails=True)
        if len(parted) in counts:
            log.warning(
                "Some gaps in %r do not reach the dark level, so tails add to readings.", channel.name
            )
            windows = parted
    if len(windows) in counts:
        lengths = windows[:, 1] - windows[:, 0]
        if len(windows) and lengths.max() > _UNUSUAL * np.median(lengths):
            log.warning(
                "Pulse %d of %r lasts %d samples, and most last %g. Check that it is one exposure.",
                np.argmax(lengths) + 1,
                channel.name,
                lengths.max(),
                np.median(lengths),
            )
        return windows
    # Pulses of like heights need no steady level between them. This must not hide a pulse that was found.
    halfway = traces.triggered(values, edge)
    if len(windows) < len(halfway) and len(halfway) in counts:
        log.warning("The gaps in %r have no steady dark level, so it is cut as a sync channel.", channel.name)
        return halfway
    return windows


def _pulse_fault(windows: np.ndarray, needed: int) -> str:
    """The likeliest cause of a wrong count of pulses."""
    if len(windows) > needed:
        return (
            "There are more pulses than exposures. Check [scan], and that the recording holds nothing else."
        )
    remedy = "Cut by --period, or by a sync channel."
    if len(windows) < 2:
        return f"No pulses stand clear of a dark level. Check --edge: low is for negative pulses. {remedy}"
    lengths = windows[:, 1] - windows[:, 0]
    longest = int(np.argmax(lengths))
    if lengths[longest] > _UNUSUAL * np.median(lengths):
        return (
            f"Pulse {longest + 1}, from sample {windows[longest, 0] + 1}, is unusually long, so two may "
            f"have no dark gap between them. {remedy}"
        )
    spacings = np.diff(windows[:, 0])
    widest = int(np.argmax(spacings))
    if spacings[widest] > _UNUSUAL * np.median(spacings):
        return (
            f"The gap after pulse {widest + 1}, from sample {windows[widest, 1] + 1}, is unusually long, so "
            f"an exposure there may be too dark to tell from the gaps. {remedy}"
        )
    return (
        "The pulses are evenly spaced. Check [scan], that the recording covers the whole scan, and that "
        "the first and last exposures are not dark."
    )


def _beside_trigger(
    recording: Recording, trigger: Channel | None, monitor: Channel | None, scan: Scan, by_level: bool
) -> Channel:
    """The bucket, where no column was named: the one channel that is not the trigger or the monitor."""
    channels = recording.without([channel for channel in (trigger, monitor) if channel]).channels
    if len(channels) > 1:
        raise several_channels(recording, channels, scan)
    if not channels and trigger and by_level:
        return trigger
    if not channels:
        raise InputError(
            f"{recording.name} has no channel but the trigger. If it holds pulses between dark gaps, "
            "give --edge high."
        )
    return channels[0]
