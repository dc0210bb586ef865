"""400 channels of 109 random patterns on 33x33 cells by `tv`, now and at the first release, from git.

python benchmarks/channels.py [CHANNELS]
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

RELEASE = "58d022d"


def measure(channels: int) -> None:
    """Print the processor time and the rms error of whichever huffghost is imported."""
    from huffghost.analysis import reconstruct
    from huffghost.masks import Scan

    scan = Scan((33, 33), patterns="random:109,seed=1")
    y, x = np.mgrid[:33, :33]
    shapes = np.stack([np.hypot(y - 12, x - 11) < 7, (abs(y - 23) < 5) & (abs(x - 21) < 8), x >= 0], axis=-1)
    band = np.linspace(0, 1, channels)
    spectra = [np.exp(-(((band - 0.3) / 0.2) ** 2)), np.exp(-(((band - 0.7) / 0.2) ** 2)), 0.1 + 0 * band]
    cube = shapes @ np.array(spectra)
    light = scan.patterns(range(len(scan))).frames() / scan.encoding.top
    readings = np.random.default_rng(0).normal(np.tensordot(light, cube), 0.05)
    began = time.process_time()
    image = reconstruct(scan, readings.reshape(*scan.shape, channels), "tv").image
    print(time.process_time() - began, np.sqrt(np.mean((image - cube) ** 2)))


def measured(channels: str, path: str) -> list[float]:
    settings = os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, channels, "--measure"]
    return [float(word) for word in subprocess.check_output(command, env=settings, text=True).split()]


def main() -> None:
    channels = sys.argv[1] if len(sys.argv) > 1 else "400"
    if "--measure" in sys.argv:
        measure(int(channels))
        return
    command = ["git", "archive", "--prefix=huffghost/", RELEASE]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        before, error_before = measured(channels, folder)
    now, error_now = measured(channels, os.environ.get("PYTHONPATH", ""))
    print(f"{RELEASE}: {before:.1f} s, rms error {error_before:.3g}")
    print(f"now: {now:.1f} s, rms error {error_now:.3g}; {before / now:.1f} times as fast")


if __name__ == "__main__":
    main()
