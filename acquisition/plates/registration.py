"""A tile's exact place in a picture, and its light on a grid of its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, optimize, special

from .camera import binned
from .search import Match, pixels_to_a_cell

# All of these are choices.
_POINTS = 6000
"""The most pixels that are fitted."""
_ENOUGH_PIXELS = 6
"""Pixels to a cell, beyond which a picture is binned for the fit."""
_FINE = 8
"""Samples along a cell of the blurred design."""
_MARGIN = 3
"""Cells round the blurred design, in which its blur dies away."""
_SMOOTHING = 0.15
"""In cells. The picture is blurred by this for the fit, so that sharp edges do not snap to its pixels."""
_GREY_SMOOTHING = 0.5
"""The same for a grey tile, whose halftone dots would otherwise pass for smaller and brighter cells."""
_MOST_FORGIVEN = 0.3
"""In cells: the most blur that the likeness allows for. With much more, any two tiles would be alike."""
_DAMPING = 1e-3
"""It keeps sharpening from raising any noise more than 16-fold."""
_FEWEST_FOR_TREND = 36
"""With fewer cells than this, taking a beam's envelope out of the likeness would leave too little."""
_STOPPING: dict[str, Any] = {"ftol": 1e-2, "xtol": 3e-3, "max_nfev": 12}
"""When the fit ends: it starts close, and a few thousandths of a cell are below a camera's noise."""
_LEAST_SLOPE = 1e-9
"""Stands for zero where a tile has no edge to be placed by."""


@dataclass(frozen=True, eq=False)
class Registered:
    """`centre` and `matrix` are as in `Match`."""

    centre: np.ndarray
    matrix: np.ndarray
    blur: float
    """The standard deviation of the blur, in cells."""
    clear: float
    """The light that a clear cell adds, where the beam is brightest."""
    opaque: float
    """The light where the plate is opaque."""
    error: float
    """The uncertainty of the centre, in cells."""


def _quadratic(points: np.ndarray) -> np.ndarray:
    y, x = points
    return np.column_stack([np.ones_like(y), y, x, y * y, y * x, x * x])


def _blurred(tile: np.ndarray, blur: float, points: np.ndarray) -> np.ndarray:
    """The design under a Gaussian blur, at points (2, count) in cells from its centre."""
    spreads = []
    for side in tile.shape:
        places = np.arange((side + 2 * _MARGIN) * _FINE + 1) / _FINE - _MARGIN
        beyond_edges = special.ndtr((places[:, np.newaxis] - np.arange(side + 1)) / blur)
        spreads.append(-np.diff(beyond_edges, axis=1))
    samples = (points + np.c_[list(tile.shape)] / 2 + _MARGIN) * _FINE
    return ndimage.map_coordinates(spreads[0] @ tile @ spreads[1].T, samples, order=1)


