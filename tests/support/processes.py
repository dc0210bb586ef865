"""Scripts in processes of their own, which a test may signal or kill.

Importing huffghost takes seconds. Where the system can fork, one server does it, and each script is its copy.
"""

import multiprocessing
import os
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

PRELOADED = ["huffghost.acquisition.cli", "huffghost.acquisition.session.resume"]
PATIENCE = 300
"""Seconds after which a script is taken to hang. A choice, far above what a busy machine needs."""
COMMAND = "import sys; from huffghost.acquisition.cli import main; main(sys.argv[1:])"
"""The script that is the huffghost command."""


def _run(source, arguments, folder, outputs):
    os.chdir(folder)
    for stream, path in zip((sys.stdout, sys.stderr), outputs, strict=True):
        with open(path, "ab") as file:
            os.dup2(file.fileno(), stream.fileno())
    sys.argv = ["script", *arguments]
    exec(source, {"__name__": "__main__"})


def _context():
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    return context


class Script:
    """A running script, and what it has printed so far."""

    def __init__(self, process, outputs):
        self.process = process
        self._outputs = outputs

    @property
    def out(self):
        return self._outputs[0].read_text("utf-8", "replace")

    @property
    def err(self):
        return self._outputs[1].read_text("utf-8", "replace")

    def wait_until(self, condition):
        end = time.monotonic() + PATIENCE
        while not condition():
            assert self.process.is_alive(), self.err
            assert time.monotonic() < end, "the script hangs"
            time.sleep(0.05)

    def exit_code(self, patience=PATIENCE):
        """Wait for the end. The code is minus the signal's number if one ended it, and None if it hangs."""
        self.process.join(patience)
        return self.process.exitcode


@contextmanager
def running(source, *arguments, folder="."):
    """Start Python source with these `sys.argv[1:]`, and kill it afterwards if it is still going."""
    with tempfile.TemporaryDirectory() as own:
        outputs = [Path(own, "out"), Path(own, "err")]
        for path in outputs:
            path.touch()
        given = (source, list(map(str, arguments)), os.path.abspath(folder), outputs)
        process = _context().Process(target=_run, args=given)
        # Importing ophyd otherwise starts EPICS threads, which a fork would not survive.
        with mock.patch.dict(os.environ, OPHYD_CONTROL_LAYER="dummy"):
            process.start()
        try:
            yield Script(process, outputs)
        finally:
            process.kill()
            process.join()
