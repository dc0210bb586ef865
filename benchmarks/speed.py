"""Speed, each figure as a ratio to a baseline in the same run.

python benchmarks/speed.py [scans] [solves] [images] [start]
"""

import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from bluesky.plans import list_scan
from ophyd import Signal, SoftPositioner
from scipy.signal import fftconvolve

from huffghost.acquisition import ScanWriter
from huffghost.analysis import demodulate, reconstruct
from huffghost.analysis.models.table import scan_model
from huffghost.devices import Bench, SimBucket, SimModulator
from huffghost.masks import Scan, make_mask
from huffghost.plans import fly_scan, step_scan

RANDOM = np.random.default_rng(0)
SOLVES = (
    ("fibonacci:11", 2048),
    ("alphabet:0:0:0:1:3:6:20:36", 2048),
    ("design:63,bits=8", 1024),
    ("design:63,bits=1", 1024),
)
"""A mask and the side of its field. The first and the last are separable."""


def fastest(*tasks: Callable[[], object], rounds: int = 5) -> list[float]:
    """The best time of each task. They take turns, so that a busy spell slows them all."""
    times = []
    for task in tasks * rounds:
        began = time.perf_counter()
        task()
        times.append(time.perf_counter() - began)
    return np.reshape(times, (rounds, -1)).min(axis=0).tolist()


def scans() -> None:
    engine = RunEngine(context_managers=[])
    numbers = itertools.count()
    stepped = Scan((16, 16), "fibonacci:11")
    flown = Scan((256, 256), "fibonacci:11")
    dmd = Scan((256, 256), "fibonacci:11", exposure=1 / 22_000)
    # These are the least that ophyd offers: the simulated motor and detector in ophyd.sim are slower.
    motor = SoftPositioner(name="motor", init_pos=0)
    detector = Signal(name="detector")
    motor.read = lambda: {"motor": {"value": motor.position, "timestamp": time.time()}}
    motor.describe = lambda: {"motor": {"source": "", "dtype": "number", "shape": []}}
    with tempfile.TemporaryDirectory() as folder:

        def take(plan: Callable[..., object], scan: Scan) -> None:
            bench = Bench(RANDOM.random(scan.field))
            engine(
                plan(scan, SimModulator(bench), SimBucket(bench)),
                ScanWriter(Path(folder, f"{next(numbers)}.h5")),
            )

        baseline, *ours = fastest(
            lambda: engine(list_scan([detector], motor, list(range(len(stepped))))),
            lambda: take(step_scan, stepped),
            lambda: take(fly_scan, flown),
            lambda: take(fly_scan, dmd),
            rounds=3,
        )
    rate = len(stepped) / baseline
    print(f"list_scan on do-nothing devices: {rate:,.0f} steps/s")
    names = ("step scan", "fly scan, 1 ms exposures", "fly scan, 22 kHz")
    for name, scan, seconds in zip(names, (stepped, flown, dmd), ours, strict=True):
        print(f"{name}: {len(scan) / seconds / rate:.3g}x ({len(scan) / seconds:,.0f} exposures/s)")


def solves() -> None:
    for spec, side in SOLVES:
        image = RANDOM.random((side, side))
        mask = make_mask(spec).astype(float)
        for noise in (0, 1e-3):
            signal = fftconvolve(image, mask[::-1, ::-1])
            signal += noise * signal.std() * RANDOM.standard_normal(signal.shape)
            baseline, ours = fastest(
                partial(fftconvolve, signal, mask, "valid"), partial(demodulate, signal, mask), rounds=9
            )
            ratio = f"{baseline / ours:.2f}x fftconvolve ({ours:.3f} s)"
            print(f"exact solve, {spec}, {side}x{side}, noise {noise:g}: {ratio}")


def images() -> None:
    """`reconstruct` also combines the exposures, works out the uncertainty and checks the fit."""
    for spec, side in (SOLVES[0], SOLVES[2]):
        scan = Scan((side, side), spec)
        image = RANDOM.random(scan.field)
        light = np.stack([scan_model(scan, weights=one).forward(image) for one in np.eye(2)], axis=-1)
        readings = RANDOM.normal(light, 1e-4 * light.mean()).reshape(*scan.shape, 1)
        baseline, unchecked, checked = fastest(
            partial(fftconvolve, light[..., 0] - light[..., 1], make_mask(spec).astype(float), "valid"),
            partial(reconstruct, scan, readings, check=False),
            partial(reconstruct, scan, readings),
        )
        print(
            f"reconstruct, {spec}, {side}x{side}: {baseline / unchecked:.2f}x fftconvolve "
            f"({unchecked:.3f} s), and the check of fit adds {checked / unchecked - 1:.2f} of that"
        )


def start() -> None:
    def python(*arguments: str) -> Callable[[], object]:
        return lambda: subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)

    baseline, ours = fastest(
        python("-c", "import bluesky"), python("-m", "huffghost.acquisition.cli", "--help")
    )
    print(f"huffghost --help: {baseline / ours:.1f}x as fast as importing bluesky ({ours:.3f} s)")


if __name__ == "__main__":
    parts = {"scans": scans, "solves": solves, "images": images, "start": start}
    for part in sys.argv[1:] or parts:
        parts[part]()