def _surroundings(
    light: np.ndarray, centre: np.ndarray, matrix: np.ndarray, half: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The part of the picture that holds `half` cells each way from the centre, and its top left corner."""
    reach = abs(matrix) @ half
    corner = np.clip(centre - reach, 0, np.subtract(light.shape, 1)).astype(int)
    bottom, right = np.maximum(centre + reach, corner).astype(int) + 1
    return light[corner[0] : bottom, corner[1] : right], corner


def _binning(matrix: np.ndarray) -> int:
    """The side of the blocks of pixels that are fitted as one."""
    return max(1, int(pixels_to_a_cell(matrix) / _ENOUGH_PIXELS))


def _pixels(
    light: np.ndarray, match: Match, half: np.ndarray, smoothing: float
) -> tuple[np.ndarray, np.ndarray]:
    """The places (2, count), in cells, and the light of pixels on a tile and one cell round it."""
    scale = pixels_to_a_cell(match.matrix)
    factor = _binning(match.matrix)
    part, corner = _surroundings(light, match.centre, match.matrix, half + _MARGIN)
    part = ndimage.gaussian_filter(binned(part, factor), smoothing * scale / factor)
    places = (np.indices(part.shape).reshape(2, -1).T + 0.5) * factor + corner
    points = np.linalg.solve(match.matrix, (places - match.centre).T)
    near = np.flatnonzero((abs(points.T) < half + 1).all(axis=1))
    chosen = np.random.default_rng(0).permutation(near)[:_POINTS]
    return points[:, chosen], part.ravel()[chosen]


def _brightest_gain(light: np.ndarray, design: np.ndarray, terms: np.ndarray) -> float:
    """The peak of a Gaussian envelope that is fitted to light / design."""
    is_lit = (design > design.max() / 2) & (light > 0)
    if not is_lit.any():
        return 0.0
    weight = light[is_lit]
    logarithm = np.log(weight / design[is_lit])
    envelope = np.linalg.lstsq(terms[is_lit] * weight[:, np.newaxis], logarithm * weight)[0]
    return float(np.exp((terms[is_lit] @ envelope).max()))


def register(light: np.ndarray, tile: np.ndarray, match: Match) -> Registered:
    """Solve light = opaque + envelope × blurred design, by least squares, for an affine map and the blur.

    The envelope is a quadratic. It and `opaque` are linear, and are solved anew for each trial of the rest.
    """
    half = np.array(tile.shape) / 2
    smoothing = _SMOOTHING if np.isin(tile, (0, 1)).all() else _GREY_SMOOTHING
    points, values = _pixels(light, match, half, smoothing)
    unit = values.std() or 1.0
    terms = _quadratic(points / half[:, np.newaxis])

    def stretch(trial: np.ndarray) -> np.ndarray:
        # Each parameter is a movement of the tile's edge, in cells.
        return np.eye(2) + trial[2:6].reshape(2, 2) / half

    def model(trial: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        design = _blurred(tile, trial[6], stretch(trial) @ points + trial[:2, np.newaxis])
        columns = np.column_stack([terms[:, 0], terms * design[:, np.newaxis]])
        linear = np.linalg.lstsq(columns.T @ columns, columns.T @ values)[0]
        return design, float(linear[0]), (columns @ linear - values) / unit

    # A trial holds the shift (2), the stretch (4) and the blur.
    start = np.array([0, 0, 0, 0, 0, 0, np.hypot(smoothing, _SMOOTHING)])
    reach = np.minimum(1.0, half.min() / 3)
    bounds = ([-reach] * 6 + [smoothing / 2], [reach] * 6 + [1.0])
    fit = optimize.least_squares(lambda trial: model(trial)[2], start, bounds=bounds, **_STOPPING)
    design, opaque, residual = model(fit.x)
    matrix = match.matrix @ np.linalg.inv(stretch(fit.x))
    # A wrong cell is wrong in all its pixels, so the cells are counted as the independent values.
    slope = np.sqrt(np.mean(np.asarray(fit.jac)[:, :2] ** 2))
    error = residual.std() / max(slope, _LEAST_SLOPE) / np.sqrt(min(tile.size, len(values)))
    # Linear interpolation has blurred the design, and the picture's own pixels are no fault of the optics.
    pixel = _binning(match.matrix) / pixels_to_a_cell(match.matrix)
    variance = fit.x[6] ** 2 + 1 / (6 * _FINE**2) - smoothing**2 - pixel**2 / 12
    blur = np.sqrt(max(variance, 0))
    clear = _brightest_gain(values - opaque, design, terms)
    return Registered(match.centre - matrix @ fit.x[:2], matrix, float(blur), clear, opaque, float(error))


def grid_points(shape: tuple[int, ...], oversample: int) -> np.ndarray:
    """The centres (rows, cols, 2) of the pixels that cover `shape` cells, in cells from the middle."""
    indices = np.moveaxis(np.indices(np.multiply(shape, oversample).tolist()), 0, -1)
    return (indices + 0.5) / oversample - np.array(shape) / 2


def resampled(
    light: np.ndarray, centre: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], oversample: int
) -> np.ndarray:
    """The mean light in each of `oversample` pixels to a cell, over `shape` cells about `centre`."""
    part, corner = _surroundings(light, centre, matrix, np.array(shape) / 2 + _MARGIN)
    spline = ndimage.spline_filter(part, mode="nearest")
    scale = pixels_to_a_cell(matrix)
    # The camera's pixels have done part of the averaging. Doing it all again would blur the tile.
    width = np.sqrt(max(1 / oversample**2 - 1 / scale**2, 0))
    count = int(np.ceil(2 * width * scale)) or 1
    places = centre - corner - 0.5 + grid_points(shape, oversample) @ matrix.T
    total = np.zeros(places.shape[:2])
    for shift in grid_points((1, 1), count).reshape(-1, 2) * width:
        samples = np.moveaxis(places + matrix @ shift, -1, 0)
        total += ndimage.map_coordinates(spline, samples, mode="nearest", prefilter=False)
    return total / count**2


def sharpened(tiles: np.ndarray, blur: float, oversample: int) -> np.ndarray:
    """Solve (x under a Gaussian blur of `blur` cells) = tiles, by Wiener's filter."""
    rows, cols = (np.fft.fftfreq(side, 1 / oversample) for side in tiles.shape[1:])
    passed = np.exp(-2 * np.pi**2 * blur**2 * (rows[:, np.newaxis] ** 2 + cols**2))
    return np.fft.ifft2(np.fft.fft2(tiles) * passed * (1 + _DAMPING) / (passed**2 + _DAMPING)).real


def likeness(light: np.ndarray, tile: np.ndarray, found: Registered) -> float:
    """The correlation of the cells with their design, less a smooth trend. A complement gives -1."""
    if np.ptp(tile) == 0:
        # An even tile has only its outline to be known by.
        tile = np.pad(tile, 1)
    cells = resampled(light, found.centre, found.matrix, tile.shape, 2)
    blur = np.clip(found.blur, 1 / _FINE, _MOST_FORGIVEN)
    design = _blurred(tile, blur, grid_points(tile.shape, 2).reshape(-1, 2).T).reshape(cells.shape)
    pair = np.column_stack([binned(cells, 2).ravel(), binned(design, 2).ravel()])
    trend = _quadratic(grid_points(tile.shape, 1).reshape(-1, 2).T)
    if tile.size < _FEWEST_FOR_TREND:
        trend = trend[:, :1]
    seen, designed = (pair - trend @ np.linalg.lstsq(trend, pair)[0]).T
    return float(seen @ designed / (np.linalg.norm(seen) * np.linalg.norm(designed) or 1))
