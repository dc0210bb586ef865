"""A private X server. Import the fixture into a test module: `from support.xvfb import xvfb`."""

import os
import select
import shutil
import subprocess

import pytest

SIZE = 480, 640


# Tk keeps its connection for the life of a process, and ends the process if it finds that server gone.
@pytest.fixture(scope="session")
def xvfb():
    """The DISPLAY string of a 24-bit screen with SIZE = (rows, cols) pixels."""
    if not shutil.which("Xvfb"):
        pytest.skip("needs Xvfb")
    read, write = os.pipe()
    screen = f"{SIZE[1]}x{SIZE[0]}x24"
    command = ["Xvfb", "-displayfd", str(write), "-nolisten", "tcp", "-noreset", "-screen", "0", screen]
    with open(read) as pipe, subprocess.Popen(command, pass_fds=[write], stderr=subprocess.DEVNULL) as server:
        os.close(write)
        try:
            number = pipe.readline().strip() if select.select([pipe], [], [], 30)[0] else ""
            assert number, "Xvfb did not start"
            yield f":{number}"
        finally:
            server.terminate()
