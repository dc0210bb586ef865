"""For flawed_scans.py: the readings of a scan with one flaw, of a size drawn at random."""

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

from huffghost.masks import Scan

from .draws import FINE, enlarged, log_uniform, pick
from .optics import Optics

RIM = 2
"""Cells round a tile, for it to turn, grow and blur into."""
TILE_FLAWS = ("tiles", "turn", "pitch", "beam")
POSITION_FLAWS = ("offset", "backlash", "jitter")
TIME_FLAWS = ("slip", "carry-over", "drift", "every-nth")
FLAWS = (*TILE_FLAWS, *POSITION_FLAWS, "beyond", "gamma", "losses", *TIME_FLAWS)


def possible_flaws(optics: Optics) -> list[str]:
    scan = optics.scan
    flaws = list(TIME_FLAWS)
    if np.any((optics.shown > 0) & (optics.shown < optics.shown.max())):
        flaws.append("gamma")
    if scan.mask is None:
        return [*flaws, "losses"]
    if scan.edges == "wrap" or optics.surround.any():
        return flaws
    flaws += [*TILE_FLAWS, "backlash", "jitter", "losses"]
    if scan.shape[-1] > 1:
        flaws.append("offset")
    if scan.edges == "full":
        flaws.append("beyond")
    return flaws


def blurred(light: np.ndarray, width: float, mode: str) -> np.ndarray:
    """Behind a small aperture it is the amplitude that blurs, so fine patterns lose light."""
    return ndimage.gaussian_filter(np.sqrt(light), (0, width, width), mode=mode) ** 2


def flawed_tiles(rng: Generator, shown: np.ndarray, flaw: str) -> tuple[np.ndarray, str]:
    """The light behind each tile on the fine grid, with its rim; and the size of the flaw, if it is there."""
    size = ""
    if flaw == "tiles":
        error = rng.uniform(0.01, 0.08)
        shown = np.maximum(shown + error * shown.max() * rng.standard_normal(shown.shape), 0)
        size = f"{error:.1%} a cell"
    tiles = enlarged(np.pad(shown, ((0, 0), (RIM, RIM), (RIM, RIM))))
    centre = (tiles.shape[-1] - 1) / 2
    y, x = np.indices(tiles.shape[1:]) - centre
    if flaw == "turn":
        angle = pick(rng, (-1, 1)) * log_uniform(rng, 0.2, 3)
        return ndimage.rotate(tiles, angle, axes=(1, 2), reshape=False, order=1), f"{angle:.2f} degrees"
    if flaw == "pitch":
        pitch = 1 + pick(rng, (-1, 1)) * log_uniform(rng, 0.003, 0.04)
        places = np.array([y, x]) / pitch + centre
        return np.array([ndimage.map_coordinates(tile, places, order=1) for tile in tiles]), f"{pitch:.3f}"
    if flaw == "beam":
        width = log_uniform(rng, 0.5, 2)
        side = FINE * shown.shape[-1]
        down, across = rng.uniform(-0.15, 0.15, 2)
        envelope = np.exp(-((y / side - down) ** 2 + (x / side - across) ** 2) / (2 * width**2))
        return tiles * envelope, f"sigma {width:.2f} tiles"
    if flaw == "losses":
        width = rng.uniform(0.1, 0.4)
        return blurred(tiles, FINE * width, "constant"), f"blur {width:.2f} cell"
    return tiles, size


