"""A GRBL stage that sweeps, beside one that steps: the share of time that is exposure, and the image's error.

    python benchmarks/stage_fly.py

The driver runs against its emulator, whose own clock gives the durations, with the move from home included.
The object is a photograph with four pixels to a cell, and errors are rms against its mean in each cell.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from parts.samples import portrait, rms
from PIL import Image

from huffghost.acquisition import describe_scan, estimate, run_experiment
from huffghost.analysis.plates.plate import Plate
from huffghost.analysis.plates.solve import reconstruct_plate
from huffghost.masks.errors import held_notices

SIDE = 64
PIXELS = 4
EXPOSURE = 0.02
EXPERIMENT = f"""
[scan]
field = [{SIDE}, {SIDE}]
mask = "design:31,bits=1"
exposure = {EXPOSURE}
mode = "MODE"

[modulator]
driver = "grbl"
port = "COM3"
bits = 1
pitch = 0.1
tiles = [[-20.0, -10.0], [-10.0, -10.0]]
backlash = 0

[detector]
driver = "sim"

[bench]
object = "OBJECT.npy"
"""
LEAST_SHARE = 0.5
ESTIMATE_WITHIN = 0.1
MOST_ERROR = 0.012


def photograph() -> np.ndarray:
    image = portrait()
    square = image.crop((0, 0, image.width, image.width))
    return np.asarray(square.resize((SIDE * PIXELS,) * 2, Image.Resampling.BOX)) / 255


def main() -> bool:
    fine = photograph()
    truth = fine.reshape(SIDE, PIXELS, SIDE, PIXELS).mean(axis=(1, 3))

    def error(image: np.ndarray) -> float:
        return rms(image.reshape(truth.shape) - truth)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # A stage that steps rests on whole cells, so their means are all that it sees.
        np.save(folder / "step.npy", truth)
        np.save(folder / "fly.npy", fine)
        print("mode  emulator   estimate  exposure  error")
        for mode in ("step", "fly"):
            file = folder / f"{mode}.toml"
            file.write_text(EXPERIMENT.replace("MODE", mode).replace("OBJECT", mode))
            stored = run_experiment(file, folder / f"{mode}.h5", emulate=True)
            clocked = describe_scan(stored.path)["duration"]
            predicted = estimate(file)["duration"]
            share = len(stored.scan) * EXPOSURE / clocked
            print(f"{mode:4}  {clocked:6.0f} s  {predicted:7.0f} s  {share:8.1%}  {error(stored.image):.4f}")
        with held_notices():
            plate = Plate(positions=stored.positions[...])
            sharp = reconstruct_plate(stored.scan, stored.readings[...], plate, check=False)
            print(f"With the read-backs, but the blur ignored: {error(sharp.image):.4f}")
            print(f"With both ignored: {error(stored.reconstruct(nominal=True).image):.4f}")
        is_foreseen = abs(predicted / clocked - 1) <= ESTIMATE_WITHIN
        return share >= LEAST_SHARE and is_foreseen and error(stored.image) < MOST_ERROR


if __name__ == "__main__":
    sys.exit(not main())
