"""The live window, as a program: `python -m huffghost.acquisition.live.window SCAN.h5`.

It writes lines for whoever started it: 0 once it is open, then `Snapshot.settled` as each is shown. Any
other line says why it has failed.
"""

import hashlib
import os
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .figure_window import FigureWindow, open_tk

POLL_MS = 100
NICENESS = 10
"""The default of `nice`, so that the scan comes first on a busy machine."""


def _tell(line: object) -> None:
    # The window outlives the scan, and with it the other end of the pipe.
    with suppress(OSError):
        text = " ".join(str(line).split()) + "\n"
        os.write(1, text.encode(errors="replace"))


@contextmanager
def newest_window(path: Path, uid: str) -> Iterator[Callable[[], bool]]:
    """Close this screen's earlier windows on a scan. Gives a test of whether this one is still the newest.

    Each window keeps an empty temporary file, and closes when a later one has removed it. That needs no
    lock and no signal, so it works on any system, and whatever became of the process that opened the window.
    """
    identity = repr((os.path.normcase(path.resolve()), uid, os.environ.get("DISPLAY")))
    prefix = f"huffghost-window-{hashlib.sha256(identity.encode()).hexdigest()[:16]}-"
    for earlier in Path(tempfile.gettempdir()).glob(f"{prefix}*"):
        # Another user's file cannot be removed, and their window stays.
        with suppress(OSError):
            earlier.unlink()
    descriptor, token = tempfile.mkstemp(prefix=prefix)
    os.close(descriptor)
    try:
        yield Path(token).exists
    finally:
        with suppress(OSError):
            os.unlink(token)


def _show(path: Path) -> None:
    from ..images.stored import open_scan
    from .picture import Picture
    from .snapshots import Snapshot, follow

    stored = open_scan(path)
    picture = Picture(stored)
    window = FigureWindow(picture.figure, path.name)
    # Tk may be used only from its own thread, so the reader just leaves its newest snapshot or failure here.
    latest: deque[Snapshot | Exception] = deque(maxlen=1)
    settled = 0
    # The first drawing pays for the fonts, and earns no rest. Nor does what the user does with the toolbar.
    is_first = True
    drawing_seconds = 0.0

    def read() -> None:
        try:
            for snapshot in follow(path, lambda: time.thread_time() + drawing_seconds):
                latest.append(snapshot)
        except Exception as error:
            # A replay's temporary file is removed while its last picture stays up.
            if path.exists():
                latest.append(error)

    def poll() -> None:
        nonlocal settled, is_first, drawing_seconds
        if not is_newest():
            window.close()
        if not latest:
            return
        snapshot = latest.pop()
        if isinstance(snapshot, Exception):
            raise snapshot
        began = time.thread_time()
        picture.show(snapshot)
        window.refresh()
        if not is_first:
            drawing_seconds += time.thread_time() - began
        is_first = False
        if snapshot.settled != settled:
            settled = snapshot.settled
            _tell(settled)

    with newest_window(path, stored.runs[0].start["uid"]) as is_newest:
        threading.Thread(target=read, daemon=True).start()
        window.run(poll, POLL_MS)


def main(path: Path) -> None:
    try:
        # The scan is told at once whether there can be a window. Loading Matplotlib takes a second.
        open_tk().destroy()
        _tell(0)
        if sys.platform != "win32":
            os.nice(NICENESS)
        _show(path)
    except Exception as error:
        _tell(str(error) or type(error).__name__)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
    # A solve may be under way on the other thread, and nothing is left to save.
    os._exit(0)