def position_errors(rng: Generator, scan: Scan, flaw: str) -> tuple[np.ndarray, str]:
    """In cells, with shape (2, *scan.shape); and the size of the flaw, if it is one of position."""
    errors = np.zeros((2, *scan.shape))
    if flaw not in POSITION_FLAWS:
        return errors, ""
    size = log_uniform(rng, 0.05, 0.5)
    if flaw == "offset":
        angle = rng.uniform(0, 2 * np.pi)
        later = slice(scan.shape[-1] // 2, None)
        errors[0, ..., later] = size * np.sin(angle)
        errors[1, ..., later] = size * np.cos(angle)
    elif flaw == "backlash":
        errors[1, :, 1::2] = size
    else:
        size /= 2
        errors = size * rng.standard_normal(errors.shape)
    return errors, f"{size:.2f} cell"


def plate_readings(rng: Generator, optics: Optics, fine: np.ndarray, flaw: str) -> tuple[np.ndarray, str]:
    """Readings of a plate that is not as designed, or not where it should be; and the size of the flaw."""
    scan = optics.scan
    tiles, tile_size = flawed_tiles(rng, optics.shown, flaw)
    errors, position_size = position_errors(rng, scan, flaw)
    size = tile_size or position_size
    margin = tiles.shape[-1]
    scene = np.pad(fine, margin)
    if flaw == "beyond":
        brightness = log_uniform(rng, 0.02, 1)
        scene += brightness * (np.pad(fine, margin, mode="symmetric") - scene)
        size = f"{brightness:.0%} as bright"
    canvas = [fft.next_fast_len(n, real=True) for n in scene.shape]
    spectrum = fft.rfft2(scene, canvas) / FINE**2
    corners = optics.corners.reshape(2, 1, *scan.shape[1:-1], 1)
    places = FINE * (corners + errors - RIM) + margin
    readings = np.empty(scan.shape)
    for exposure, tile in enumerate(tiles):
        sums = fft.irfft2(spectrum * fft.rfft2(tile, canvas).conj(), canvas)
        # Both are even within a pixel, so linear interpolation is exact.
        readings[..., exposure] = ndimage.map_coordinates(sums, places[..., exposure], order=1)
    return readings, size


def mistimed(rng: Generator, trace: np.ndarray, flaw: str) -> tuple[np.ndarray, str]:
    """Readings in the order of their taking, with one of `TIME_FLAWS`; and its size."""
    count = len(trace)
    trace = trace.copy()
    if flaw == "slip":
        step = pick(rng, (-3, -2, -1, 1, 2, 3))
        length = int(log_uniform(rng, 16, count / 2))
        start = rng.integers(count - length)
        block = slice(start, start + length)
        trace[block] = np.roll(trace, step)[block]
        return trace, f"{length} readings from {start} by {step}"
    if flaw == "carry-over":
        share = log_uniform(rng, 0.02, 0.4)
        return (1 - share) * trace + share * np.append(0, trace[:-1]), f"{share:.1%}"
    if flaw == "drift":
        change = log_uniform(rng, 0.005, 0.2)
        cycles = log_uniform(rng, 0.2, 4)
        wave = np.sin(2 * np.pi * (np.linspace(0, cycles, count) + rng.random()))
        return trace * (1 + change * wave), f"{change:.1%} in {cycles:.1f} cycles"
    period = pick(rng, (16, 24, 50, 64, 100, 127, 256))
    loss = log_uniform(rng, 0.02, 0.3)
    trace[rng.integers(period) :: period] *= 1 - loss
    return trace, f"one in {period} low by {loss:.1%}"


def with_flaw(
    rng: Generator, optics: Optics, fine: np.ndarray, truth: np.ndarray, flaw: str
) -> tuple[np.ndarray, str]:
    """Noise-free readings, which broadcast to the scan's shape; and the size of the flaw."""
    scan = optics.scan
    if flaw in TIME_FLAWS:
        index = scan.schedule.signal_index()
        trace = np.empty(len(scan))
        trace[index] = optics.read(truth)
        trace, size = mistimed(rng, trace, flaw)
        return trace[index], size
    if flaw == "gamma":
        gamma = log_uniform(rng, 1.05, 2.2) ** pick(rng, (1, -1), (0.8, 0.2))
        return Optics(scan, lambda light: light**gamma).read(truth), f"{gamma:.2f}"
    if scan.mask is None:
        width = rng.uniform(0.27, 0.6)
        sums = np.tensordot(blurred(optics.shown, width, "nearest"), truth)
        return sums.reshape(optics.shape), f"blur {width:.2f} cell"
    return plate_readings(rng, optics, fine, flaw)
