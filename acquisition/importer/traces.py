"""One reading for each exposure, from a recording that ran all through a scan."""

import math
from dataclasses import dataclass

import numpy as np

from ...analysis.readings import traces
from ...masks import InputError, Scan
from ...masks.errors import log
from .channels import Channel, Recording
from .monitor import normalised
from .shapes import several_channels

_MOST_SAMPLES = 2.0**53
"""Where floats stop counting exactly, far past any trace. It keeps an absurd time from overflowing."""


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
        channels = chosen or [_beside_trigger(recording, trigger, monitor, scan)]
        if monitor:
            channels = [*channels, monitor]
        shapes = {channel.values.shape for channel in (*channels, trigger) if channel}
        if len(shapes) > 1 or channels[0].values.ndim != 1:
            raise InputError(f"the trace and its trigger in {recording.name} must be runs of one length.")
        values = np.stack([channel.values for channel in channels], axis=1, dtype=float)
        if trigger:
            windows = traces.triggered(trigger.values.astype(float), self.edge or "rising")
            remedy = "Check --edge, and that the recording covers the whole scan and nothing else."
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


def _beside_trigger(
    recording: Recording, trigger: Channel | None, monitor: Channel | None, scan: Scan
) -> Channel:
    """The bucket, where no column was named: the one channel that is not the trigger or the monitor."""
    channels = recording.without([channel for channel in (trigger, monitor) if channel]).channels
    if len(channels) > 1:
        raise several_channels(recording, channels, scan)
    if not channels:
        raise InputError(f"{recording.name} has no channel but the trigger.")
    return channels[0]
