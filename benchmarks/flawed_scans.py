"""Simulated scans, clean or with one flaw, for misfit.py.

Only the shown patterns and their order come from huffghost. The sums are scipy's, and a plate's flaws are
worked out on a grid four times finer than a cell. The ranges of every draw are choices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.cbook import get_sample_data
from numpy.random import Generator
from PIL import Image
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, lsqr

from huffghost.masks import Scan

FINE = 4
"""Pixels to a cell."""
RIM = 2
"""Cells round a tile, for it to turn, grow and blur into."""
PHOTOGRAPHS = (
    *("astronaut.png", "brick.png", "cell.png", "chelsea.png", "clock_motion.png", "coffee.png"),
    *("coins.png", "grass.png", "gravel.png", "ihc.png", "moon.png", "motorcycle_left.png", "page.png"),
    *("retina.jpg", "rocket.jpg", "text.png", "grace_hopper.jpg"),
)
MASKS = (
    *("fibonacci:7", "fibonacci:11", "fibonacci:7", "fibonacci:11", "barker:11", "barker:13", "random"),
    *(f"design:{size},bits={bits}" for size in (15, 21, 31) for bits in (1, 8)),
)
FAMILIES = ("walsh", "walsh", "fourier:3", "fourier:4", "random pairs", "random singles", "ura")
TILE_FLAWS = ("tiles", "turn", "pitch", "beam")
POSITION_FLAWS = ("offset", "backlash", "jitter")
TIME_FLAWS = ("slip", "carry-over", "drift", "every-nth")
FLAWS = (*TILE_FLAWS, *POSITION_FLAWS, "beyond", "gamma", "losses", *TIME_FLAWS)


@dataclass(frozen=True)
class Case:
    """Readings have shape (frame, *positions, exposure, 1)."""

    scan: Scan
    readings: np.ndarray
    unflawed: np.ndarray
    """Readings of the same scan without the flaw, under the same kind of noise."""
    noise_free: np.ndarray
    """With the flaw, but no noise or dark level."""
    noise: float
    """The rms over all readings."""
    truth: np.ndarray
    flaw: str
    """One of `FLAWS`, or "" for a clean scan."""
    description: str


def pick(rng: Generator, options: Sequence[Any], shares: Sequence[float] | None = None) -> Any:
    return options[rng.choice(len(options), p=shares)]


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@cache
def named_mask(name: str) -> np.ndarray:
    return np.asarray(Scan((1, 1), name).mask)


def draw_scan(rng: Generator) -> Scan:
    keys: dict[str, Any] = {
        "repeats": pick(rng, (1, 2, 3), (0.7, 0.2, 0.1)),
        "order": pick(rng, ("position", "tile"), (0.75, 0.25)),
        "levels": pick(rng, (256, 2, None), (0.7, 0.15, 0.15)),
    }
    if rng.random() < 0.3:
        return draw_family(rng, keys)
    name = pick(rng, MASKS)
    if name == "random":
        side = rng.integers(7, 18)
        mask = rng.choice([-1, 1], (side, side))
    else:
        mask = named_mask(name)
    edges = pick(rng, ("full", "wrap", "open"), (0.8, 0.1, 0.1))
    # Wrapped or open edges need a mask with a flat spectrum, and open ones a field well over twice its size.
    if name == "random" or (edges == "open" and not name.startswith("fibonacci")):
        edges = "full"
    least = {"full": 16, "wrap": max(16, len(mask)), "open": 3 * len(mask)}[edges]
    field = rng.integers(least, 65, 2).tolist()
    if rng.random() < 0.5:
        field[1] = field[0]
    keys["encoding"] = pick(rng, ("pair", "split", "single"), (0.7, 0.15, 0.15))
    if keys["encoding"] != "split":
        keys["pedestal"] = pick(rng, ("footprint", "field"), (0.8, 0.2))
    return Scan(field, mask, edges=edges, label=name, **keys)


def draw_family(rng: Generator, keys: dict[str, Any]) -> Scan:
    """Families are summed as a matrix, so their fields are kept to about a thousand cells."""
    family = pick(rng, FAMILIES)
    field = rng.integers(16, 25, 2).tolist()
    if family == "walsh":
        field = pick(rng, ((16, 16), (16, 32), (32, 16), (32, 32), (16, 64), (24, 28)))
        family += ":" + pick(rng, ("natural", "sequency", "zigzag", "cake"))
    elif family == "ura":
        field = pick(rng, ((17, 19), (29, 31), (23, 23), (20, 20)))
        keys["encoding"] = pick(rng, ("pair", "single"))
    elif family.startswith("fourier"):
        keys["levels"] = 256
    else:
        keys["encoding"] = "pair" if family == "random pairs" else "single"
        count = int(field[0] * field[1] * rng.uniform(1.3, 2.5))
        family = f"random:{count},seed={rng.integers(1000)}"
    return Scan(field, patterns=family, **keys)


@cache
def photograph(name: str) -> Image.Image:
    if name == "grace_hopper.jpg":
        path = get_sample_data(name, asfileobj=False)
    else:
        path = files("skimage") / "data" / name
    with Image.open(str(path)) as image:
        return image.convert("L").convert("F")


def draw_object(rng: Generator, field: tuple[int, int], flawed: bool) -> tuple[np.ndarray, str]:
    """An object from 0 to 1 on the fine grid, and its name."""
    rows, cols = field
    kind = "photograph"
    if not flawed:
        kind = pick(rng, ("photograph", "points", "flat", "dark border"), (0.7, 0.1, 0.08, 0.12))
    if kind == "flat":
        return np.full((FINE * rows, FINE * cols), rng.uniform(0.2, 1)), kind
    if kind == "points":
        cells = np.zeros(field)
        count = rng.integers(1, 13)
        cells.flat[rng.choice(cells.size, count)] = rng.uniform(0.3, 1, count)
        return enlarged(cells), kind
    name = pick(rng, PHOTOGRAPHS)
    image = photograph(name)
    scale = min(image.height / rows, image.width / cols) * rng.uniform(0.3, 0.99)
    top = rng.uniform(0, image.height - scale * rows)
    left = rng.uniform(0, image.width - scale * cols)
    box = (left, top, left + scale * cols, top + scale * rows)
    fine = np.asarray(image.resize((FINE * cols, FINE * rows), Image.Resampling.BILINEAR, box), float) / 255
    if kind == "dark border":
        border = FINE * rng.integers(2, min(field) // 3)
        return np.pad(fine[border:-border, border:-border], border), f"{name} in a dark border"
    return fine, name


def enlarged(cells: np.ndarray) -> np.ndarray:
    return cells.repeat(FINE, axis=-2).repeat(FINE, axis=-1)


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


def residual(case: Case) -> float:
    """What the best fit of all noise-free exposures and a dark level leaves, as rms per spare reading."""
    optics = Optics(case.scan)
    # The ideal readings fit exactly. Without them, LSQR's tolerance is relative to the flaw.
    passes = case.noise_free[..., 0] - optics.read(case.truth)
    mean = passes.mean(axis=0)
    spare = mean.size - case.truth.size - 1
    if case.scan.edges == "open":
        # Some cells are left open, so the spare readings are counted by what a fit leaves of white noise.
        spare = round(optics.unexplained(np.random.default_rng(0).standard_normal(mean.shape)))
    squares = np.sum((passes - mean) ** 2)
    if spare > 0:
        squares += len(passes) * optics.unexplained(mean)
    spare = max(spare, 0) + passes.size - mean.size
    return float(np.sqrt(squares / max(spare, 1)))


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


class Detector:
    """Shot noise, read noise or both, perhaps with a dark level and a converter."""

    def __init__(self, rng: Generator, scan: Scan, ideal: np.ndarray) -> None:
        kind = pick(rng, ("shot", "read", "shot and read"), (0.45, 0.25, 0.3))
        photons = log_uniform(rng, 30, 1e8)
        mean = ideal.mean()
        self.description = f"{kind} noise as of {photons:.2g} photons"
        self.photon = 0.0
        self.read_noise = 0.0
        self.dark = 0.0
        self.step = 0.0
        if "shot" in kind:
            self.photon = mean / photons
        if "read" in kind:
            self.read_noise = mean / np.sqrt(photons) * log_uniform(rng, 0.3, 2)
        # With one sign a dark level goes into the image, and the scan would not be clean.
        if rng.random() < 0.3 and scan.encoding.signs == 2:
            self.dark = mean * log_uniform(rng, 0.01, 1)
            self.description += ", dark level"
        if rng.random() < 0.25:
            bits = pick(rng, (12, 14, 16))
            self.step = 1.5 * (ideal.max() + self.dark) / 2**bits
            self.description += f", {bits} bits"

    def rms(self, light: np.ndarray) -> float:
        return float(np.sqrt(self.photon * light.mean() + self.read_noise**2 + self.step**2 / 12))

    def read(self, rng: Generator, light: np.ndarray) -> np.ndarray:
        if self.photon:
            # An FFT leaves darkness a rounding error below zero.
            light = self.photon * rng.poisson(np.maximum(light, 0) / self.photon)
        readings = light + self.dark + self.read_noise * rng.standard_normal(light.shape)
        if self.step:
            return self.step * np.rint(readings / self.step)
        return readings


def describe(scan: Scan) -> str:
    words = [scan.label, "{}x{}".format(*scan.field), scan.encoding.name]
    if scan.mask is not None:
        words += [f"edges={scan.edges}", f"pedestal={scan.pedestal}"]
    return " ".join([*words, f"levels={scan.levels}", f"order={scan.order}", f"repeats={scan.repeats}"])


def case(seed: int, flawed: bool) -> Case:
    """The same case for the same arguments. The clean and the flawed case of one seed are unrelated."""
    rng = np.random.default_rng([seed, flawed])
    scan = draw_scan(rng)
    fine, name = draw_object(rng, scan.field, flawed)
    rows, cols = scan.field
    truth = fine.reshape(rows, FINE, cols, FINE).mean(axis=(1, 3))
    optics = Optics(scan)
    ideal = np.broadcast_to(optics.read(truth), scan.shape)[..., None]
    detector = Detector(rng, scan, ideal)
    unflawed = detector.read(rng, ideal)
    description = f"{describe(scan)}; {name}; {detector.description}"
    if not flawed:
        return Case(scan, unflawed, unflawed, ideal, detector.rms(ideal), truth, "", description)
    flaws = possible_flaws(optics)
    # Any scan can have a flaw in time, so those are drawn less often, to even out the counts.
    shares = np.where(np.isin(flaws, TIME_FLAWS), 0.3, 1)
    flaw = pick(rng, flaws, (shares / shares.sum()).tolist())
    light, size = with_flaw(rng, optics, fine, truth, flaw)
    light = np.broadcast_to(light, scan.shape)[..., None]
    readings = detector.read(rng, light)
    description = f"{flaw} {size}; {description}"
    return Case(scan, readings, unflawed, light, detector.rms(light), truth, flaw, description)
