"""The pipe to the window's process. A message is a line of JSON, followed by any pixels as raw bytes."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent import futures
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...masks import InstrumentError
from ...masks.errors import require

# Both in seconds, and both choices.
POLL = 0.02
"""The longest that a wait for the window goes without looking for an interrupt."""
EXIT_TIME = 2
"""Allowed for the window to close before it is killed. It is longer than the window's own `EXIT_TIME`."""
AHEAD = 12
"""Frames that wait in the window while it plays. A choice: the scan's process may then stall for 0.2 s."""


class Frame(NamedTuple):
    """uint8 `pixels` on black, each drawn as a square of side `zoom`, with the top left one at `origin`.

    Their shape is (rows, cols) for grey, or (rows, cols, 4) for red, green, blue and opacity.
    """

    origin: tuple[int, int]
    pixels: np.ndarray
    zoom: int = 1


BLACK = Frame((0, 0), np.zeros((1, 1), np.uint8))


def _line(header: dict[str, Any]) -> bytes:
    return json.dumps(header).encode() + b"\n"


class WindowLink:
    """Starts the window, and holds one conversation at a time with it.

    GLFW needs a main thread, and the window must answer the desktop while the scan is busy.
    """

    def __init__(self) -> None:
        self._stack = ExitStack()

    def open(self, request: dict[str, Any], wait: Callable[[float], None], timeout: float) -> dict[str, Any]:
        """Open the window, and return the screen's name, size, rate, seconds a swap, and notices."""
        for module in ("glfw", "OpenGL"):
            if find_spec(module) is None:
                require(module, "display")
        self._wait = wait
        self._timeout = timeout
        self._errors = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        # An interrupted exchange runs to its end on this thread, which keeps the pipe in step.
        self._thread = futures.ThreadPoolExecutor(1, "window")
        self.process = subprocess.Popen(
            # -P keeps the script's folder off the import path.
            [sys.executable, "-P", str(Path(__file__).with_name("window.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            # Ctrl-C must not take the window away and leave the bright desktop on the object.
            start_new_session=True,
        )
        self._stack.callback(self._end)
        self._thread.submit(self._write, _line(request))
        return self._answer()

    def show(self, origin: tuple[int, int], pixels: np.ndarray, hold: float) -> None:
        """Show uint8 `pixels` at `origin` on black, and return `hold` seconds after the swap."""
        self.play([Frame(origin, pixels)])
        self._wait(hold)

    def play(self, frames: Iterable[Frame]) -> None:
        """Give each frame a swap of its own, and return after the last."""
        unanswered = 0
        try:
            for origin, pixels, zoom in frames:
                header = _line({"origin": origin, "shape": pixels.shape, "zoom": zoom})
                # OpenGL counts rows from the bottom.
                self._thread.submit(self._write, header, pixels[::-1].tobytes())
                unanswered += 1
                self._wait(0)
                if unanswered > AHEAD:
                    unanswered -= 1
                    self._answer()
            while unanswered:
                unanswered -= 1
                self._answer()
        finally:
            for _ in range(unanswered):
                self._thread.submit(self._read)

    def close(self) -> None:
        self._stack.close()

    def _write(self, *parts: bytes) -> None:
        assert self.process.stdin
        # If the window has gone, the empty reply says so.
        with suppress(OSError):
            self.process.stdin.writelines(parts)
            self.process.stdin.flush()

    def _read(self) -> bytes:
        assert self.process.stdout
        return self.process.stdout.readline()

    def _answer(self) -> dict[str, Any]:
        """The reply to the oldest message that has had none."""
        answer = self._thread.submit(self._read)
        deadline = time.monotonic() + self._timeout
        while not futures.wait([answer], POLL).done:
            self._wait(0)
            if time.monotonic() > deadline:
                self.process.kill()
                raise InstrumentError(f"the window did not answer in {self._timeout:g} s, and was closed.")
        line = answer.result()
        if not line.endswith(b"\n"):
            raise InstrumentError(f"the window has gone. {self._last_error_line()}".strip())
        reply = json.loads(line)
        if "error" in reply:
            raise InstrumentError(reply["error"])
        return reply

    def _last_error_line(self) -> str:
        self._errors.seek(0)
        printed = self._errors.read().decode(errors="replace")
        return printed.strip().split("\n")[-1]

    def _end(self) -> None:
        assert self.process.stdin and self.process.stdout
        # The end of its input tells the window to close.
        self._thread.submit(self.process.stdin.close)
        try:
            self.process.wait(EXIT_TIME)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self._thread.shutdown()
        self.process.stdout.close()
