"""Design an N by N mask for each N in a range, and print the worst figures.

python benchmarks/design.py 63 256 --step 16 --bits 8
"""

import argparse
import time

import numpy as np
from scipy import fft, signal

from huffghost.masks.optimisation.designer import GOALS, design

PADDINGS = (2, 4, 8)


def noise_gain(mask: np.ndarray, padding: int) -> float:
    spectrum = np.asarray(fft.fft2(mask / np.abs(mask).max(), [padding * size for size in mask.shape]))
    return float(np.mean(1 / np.abs(spectrum) ** 2) ** -0.5)


def merit(mask: np.ndarray) -> float:
    squares = signal.correlate(mask.astype(float), mask.astype(float), method="fft") ** 2
    return float(squares.max() / (squares.sum() - squares.max()))


def baseline() -> float:
    """Seconds for 100 real transforms of 512 by 512."""
    array = np.random.default_rng(0).random((512, 512))
    start = time.perf_counter()
    for _ in range(100):
        fft.rfft2(array)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=63)
    parser.add_argument("last", type=int, nargs="?", default=256)
    parser.add_argument("--step", type=int, default=32)
    parser.add_argument("--bits", type=int, default=8)
    parser.add_argument("--levels", type=int)
    parser.add_argument("--goal", choices=GOALS, default="auto")
    options = parser.parse_args()
    sizes = range(options.first, options.last + 1, max(1, options.step))
    if not sizes or options.step < 1:
        parser.error("give first <= last, and a step of at least 1")
    unit = baseline()
    gains, merits, times = [], [], []
    print(f"    N  gain/N (least over paddings {PADDINGS})  merit  seconds")
    for size in sizes:
        start = time.perf_counter()
        mask = design((size, size), options.bits, options.levels, options.goal)
        times.append((time.perf_counter() - start, size))
        gains.append((min(noise_gain(mask, padding) for padding in PADDINGS) / size, size))
        merits.append((merit(mask), size))
        print(f"{size:5}  {gains[-1][0]:.3f}  {merits[-1][0]:9.5g}  {times[-1][0]:.2f}", flush=True)
    print("worst noise gain / N: {:.3f} at N = {}".format(*min(gains)))
    print("worst merit: {:.5g} at N = {}".format(*min(merits)))
    seconds, size = max(times)
    print(f"longest time: {seconds:.2f} s at N = {size}, {seconds / unit:.1f} times the baseline")
    print(f"baseline: {unit:.3f} s for 100 real transforms of 512 by 512")


if __name__ == "__main__":
    main()
