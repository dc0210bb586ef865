"""The reading behind any tile at any position: the object correlated with the tile, finer than a cell."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ..linear.arrays import peak_size
from ..linear.fft import Shape, corner, fast_grid, invert, transform

LOBES = 3
"""The cells each way from which a cell's inside is interpolated."""
PATH_POINTS = 2
"""Points to a pixel along a moving tile's path. Twice as many changed a photograph's error by under 1%."""


def _even_spread(cells: int, pixels: int) -> scipy.sparse.csr_array:
    """The matrix (pixel, cell) that spreads a line of cell means smoothly, and keeps each cell's mean.

    The running sum of the means is known at the cells' edges. It is interpolated by a local polynomial, and
    its steps are the pixels. The line is reflected at its ends.
    """
    knots = np.arange(1 - LOBES, LOBES + 1)
    places = np.arange(pixels + 1) / pixels
    lagrange = np.vander(places, len(knots)) @ np.linalg.inv(np.vander(knots))
    # The cell between knots k and k + 1 is in the running sum at every later knot.
    taps = np.diff(lagrange, axis=0) @ np.tri(len(knots), len(knots) - 1, -1) * pixels
    cell, pixel, tap = np.indices((cells, *taps.shape)).reshape(3, -1)
    source = np.pad(np.arange(cells), LOBES - 1, mode="symmetric")[cell + tap]
    return scipy.sparse.csr_array((taps[pixel, tap], (cell * pixels + pixel, source)))


