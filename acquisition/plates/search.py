"""A rough search for tiles in a picture: first for the grid of cells, then for each tile on that grid."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy import fft, ndimage

from .camera import binned, brightest

ORIENTATIONS = [np.diag(signs) for signs in ((1, 1), (1, -1), (-1, 1), (-1, -1))]
ORIENTATIONS += [matrix[::-1] for matrix in ORIENTATIONS]
"""The mirrorings and quarter turns, as matrices on (row, col), with the least change first."""

# All of these are choices.
_SAMPLES = 2
"""Samples along a cell."""
_SMOOTHING = 0.3
"""In cells. It forgives a place that falls between samples, and hides a halftone's dots."""
_OCTAVE = (3.0, 6.5)
"""The pixels to a cell that are looked for at each binning."""
_FEWEST_FREQUENCIES = 384
"""A smaller picture is padded to this side, so that a peak is placed finely enough."""
_PEAKS = 2
"""The grids that are tried from each binning."""
_SURE = 0.85
"""A match that ends the search for the grid."""
_WORK = 6e6
"""The samples that are spent on trying scales one by one, so that a wrong picture is soon refused."""
_FINEST = 2.0
"""The fewest pixels to a cell that are looked for before any binning."""
_OVERSIZE = 1.1
"""A grid is still tried if its tile would be this many times the picture, since its peak is only rough."""
_VIEWED_PIXELS = 3
"""Pixels to a cell, down to which a picture is binned before it is sampled."""
_OPAQUE_PERCENTILE = 5
"""At least this much of a picture is taken to be opaque."""
_LEVELLED_RANGE = (-1, 2)
"""Dead and hot pixels are clipped to this, where opaque is 0 and clear is 1."""
_LEAST_MEAN = 1e-6
_LEAST_VARIANCE = 1e-5
"""These floors keep rounding errors in an empty part of the picture from matching anything."""


class Match(NamedTuple):
    """A point at (row, col) cells from a tile's centre is at `centre + matrix @ point` in the picture."""

    score: float
    tile: int
    centre: np.ndarray
    matrix: np.ndarray


def oriented(tile: np.ndarray, orientation: np.ndarray) -> np.ndarray:
    """The tile with each cell moved to `orientation @ (row, col)`, about its centre."""
    if orientation[0, 0] == 0:
        tile = tile.T
    down, right = orientation.sum(axis=1)
    return tile[::down, ::right]


def pixels_to_a_cell(matrix: np.ndarray) -> float:
    return float(np.sqrt(abs(np.linalg.det(matrix))))


def _turned(scale: float, angle: float) -> np.ndarray:
    return scale * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _edge_peaks(light: np.ndarray, finest: float) -> Iterator[tuple[float, float, float]]:
    """Strength, period and angle of the best grids. Cell edges repeat, so the squared slope has a peak."""
    size = cast(int, fft.next_fast_len(max(*light.shape, _FEWEST_FREQUENCIES)))
    across = np.diff(light, axis=1) ** 2
    down = np.rot90(np.diff(light, axis=0) ** 2)
    spectra = [abs(np.fft.rfft2(edges - edges.mean(), (size, size))) for edges in (across, down)]
    power = spectra[0] * spectra[1]
    rows = np.fft.fftfreq(size)[:, np.newaxis]
    cols = np.fft.rfftfreq(size)
    frequency = np.hypot(rows, cols)
    wanted = (frequency >= 1 / _OCTAVE[1]) & (frequency <= 1 / finest) & (abs(rows) <= cols)
    usual = np.median(power[wanted])
    if usual == 0:
        return
    is_peak = wanted & (power == ndimage.maximum_filter(power, 3, mode="wrap"))
    places = np.argwhere(is_peak)[np.argsort(-power[is_peak])]
    for row, col in places[:_PEAKS]:
        angle = float(np.arctan2(rows[row, 0], cols[col]))
        yield float(power[row, col] / usual), float(1 / frequency[row, col]), angle


