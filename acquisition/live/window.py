"""The live window, as a program: `python -m huffghost.acquisition.live.window SCAN.h5`.

It writes lines for whoever started it: 0 once it is open, then `Snapshot.settled` as each is shown. Any
other line says why it has failed.
"""

import os
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

POLL_MS = 50
NICENESS = 10
"""The default of `nice`, so that the scan comes first on a busy machine."""


def _tell(line: object) -> None:
    # The window outlives the scan, and with it the other end of the pipe.
    with suppress(OSError):
        text = " ".join(str(line).split()) + "\n"
        os.write(1, text.encode(errors="replace"))


def _show(root: Any, path: Path) -> None:
    import tkinter

    from .picture import SIZE, SMALLEST, draw
    from .snapshots import Snapshot, follow

    root.title(f"{path.name} - huffghost")
    width = min(SIZE[0], root.winfo_screenwidth())
    height = min(SIZE[1], root.winfo_screenheight())
    root.geometry(f"{width}x{height}")
    root.minsize(*SMALLEST)
    photo = tkinter.PhotoImage()
    label = tkinter.Label(root, image=photo, background="white", borderwidth=0, padx=0, pady=0)
    label.pack(fill="both", expand=True)
    for key in ("q", "<Escape>"):
        root.bind(key, lambda event: root.destroy())
    root.deiconify()
    # Tk may be used only from its own thread, so the reader just leaves its newest snapshot here.
    latest: deque[Snapshot] = deque(maxlen=1)

    def read() -> None:
        try:
            for snapshot in follow(path, time.process_time):
                latest.append(snapshot)
        except Exception as error:
            # A replay's temporary file is removed while its last picture stays up.
            if path.exists():
                _tell(error)

    def refresh(drawn: object, settled: int) -> None:
        size = label.winfo_width(), label.winfo_height()
        if latest and drawn != (latest[0], size):
            snapshot = latest[0]
            drawn = (snapshot, size)
            page = draw(snapshot, size)
            ppm_header = b"P6 %d %d 255 " % page.size
            photo.configure(data=ppm_header + page.tobytes(), format="ppm")
            root.update_idletasks()
            if snapshot.settled != settled:
                settled = snapshot.settled
                _tell(settled)
        root.after(POLL_MS, refresh, drawn, settled)

    def failed(kind: object, error: BaseException, traceback: object) -> None:
        _tell(error)
        root.destroy()

    root.report_callback_exception = failed
    if sys.platform != "win32":
        os.nice(NICENESS)
    threading.Thread(target=read, daemon=True).start()
    root.after(POLL_MS, refresh, None, 0)
    root.mainloop()


def _tk_hint() -> str:
    if sys.platform == "win32":
        return 'Run the Python installer again, choose Modify, and tick "tcl/tk and IDLE".'
    if sys.platform == "darwin":
        return "Install it, as with: brew install python-tk"
    return "Install it, as with: apt install python3-tk"


def main(path: Path) -> None:
    try:
        import tkinter
    except ImportError as error:
        _tell(f"this Python has no Tk ({error}). {_tk_hint()}")
        return
    try:
        root = tkinter.Tk(className="huffghost")
    except tkinter.TclError as error:
        _tell(f"there is no display ({error}). Use a desktop session, ssh -X or a notebook.")
        return
    root.withdraw()
    _tell(0)
    _show(root, path)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
    # A solve may be under way on the other thread, and nothing is left to save.
    os._exit(0)
