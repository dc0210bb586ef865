"""Sending a recorded scan through callbacks again."""

import math
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ...masks import InputError
from ..images.stored import StoredScan, open_scan
from ..storage.raw import check_new
from ..storage.reader import plate_arrays
from .writer import ScanWriter

Callback = Callable[[str, Any], object]
ATTACHMENTS = ("experiment/text", "bench/object", "bench/detail", "bench/volume", "calibration/text")


def _attachments(stored: StoredScan) -> dict[str, Any]:
    found = {name: stored.attachment(name) for name in ATTACHMENTS}
    found |= {f"plate/{name}": array for name, array in plate_arrays(stored).items()}
    return {name: value for name, value in found.items() if value is not None}


def replay(
    path: Path | str,
    callbacks: Iterable[Callback] = (),
    *,
    speed: float | None = None,
    out: Path | str | None = None,
) -> None:
    """Send each document of the scan file `path` to each callback.

    With `speed`, events come at that multiple of the recorded pace; otherwise at once. The wait between one
    run and the next is left out. `out` is a new scan file to write the replayed runs to.

        replay("scan.h5", [print], speed=10)
    """
    if speed is not None and not 0 < speed < math.inf:
        raise InputError(f"speed must be a number above 0, not {speed}.")
    stored = open_scan(path)
    callbacks = list(callbacks)
    with ExitStack() as stack:
        if out is not None:
            check_new(Path(out))
            writer = ScanWriter(out, scan=stored.scan, attachments=_attachments(stored))
            stack.callback(writer.close)
            callbacks.insert(0, writer)
        run_began = 0.0
        replay_began = 0.0
        for name, document in stored.documents():
            if name == "start":
                run_began = document["time"]
                replay_began = time.monotonic()
            elif speed and name == "event":
                due = replay_began + (document["time"] - run_began) / speed
                time.sleep(max(0.0, due - time.monotonic()))
            for callback in callbacks:
                callback(name, document)