def _grids(light: np.ndarray, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Matrices from cells to pixels that are worth trying, the likeliest first."""
    largest = min(min(light.shape) / min(shape), max(light.shape) / max(shape))
    peaks = []
    factor = 1
    finest = _FINEST
    while finest * factor <= largest:
        for strength, period, angle in _edge_peaks(binned(light, factor), finest):
            peaks.append((strength, period * factor, angle))
        factor *= 2
        finest = _OCTAVE[0]
    peaks.sort(reverse=True)
    yield from (_turned(scale, angle) for _, scale, angle in peaks if scale <= largest * _OVERSIZE)

    # A small or blurred tile has too few edges for a peak. Each step moves its edge by a third of a cell.
    step = 2 / 3 / max(shape)
    angles = [0.0]
    if peaks and abs(peaks[0][2]) > step / 2:
        angles.append(peaks[0][2])
    scale = largest
    work = 0.0
    while scale >= 1 and work < _WORK:
        yield from (_turned(scale, angle) for angle in angles)
        work += len(angles) * light.size * (_SAMPLES / scale) ** 2
        scale /= 1 + step


def _box_means(values: np.ndarray, size: np.ndarray) -> np.ndarray:
    # The box wraps round the edges, as the correlation by FFT does.
    return ndimage.uniform_filter(values, size.tolist(), output=float, mode="wrap")


class _View:
    """The picture, sampled along a grid of cells."""

    def __init__(self, light: np.ndarray, grid: np.ndarray) -> None:
        self.grid = grid
        scale = pixels_to_a_cell(grid)
        factor = max(1, int(scale / _VIEWED_PIXELS))
        smooth = ndimage.gaussian_filter(binned(light, factor), _SMOOTHING * scale / factor)
        self._step = grid / _SAMPLES
        rows, cols = light.shape
        corners = np.linalg.solve(self._step, [[0, 0, rows, rows], [0, cols, 0, cols]])
        low = corners.min(axis=1) - 2 * _SAMPLES
        sides = corners.max(axis=1) + 2 * _SAMPLES - low
        shape = tuple(fft.next_fast_len(int(side), real=True) for side in sides)
        self._origin = self._step @ low
        offset = self._origin / factor - 0.5
        self.values = ndimage.affine_transform(smooth, self._step / factor, offset, shape, order=1)
        self._spectrum = np.fft.rfft2(self.values)
        self._weights: dict[tuple[int, ...], np.ndarray] = {}

    def _weight(self, shape: tuple[int, ...]) -> np.ndarray:
        """What turns a product with a template into a correlation. It is 0 with no dark rim round it."""
        if shape not in self._weights:
            size = np.array(shape)
            outer = size + 2 * _SAMPLES
            mean = _box_means(self.values, size)
            variance = _box_means(self.values**2, size) - mean**2
            rim_sum = _box_means(self.values, outer) * outer.prod() - mean * size.prod()
            rim = rim_sum / (outer.prod() - size.prod())
            darkness = np.clip(2 - 2 * rim / np.maximum(mean, _LEAST_MEAN), 0, 1)
            self._weights[shape] = darkness / np.sqrt(np.maximum(variance, _LEAST_VARIANCE) * size.prod())
        return self._weights[shape]

    def scores(self, tile: np.ndarray) -> np.ndarray:
        """The correlation with a tile that is centred on each sample."""
        template = np.kron(tile, np.ones((_SAMPLES, _SAMPLES)))
        template = ndimage.gaussian_filter(template, _SMOOTHING * _SAMPLES, mode="constant")
        template -= template.mean()
        template /= np.linalg.norm(template) or 1
        shape = self.values.shape
        spectrum = np.fft.rfft2(template.astype(np.float32), shape)
        product = np.fft.irfft2(self._spectrum * spectrum.conj(), shape)
        centred = np.roll(product, np.array(template.shape) // 2, (0, 1))
        return centred * self._weight(template.shape)

    def matches(self, tiles: np.ndarray, orientation: np.ndarray, count: int) -> list[Match]:
        """Each tile's `count` best places that lie apart, all in order of merit."""
        found = []
        for number, tile in enumerate(tiles):
            shown = oriented(tile, orientation)
            scores = self.scores(shown)
            for _ in range(count):
                place = np.array(np.unravel_index(scores.argmax(), scores.shape))
                # A template has an even side, so its centre lies between two samples.
                centre = self._origin + self._step @ (place - 0.5)
                found.append(Match(float(scores.max()), number, centre, self.grid @ orientation))
                top, left = np.maximum(place - shown.shape, 0)
                bottom, right = place + shown.shape
                scores[top:bottom, left:right] = -1
        return sorted(found, key=lambda match: -match.score)


def levelled(light: np.ndarray) -> np.ndarray:
    """The picture from 0 where it is opaque to 1 where it is brightest, for the search."""
    floor = np.percentile(ndimage.uniform_filter(light, 3), _OPAQUE_PERCENTILE)
    span = brightest(light) - floor
    if span <= 0:
        return np.zeros(light.shape, np.float32)
    return np.clip((light - floor) / span, *_LEVELLED_RANGE).astype(np.float32)


def best_match(light: np.ndarray, tiles: np.ndarray) -> Match:
    """The best match of either of two tiles, at any scale and orientation."""
    probes = np.argsort(-tiles.std(axis=(1, 2)).round(6), kind="stable")[:2]
    best = Match(0.0, 0, np.zeros(2), np.eye(2))
    for grid in _grids(light, tiles.shape[1:]):
        view = _View(light, grid)
        for orientation in ORIENTATIONS:
            match = view.matches(tiles[probes], orientation, 1)[0]
            if match.score > best.score:
                best = match._replace(tile=int(probes[match.tile]))
        if best.score >= _SURE:
            break
    return best


def _apart(matches: list[Match], shape: tuple[int, ...]) -> list[Match]:
    """The best match of each tile that does not overlap a better match of another."""
    kept: list[Match] = []
    for match in matches:
        is_free = True
        for other in kept:
            cells = np.linalg.solve(match.matrix, match.centre - other.centre)
            if other.tile == match.tile or (abs(cells) < np.subtract(shape, 1)).all():
                is_free = False
        if is_free:
            kept.append(match)
    return sorted(kept, key=lambda match: match.tile)


def match_all(light: np.ndarray, tiles: np.ndarray, grid: np.ndarray) -> list[Match]:
    """A place for each tile that has one, in the orientation that suits them best together."""
    view = _View(light, grid)
    choices = [_apart(view.matches(tiles, one, len(tiles)), tiles.shape[1:]) for one in ORIENTATIONS]
    return max(choices, key=lambda matches: sum(match.score for match in matches))
