"""A scan's ideal readings by scipy's sums, which share nothing with the solvers."""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, lsqr

from huffghost.masks import Scan


class Optics:
    """One ideal pass of a scan: reading = sum(image * response(level / top)), as (*positions, exposure)."""

    def __init__(self, scan: Scan, response: Callable[[np.ndarray], np.ndarray] = np.asarray) -> None:
        self.scan = scan
        self.shape = scan.shape[1:]
        index = scan.schedule.signal_index(0)
        top = scan.encoding.top
        if scan.mask is None:
            self.shown = response(scan.patterns(index.ravel()).frames() / top)
            return
        self.shown = response(scan.encoding.grey(scan.mask) / top)
        self.surround = response(scan.encoding.surround / top)
        self.corners = scan.patterns(index[..., 0].ravel()).corner.T
        self.canvas = scan.field
        if scan.edges != "wrap":
            self.canvas = tuple(fft.next_fast_len(n + len(scan.mask), real=True) for n in scan.field)
        self.spectra = fft.rfft2(self.shown - self.surround[:, None, None], self.canvas)
        self.places = np.ravel_multi_index(tuple(self.corners), self.canvas, mode="wrap")

    def read(self, image: np.ndarray) -> np.ndarray:
        if self.scan.mask is None:
            return np.tensordot(self.shown, image).reshape(self.shape)
        sums = fft.irfft2(fft.rfft2(image, self.canvas) * self.spectra.conj(), self.canvas)
        sums = sums.reshape(len(sums), -1)[:, self.places].T
        return (sums + self.surround * image.sum()).reshape(self.shape)

    def spread(self, readings: np.ndarray) -> np.ndarray:
        """The transpose of `read`."""
        if self.scan.mask is None:
            return np.tensordot(readings.ravel(), self.shown, 1)
        readings = readings.reshape(-1, self.shape[-1])
        placed = np.zeros((self.shape[-1], *self.canvas))
        placed.reshape(len(placed), -1)[:, self.places] = readings.T
        image = fft.irfft2((fft.rfft2(placed) * self.spectra).sum(axis=0), self.canvas)
        rows, cols = self.scan.field
        return image[:rows, :cols] + readings.sum(axis=0) @ self.surround

    def unexplained(self, readings: np.ndarray) -> float:
        """The least value of |readings - read(image) - dark|² over all images and dark levels, by LSQR."""

        # Taking the mean from both sides fits the dark level.
        def forward(image: np.ndarray) -> np.ndarray:
            sums = self.read(image.reshape(self.scan.field))
            return (sums - sums.mean()).ravel()

        def back(sums: np.ndarray) -> np.ndarray:
            return self.spread(sums - sums.mean()).ravel()

        operator = LinearOperator((readings.size, np.prod(self.scan.field)), forward, back, dtype=float)
        centred = (readings - readings.mean()).ravel()
        return float(lsqr(operator, centred, atol=2e-5, btol=1e-5, iter_lim=400)[3] ** 2)