@dataclass(frozen=True, eq=False)
class Canvas:
    """The cells that are solved for: the `field`, and `margin` more on each side, with `pixels` to a cell."""

    field: Shape
    margin: Shape
    pixels: int
    wraps: bool

    @property
    def shape(self) -> Shape:
        return tuple(size + 2 * margin for size, margin in zip(self.field, self.margin, strict=True))

    @property
    def inside(self) -> tuple[slice, ...]:
        """The index of the field."""
        return tuple(slice(m, m + size) for size, m in zip(self.field, self.margin, strict=True))

    @cached_property
    def _spreads(self) -> list[scipy.sparse.csr_array]:
        """The object may end sharply at the edge of the field, so nothing is interpolated across that."""
        spreads = []
        for size, margin in zip(self.field, self.margin, strict=True):
            pieces = [_even_spread(cells, self.pixels) for cells in (margin, size, margin) if cells]
            spreads.append(scipy.sparse.csr_array(scipy.sparse.block_diag(pieces)))
        return spreads

    def spread(self, image: np.ndarray) -> np.ndarray:
        """The object on the fine grid."""
        down, across = self._spreads
        return down @ (image @ across.T)

    def gather(self, fine: np.ndarray) -> np.ndarray:
        """The transpose of `spread`."""
        down, across = self._spreads
        return (down.T @ fine) @ across

    def slopes(self, axes: Sequence[int]) -> np.ndarray:
        """A cell's pixels (axis, rows, cols) as they rise along each of these axes, with a mean of 0."""
        rises = np.indices((self.pixels, self.pixels))[list(axes)] - (self.pixels - 1) / 2
        return rises / rises.std(axis=(1, 2), keepdims=True)

    def spread_layers(self, layers: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The object on the fine grid, from an image and then one layer for each of the `slopes`."""
        fine = self.spread(layers[0])
        for layer, slope in zip(layers[1:], slopes, strict=True):
            fine += np.kron(layer, slope)
        return fine

    def gather_layers(self, fine: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The transpose of `spread_layers`."""
        rows, cols = self.shape
        cells = fine.reshape(rows, self.pixels, cols, self.pixels)
        return np.array([self.gather(fine), *(np.einsum("ipjq,pq->ij", cells, slope) for slope in slopes)])

    def grid(self, tile: Sequence[int]) -> Shape:
        """The grid of an FFT on which a tile of this shape wraps round only if the scan does."""
        fine = tuple(size * self.pixels for size in self.shape)
        if self.wraps:
            return fine
        if any(self.margin):
            # The margin holds all the light that the tile meets.
            return fast_grid(fine)
        return fast_grid(tuple(size + reach for size, reach in zip(fine, tile, strict=True)))


def folded(tile: np.ndarray, grid: Shape) -> np.ndarray:
    """A tile that is larger than a periodic grid, wrapped onto it."""
    if all(size <= period for size, period in zip(tile.shape, grid, strict=True)):
        return tile
    wrapped = np.zeros(grid)
    rows, cols = np.indices(tile.shape)
    np.add.at(wrapped, (rows % grid[0], cols % grid[1]), tile)
    return wrapped


class Optics:
    """reading = sum(object * tile at its place) + surround * sum(object), for each of the `tiles`.

    `tiles` (tile, rows, cols) have the canvas's pixels, and begin `rim` cells before their design does.
    """

    def __init__(self, canvas: Canvas, tiles: np.ndarray, rim: np.ndarray, surround: np.ndarray) -> None:
        self.canvas = canvas
        self.tiles = tiles
        self.rim = rim
        self.surround = surround
        self.grid = canvas.grid(tiles.shape[1:])
        self._fine = tuple(size * canvas.pixels for size in canvas.shape)
        self._area = canvas.pixels**2
        self._brightest = peak_size(tiles) or 1.0
        self._spectra = [transform(folded(tile, self.grid) / self._area, self.grid) for tile in tiles]

    @cached_property
    def _single_spectra(self) -> list[np.ndarray]:
        return [(spectrum / self._brightest).astype(np.complex64) for spectrum in self._spectra]

    def _in_precision(self, values: np.ndarray, single: bool) -> tuple[np.ndarray, list[np.ndarray], float]:
        """The values and the tiles' spectra, and the factor by which their products fall short.

        Single precision saves over a quarter of the time. Scaled to 1, neither can overflow it.
        """
        if not single:
            return values, self._spectra, 1.0
        scale = peak_size(values) or 1.0
        return (values / scale).astype(np.float32), self._single_spectra, scale * self._brightest

    def sampler(self, places: np.ndarray, shares: np.ndarray, travel: np.ndarray) -> scipy.sparse.csr_array:
        """The matrix that takes a tile's correlation at `places` (repeat, position, 2), and sums the repeats.

        Each value is the mean along a straight path of `travel`, with its middle at the place.
        """
        count = max(1, math.ceil(np.abs(travel).max() * self.canvas.pixels * PATH_POINTS))
        along = (np.arange(count) + 0.5) / count - 0.5
        points = (self._standing(places + share * travel, shares / count) for share in along)
        return functools.reduce(operator.add, points)

    def _standing(self, places: np.ndarray, shares: np.ndarray) -> scipy.sparse.csr_array:
        """Object and tile are both even within a pixel, so linear interpolation is exact."""
        pixels = (places - self.rim + self.canvas.margin) * self.canvas.pixels
        below = np.floor(pixels).astype(int)
        rows = np.broadcast_to(np.arange(places.shape[1]), shares.shape)
        shape = (places.shape[1], math.prod(self.grid))
        matrix = scipy.sparse.csr_array(shape)
        for step in itertools.product((0, 1), repeat=2):
            index = below + step
            weights = shares * (1 - np.abs(pixels - index)).prod(axis=-1)
            if not self.canvas.wraps:
                weights *= ((index < self._fine) & (-index < self.tiles.shape[1:])).all(axis=-1)
            used = weights > 0
            columns = np.ravel_multi_index(tuple(index[used].T), self.grid, mode="wrap")
            matrix += scipy.sparse.csr_array((weights[used], (rows[used], columns)), shape)
        return matrix

    def read(self, fine: np.ndarray, samplers: list, weights: np.ndarray, single: bool = False) -> np.ndarray:
        """The signal (position, mask) of an object on the fine grid. `weights` are for one mask's tiles."""
        total = fine.sum() / self._area
        fine, spectra, scale = self._in_precision(fine, single)
        # With the object's spectrum conjugated once, each product needs conjugating only in place.
        spectrum = transform(fine, self.grid).conj()
        signal = np.zeros((samplers[0].shape[0], len(self.tiles) // len(weights)))
        for tile, mask, weight in self._terms(weights):
            product = spectrum * spectra[tile]
            correlation = invert(np.conjugate(product, out=product), self.grid)
            sampled = scale * (samplers[tile] @ correlation.ravel())
            signal[:, mask] += weight * (sampled + self.surround[tile] * total)
        return signal

    def project(
        self, signal: np.ndarray, samplers: list, weights: np.ndarray, single: bool = False
    ) -> np.ndarray:
        """The transpose of `read`."""
        scaled, spectra, scale = self._in_precision(signal, single)
        spectrum = np.zeros_like(spectra[0])
        level = 0.0
        for tile, mask, weight in self._terms(weights):
            placed = samplers[tile].T @ (weight * scaled[:, mask])
            placed = transform(placed.astype(scaled.dtype, copy=False).reshape(self.grid), self.grid)
            placed *= spectra[tile]
            spectrum += placed
            level += self.surround[tile] * weight * signal[:, mask].sum() / self._area
        return np.multiply(invert(spectrum, self.grid)[corner(self._fine)], scale, dtype=float) + level

    def _terms(self, weights: np.ndarray) -> list[tuple[int, int, float]]:
        """Each tile that counts, with its mask and its weight."""
        each = np.resize(weights, len(self.tiles))
        return [(tile, tile // len(weights), weight) for tile, weight in enumerate(each) if weight]
