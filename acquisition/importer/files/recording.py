"""What a file of readings holds, and choosing channels from it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....masks import InputError
from ....masks.errors import unknown
from .axes import Channel

SUGGESTED_NAMES = 40
"""A message lists this many columns at most. A choice."""


@dataclass(frozen=True)
class Recording:
    """What a file of readings holds."""

    name: str
    channels: list[Channel]
    axes: list[Channel] = field(default_factory=list)
    """The time and index columns."""
    interval: float | None = None
    """Seconds between samples, where the file tells."""
    array: np.ndarray | None = None
    """All the numbers in their own shape, unless the channels are separate variables."""
    skipped: tuple[str, ...] = ()
    """Sentences on what was not taken as numbers."""

    def channel(self, which: str | int) -> Channel:
        """A column by its name, or else a channel by its number from 1."""
        text = str(which).strip()
        columns = self.channels + self.axes
        # The exact spelling is tried first, then any case, then the name without its brackets.
        for fold in (str, str.casefold, _bare):
            found = [column for column in columns if fold(column.name) == fold(text)]
            if len(found) > 1:
                raise InputError(f"{self.name} has several columns called {text!r}. Give a number from 1.")
            if found:
                return found[0]
        if re.fullmatch(r"[0-9]{1,9}", text) and 1 <= int(text) <= len(self.channels):
            return self.channels[int(text) - 1]
        names = [channel.name for channel in self.channels[:SUGGESTED_NAMES]]
        error = unknown(f"channel of {self.name}:", text, names)
        raise InputError("\n".join([str(error), *self.skipped]))

    def select(self, columns: Sequence[str | int]) -> list[Channel]:
        """The channels that `--column` names: each a name, a number, a range such as 1-20, or "all"."""
        names = {column.name.casefold() for column in self.channels + self.axes}
        chosen = []
        for which in columns:
            text = str(which).strip().casefold()
            span = re.fullmatch(r"([0-9]{1,9}) ?[-\u2013] ?([0-9]{1,9})", text)
            if text in names or not (span or text == "all"):
                chosen.append(self.channel(which))
            elif span:
                chosen += self._span(int(span[1]), int(span[2]))
            else:
                chosen += self.channels
        return chosen

    def _span(self, first: int, last: int) -> list[Channel]:
        if not 1 <= first <= last <= len(self.channels):
            raise InputError(
                f"--column {first}-{last} does not fit {self.name}. "
                f"Give a rising range within its channels, 1-{len(self.channels)}."
            )
        return self.channels[first - 1 : last]

    def without(self, used: Sequence[Channel]) -> "Recording":
        """The recording less some columns that are not readings. They count as axes."""
        channels = [channel for channel in self.channels if not any(channel is each for each in used)]
        axes = self.axes + [channel for channel in self.channels if any(channel is each for each in used)]
        return replace(self, channels=channels, axes=axes)

    def with_every_column(self) -> "Recording":
        """A table without headings, with all its columns as channels: a motor can look like an index."""
        columns = self.axes + self.channels
        if any(column.name and not column.name.isdigit() for column in columns):
            return self
        channels = [column._replace(name=str(place)) for place, column in enumerate(columns, 1)]
        return replace(self, channels=channels, axes=[])


def _bare(name: str) -> str:
    """A heading such as "X (mm)" as "x"."""
    return re.split(r"[(\[（]", name)[0].strip().casefold() or name
