"""Waits that Ctrl-C can end.

Python handles a signal only while its main thread runs. On Windows, Ctrl-C does not wake a thread that waits
for a lock, an event or a future. So the main thread waits in short turns.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")

TURN = 0.05
"""The longest single wait, in seconds, and so how late Ctrl-C is noticed. A choice."""


def wait_for(event: threading.Event) -> None:
    while not event.wait(TURN):
        pass


def result_of(future: Future[T]) -> T:
    done = threading.Event()
    future.add_done_callback(lambda _: done.set())
    wait_for(done)
    return future.result()


def interruptible(call: Callable[[], T]) -> T:
    """The result of a library's blocking call. Ctrl-C leaves the call to end by itself."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return result_of(future)
