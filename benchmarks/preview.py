"""Whether a 32x32 preview keeps up with a simulated 22 kHz DMD in real time.

The baseline is the time for which the frame's patterns are on the mirrors. `--window` needs a display.

python benchmarks/preview.py
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from huffghost.acquisition import preview

EXPOSURE = 1 / 22_000
EXPOSURES = 2 * 32 * 32
EXPERIMENT = """
[scan]
field = [{size}, {size}]
mask = "golay:16"
exposure = {exposure}
[modulator]
{modulator}
[detector]
driver = "sim"
[bench]
object = "object.npy"
read_noise = 0.01
real_time = true
"""
SIM = 'driver = "sim"\nbits = 1'
CASES = {
    "the whole field": (32, SIM, {}),
    "a region of 512x512": (512, SIM, {"region": "40:72,300:332"}),
    "512x512 in bins of 16": (512, SIM, {"bin": 16}),
    "an ALP-4's limits": (32, 'driver = "alp4"\ncell = 8', {"dry_run": True}),
}


def frame_times(path: Path, frames: int, **options: object) -> np.ndarray:
    """Wall-clock seconds to each frame from the one before, or from the start."""
    times = [time.perf_counter()]
    preview(path, frames=frames, on_frame=lambda frame: times.append(time.perf_counter()), **options)
    return np.diff(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=30)
    parser.add_argument("--window", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "experiment.toml")
        for name, (size, modulator, keys) in CASES.items():
            np.save(Path(folder, "object.npy"), np.random.default_rng(0).random((size, size)))
            path.write_text(EXPERIMENT.format(size=size, exposure=EXPOSURE, modulator=modulator))
            first, *rest = frame_times(path, options.frames, window=options.window, **keys)
            mean = statistics.mean(rest)
            print(
                f"{name}: {1 / mean:.1f} frames/s, {mean / (EXPOSURES * EXPOSURE):.2f} times the patterns' "
                f"own time. The first frame took {first:.1f} s.",
                flush=True,
            )


if __name__ == "__main__":
    main()
