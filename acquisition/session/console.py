"""The ways in which the system asks a process to end. Nothing here loads instrument code."""

import _thread
import ctypes
import functools
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
"""The signals, besides Ctrl-C, after which the light must go off."""
CTRL_CLOSE_EVENT = 2
CLOSING_SECONDS = 5.0
"""What Windows allows a process whose console has been closed, by default (SPI_GETHUNGAPPTIMEOUT)."""

Handler = Callable[[int, object], None]
_handlers: list[Handler] = []


def _console_event(event: int) -> bool:
    """Windows calls this on a new thread. If the console is closing, it ends the process on our return."""
    if event != CTRL_CLOSE_EVENT or not _handlers:
        return False
    _thread.interrupt_main(signal.SIGTERM)
    time.sleep(CLOSING_SECONDS)
    return True


@functools.cache
def _console_callback() -> object:
    """Register with Windows, once. The cache keeps the callback alive."""
    if sys.platform != "win32":
        return None
    callback = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(_console_event)
    ctypes.windll.kernel32.SetConsoleCtrlHandler(callback, True)
    return callback


@contextmanager
def handling(numbers: Iterable[int], handler: Handler) -> Iterator[None]:
    """Send these signals to `handler`. The closing of a Windows console arrives as SIGTERM."""
    # Python lets only the main thread set a handler.
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {}
    for number in numbers:
        # A signal that is ignored, as nohup ignores SIGHUP, stays ignored.
        if signal.getsignal(number) is not signal.SIG_IGN:
            before[number] = signal.signal(number, handler)
    _console_callback()
    _handlers.append(handler)
    try:
        yield
    finally:
        _handlers.pop()
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def ending_as_ctrl_c() -> Iterator[None]:
    """Raise KeyboardInterrupt when the process is asked to end, so that unwinding leaves the light off."""
    raised_at = -CLOSING_SECONDS

    def interrupt(number: int, frame: object) -> None:
        nonlocal raised_at
        # A closing terminal and its shell each send a signal. The second must not cut the clean-up short.
        if time.monotonic() - raised_at >= CLOSING_SECONDS:
            raised_at = time.monotonic()
            raise KeyboardInterrupt

    with handling(ENDINGS, interrupt):
        yield
