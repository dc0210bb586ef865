"""A progress bar with the time remaining, as a Bluesky callback."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

LOG_SECONDS = 30


class ProgressBar:
    """Counts the exposures of each run. Where the output is a log file, it writes a line now and then."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._bar: Progress | None = None
        self._key, self._reached, self._count, self._logged = "", -1, 0, 0.0

    def __call__(self, name: str, document: Mapping[str, Any]) -> None:
        if name == "start" and "huffghost" in document:
            about = document["huffghost"]
            self._key, self._reached, self._count, self._logged = about["index"], -1, 0, time.monotonic()
            self._bar = Progress(
                TextColumn(f"{about['mode']} scan", markup=False),
                BarColumn(),
                MofNCompleteColumn(),
                TextColumn("exposures,"),
                TimeRemainingColumn(),
                TextColumn("left"),
                console=self._console,
                refresh_per_second=2,
                speed_estimate_period=120,
            )
            self._bar.add_task("", total=about["count"])
            self._bar.start()
        elif self._bar and name == "event" and self._key in document["data"]:
            # Indices only rise within a run, so one that does not is a retake.
            index = np.asarray(document["data"][self._key])
            self._count += int(np.count_nonzero(index > self._reached))
            self._reached = max(self._reached, int(index.max()))
            self._bar.update(self._bar.task_ids[0], completed=self._count)
            if not self._console.is_terminal and time.monotonic() - self._logged > LOG_SECONDS:
                self._logged = time.monotonic()
                self._console.print(self._bar.get_renderable())
        elif name == "stop":
            self.close()

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._bar = None
