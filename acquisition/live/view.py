"""Seeing a scan while it runs, in a window or in a notebook. Nothing here loads instrument code."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...masks import InputError
from ...masks.errors import log
from ..images.stored import open_scan
from .outputs import Cell, Viewer, open_viewer

# The longest waits, in seconds. They are choices, which keep a stuck view from holding a script for ever.
FILE_WAIT = 10.0
OPENING_WAIT = 10.0
LAST_PICTURE_WAIT = 120.0
_POLL_SECONDS = 0.1


class LiveView:
    """A Bluesky callback that shows the scan which a `ScanWriter` is writing to `path`.

    In a notebook it updates one output. Elsewhere it opens a window, which stays until it is closed, even
    after Python has ended. Nothing that happens to the view stops the scan.

        run_experiment("experiment.toml", "scan.h5", callbacks=[LiveView("scan.h5")])
    """

    def __init__(self, path: Path | str) -> None:
        self._path = Path(path).absolute()
        self._viewer: Viewer | None = None
        self._ours = False

    def __call__(self, name: str, document: Mapping[str, Any]) -> None:
        if name == "start":
            self._ours = "huffghost" in document
        elif self._ours and self._viewer is None and name in ("event", "event_page"):
            # The writer makes the file once it has the primary stream's descriptor.
            if self._path.exists():
                self._viewer = open_viewer(self._path, self._complain)
        elif self._ours and name == "stop":
            if self._viewer is None and document["exit_status"] == "success":
                self._complain(f"no scan was written to {self._path}. Give it the ScanWriter's path.")
            elif document["exit_status"] == "abort":
                # Ctrl-C must not wait for a picture.
                return
            elif isinstance(self._viewer, Cell):
                # A notebook that is run from a script keeps only what was shown before its last cell ended.
                self.wait()
            elif self._viewer:
                self._viewer.wait(0, OPENING_WAIT)

    def _complain(self, reason: str) -> None:
        log.warning("The scan goes on without a live view: %s", reason)

    def wait(self) -> None:
        """After a scan, return once its last picture is up, so that the file can be moved or removed."""
        if self._viewer is None or not self._path.exists():
            return
        stored = open_scan(self._path)
        if stored.runs[-1].stop:
            self._viewer.wait(len(stored.runs), LAST_PICTURE_WAIT)


def watch(path: Path | str) -> None:
    """Show the scan file `path` as another process writes it: in a notebook's cell, or else in a window.

    It returns when the scan ends, when the window is closed, or after a minute without a reading. The last
    picture stays up. A file that does not exist yet is given 10 seconds to appear.

        watch("scan.h5")
    """
    path = Path(path)
    end = time.monotonic() + FILE_WAIT
    if not path.exists():
        log.warning("%s does not exist yet. Waiting up to %g s for it.", path, FILE_WAIT)
    while not path.exists():
        if time.monotonic() > end:
            raise InputError(f"{path} did not appear. Check its name, or start the scan first.")
        time.sleep(_POLL_SECONDS)
    stored = open_scan(path)
    failures: list[str] = []
    viewer = open_viewer(stored.path, failures.append)
    try:
        viewer.wait(len(stored.runs))
    except KeyboardInterrupt:
        viewer.close()
        raise
    if failures:
        raise InputError(f"{path} cannot be shown: {failures[0]}")
