"""A progress bar with the time remaining, as a Bluesky callback."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ...masks import InputError, Scan
from ...masks.scans.start import START_KEY, ScanStart, scan_start

LOG_SECONDS = 30
"""Seconds between lines in a log file. A choice that keeps an overnight log short."""
SPEED_SECONDS = 120
"""The time remaining comes from the pace over this long. A choice that spans many blocks and moves."""


def _whole_scan(about: ScanStart) -> int:
    """The exposures of the scan, of which a resumed run takes only those that are missing."""
    if not about["resumed"]:
        return about["count"]
    try:
        return len(Scan.from_dict(about["scan"]))
    except InputError:
        # A very large mask or stack is not in the document. What is missing is nearly always the end.
        return about["first"] + about["count"]


class ProgressBar:
    """Counts the exposures of a scan. Where the output is a log file, it writes a line now and then."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._bar: Progress | None = None
        self._index_key = ""
        self._reached = -1
        self._count = 0
        self._logged = 0.0

    def __call__(self, name: str, document: Mapping[str, Any]) -> None:
        if name == "start" and START_KEY in document:
            self._begin(scan_start(document))
        elif self._bar and name == "event" and self._index_key in document["data"]:
            self._advance(self._bar, np.asarray(document["data"][self._index_key]))
        elif name == "stop":
            self.close()

    def _begin(self, about: ScanStart) -> None:
        self._index_key = about["index"]
        self._reached = -1
        total = _whole_scan(about)
        self._count = total - about["count"]
        self._logged = time.monotonic()
        self._bar = Progress(
            TextColumn(f"{about['mode']} scan", markup=False),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("exposures,"),
            TimeRemainingColumn(),
            TextColumn("left"),
            console=self._console,
            refresh_per_second=2,
            speed_estimate_period=SPEED_SECONDS,
        )
        self._bar.add_task("", total=total, completed=self._count)
        self._bar.start()

    def _advance(self, bar: Progress, index: np.ndarray) -> None:
        # Indices only rise within a run, so one that does not is a retake.
        self._count += int(np.count_nonzero(index > self._reached))
        self._reached = max(self._reached, int(index.max()))
        bar.update(bar.task_ids[0], completed=self._count)
        if not self._console.is_terminal and time.monotonic() - self._logged > LOG_SECONDS:
            self._logged = time.monotonic()
            self._console.print(bar.get_renderable())
        if bar.finished:
            # The solve that ends a scan may show a bar of its own.
            self.close()

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._bar = None
