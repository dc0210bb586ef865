"""For faults.py: a scan in a forked process, which can be struck at any moment, and a reader of its file."""

import errno
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from huffghost.acquisition.recording.replay import Callback

FORK = multiprocessing.get_context("fork")
PATIENCE = 120
"""Seconds after which a process is taken to hang. A choice, far above what a busy machine needs."""

Work = Callable[[Callback], object]
"""Takes or resumes a scan, with a callback that gets each document after the file has."""


class Mark(NamedTuple):
    """How a run stood at its start document, or after an event."""

    exposures: int
    cpu_seconds: float
    file_size: int


@contextmanager
def forked(target: Callable[..., object], *arguments: Any) -> Iterator[BaseProcess]:
    """A copy of this process, which is spared the seconds that importing takes."""
    # An emulator's thread ends a moment after the emulator is closed.
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join(timeout=1)
    if threading.active_count() > 1:
        raise AssertionError(f"a fork is not safe beside other threads: {threading.enumerate()}")
    process = FORK.Process(target=target, args=arguments)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def _report(work: Work, path: Path, parent: Connection, moment: int | None) -> None:
    """Do the work and send a mark for each event. At mark number `moment`, wait for the parent."""
    marks = 0
    exposures = 0

    def send(name: str, document: Any) -> None:
        nonlocal marks, exposures
        index = document.get("data", {}).get("modulator_index")
        if index is not None:
            exposures += int(np.count_nonzero(np.asarray(index) >= 0))
        elif name != "start":
            return
        size = path.stat().st_size if path.exists() else 0
        parent.send(Mark(exposures, time.process_time(), size))
        if marks == moment:
            parent.recv()
        marks += 1

    try:
        work(send)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        sys.exit(errno.ENOSPC)


def _marks(child: Connection) -> Iterator[Mark]:
    while child.poll(PATIENCE):
        try:
            yield child.recv()
        except (EOFError, ConnectionResetError):
            return
    raise AssertionError("the scan hangs")


def run_victim(
    work: Work,
    path: Path,
    moment: int | None = None,
    delay: float = 0.0,
    strike: Callable[[BaseProcess], object] = BaseProcess.kill,
    ready: Callable[[], object] = lambda: None,
) -> tuple[int | None, list[Mark]]:
    """Strike a run `delay` seconds after its mark number `moment`. Returns its exit code and its marks.

    The run waits at that mark for `ready`, and is running freely again when it is struck.
    """
    child, parent = FORK.Pipe()
    marks = []
    with child, forked(_report, work, path, parent, moment) as process:
        parent.close()
        for number, mark in enumerate(_marks(child)):
            marks.append(mark)
            if number == moment:
                ready()
                child.send("go")
                time.sleep(delay)
                strike(process)
        process.join(PATIENCE)
        return process.exitcode, marks


def _hold(path: Path, parent: Connection) -> None:
    while not path.exists():
        time.sleep(0.002)
    with h5py.File(path, "r") as file:
        parent.send("holding")
        while True:
            np.asarray(file["entry/data/bucket"])
            time.sleep(0.02)


@contextmanager
def held_open(path: Path) -> Iterator[Callable[[], object]]:
    """Another program that keeps the file open with h5py's default lock. Yields a wait until it does."""
    child, parent = FORK.Pipe()
    with child, forked(_hold, path, parent) as reader:
        parent.close()
        yield lambda: child.poll(PATIENCE)
        if not reader.is_alive():
            raise AssertionError(f"the reader of {path} failed")
