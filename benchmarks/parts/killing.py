"""An emulated scan whose process is killed part way."""

import subprocess
import sys
from pathlib import Path

from huffghost.acquisition import StoredScan, open_scan

SCRIPT = """
import os, signal, sys
from huffghost.acquisition import run_experiment
def kill(name, document):
    if document.get("seq_num") == int(sys.argv[3]):
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
run_experiment(sys.argv[1], sys.argv[2], emulate=True, callbacks=[kill])
"""


def killed(file: Path, out: Path, blocks: int) -> StoredScan:
    """The scan of the experiment `file`, as it is left by a kill after so many blocks."""
    subprocess.run([sys.executable, "-c", SCRIPT, file, out, str(blocks)], check=False)
    return open_scan(out)
