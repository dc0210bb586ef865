"""The two places in which a scan is shown: a window in a process of its own, and a notebook's cell."""

import base64
import io
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

from ...masks.errors import log

# The window must leave the processor to the scan. The last two flags exist only on Windows.
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "OMP", "MKL")}
_LOW_PRIORITY = getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0)
_NO_CONSOLE = getattr(subprocess, "CREATE_NO_WINDOW", 0)
_POLL_SECONDS = 0.02


class Viewer:
    """Shows a file in the background. `complain` is told why, if it cannot."""

    def __init__(self, path: Path, complain: Callable[[str], object]) -> None:
        self._path = path
        self._complain = complain
        # The number of runs whose end has been shown, or -1 until it has opened.
        self._settled = -1
        self._closed = False
        self._thread = threading.Thread(target=self._guarded, name="live view", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        raise NotImplementedError

    def _guarded(self) -> None:
        try:
            self._run()
        except Exception as error:
            self._complain(str(error))

    def wait(self, runs: int, timeout: float = math.inf) -> None:
        """Return once it is open and shows the end of this many runs, or once it has gone."""
        end = time.monotonic() + timeout
        while self._settled < runs and self._thread.is_alive():
            if time.monotonic() > end:
                log.warning("The live view has not caught up after %g s, and is left behind.", timeout)
                return
            self._thread.join(_POLL_SECONDS)

    def close(self) -> None:
        self._closed = True


class Window(Viewer):
    process: subprocess.Popen[bytes] | None = None

    def _run(self) -> None:
        with subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.window", str(self._path)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            # A window that held the scan's own output open would keep a calling script waiting.
            stderr=subprocess.DEVNULL,
            env=os.environ | _ONE_THREAD,
            # Ctrl-C is meant for the scan, and should leave the window up.
            start_new_session=True,
            creationflags=_LOW_PRIORITY | _NO_CONSOLE,
        ) as self.process:
            if self._closed:
                self.process.terminate()
            # The window writes a number for each step, and words only when it has failed.
            for line in self.process.stdout or ():
                if not line.strip().isdigit():
                    self.process.terminate()
                    raise RuntimeError(line.decode(errors="replace").strip())
                self._settled = int(line)
        if self._settled < 0 and not self._closed:
            raise RuntimeError(f"its process ended with code {self.process.returncode} before it opened.")

    def close(self) -> None:
        super().close()
        if self.process:
            self.process.terminate()


class Cell(Viewer):
    def __init__(self, path: Path, complain: Callable[[str], object]) -> None:
        self._output = sys.modules["IPython.display"].display(
            {"text/plain": f"Reading {path.name}"}, raw=True, display_id=True
        )
        super().__init__(path, complain)

    def _run(self) -> None:
        from ..images.stored import open_scan
        from .picture import Picture
        from .snapshots import follow

        picture = Picture(open_scan(self._path))
        for snapshot in follow(self._path):
            if self._closed:
                return
            png = io.BytesIO()
            picture.show(snapshot)
            picture.figure.savefig(png, format="png", dpi="figure", pil_kwargs={"compress_level": 1})
            encoded = base64.b64encode(png.getvalue()).decode()
            self._output.update({"image/png": encoded, "text/plain": snapshot.title}, raw=True)
            self._settled = snapshot.settled


def open_viewer(path: Path, complain: Callable[[str], object]) -> Viewer:
    """A cell if this process is a notebook's kernel, and otherwise a window."""
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return Cell(path, complain)
    return Window(path, complain)
