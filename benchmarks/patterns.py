"""The processor time of `reconstruct` for each family of patterns, against one FFT of the same field."""

import time
import timeit

import numpy as np

from huffghost.analysis import reconstruct
from huffghost.analysis.models.table import scan_model
from huffghost.masks import Scan

CASES = [(512, "walsh:zigzag"), (512, "ura"), (512, "fourier:4"), (512, "fourier:3"), (64, "random:4096")]


def main() -> None:
    for side, patterns in CASES:
        scan, image = Scan((side, side), patterns=patterns), np.random.default_rng(0).random((side, side))
        exposures = [scan_model(scan, weights=one).forward(image) for one in np.eye(scan.shape[-1])]
        readings = np.stack(exposures, axis=-1).reshape(*scan.shape, 1)
        baseline = min(timeit.repeat(lambda image=image: np.fft.fft2(image), number=1))
        start = time.process_time()
        error = np.abs(reconstruct(scan, readings).image - image).max()
        seconds = time.process_time() - start
        print(f"{patterns} at {side}: {seconds:.2f} s, {seconds / baseline:,.0f} FFTs, error {error:.0e}")


if __name__ == "__main__":
    main()
