"""The paper's figures, drawn from this package's arrays."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import correlate

from ...analysis import demodulate, embed_watermark, locate_watermark
from ...masks import make_mask
from ...masks.huffman.correlation import autocorrelation
from ...masks.huffman.measures import measure
from ...masks.huffman.projections import project
from ...masks.optimisation.probes import airy
from ..experiments.objects import resolution_target
from ..images.figures import panel, signed
from .checks import WATERMARK_CORNER, h53, noise_image

SPECTRUM_SIZE = 256
HEIGHT_INCHES = 4.2


def _phase(mask: np.ndarray) -> np.ndarray:
    """The phase of the spectrum about the mask's centre, with zero frequency in the middle."""
    margins = [((SPECTRUM_SIZE - n + 1) // 2, (SPECTRUM_SIZE - n) // 2) for n in mask.shape]
    padded = np.pad(mask.astype(float), margins)
    spectrum = np.fft.fft2(np.fft.ifftshift(padded))
    return np.angle(np.fft.fftshift(spectrum))


def _diffuse_image(figure: Figure) -> None:
    mask = make_mask("design:128,bits=8").astype(float)
    sample = np.rint(255 * resolution_target((128, 128)))
    signal = correlate(sample, mask, "full")
    image = demodulate(signal, mask, "correlate")
    axes = figure.subplots(1, 4)
    panel(axes[0], mask, "a  Diffuse mask", "design:128,bits=8", **signed(mask))
    panel(axes[1], _phase(mask), "b  Phase of its spectrum", "radians", cmap="twilight")
    panel(axes[2], signal / np.abs(mask).max(), "c  Object under the mask", "the whole signal")
    error = np.abs(image - sample).max()
    panel(axes[3], image, "d  One correlation", f"largest error {error:.2f} grey levels")


def _sequences(figure: Figure) -> None:
    curves = {
        "a  Fibonacci sequences": {f"length {n}": make_mask(f"fibonacci:{n}", 1) for n in (15, 23, 27)},
        "b  H53, a projection of H27x27": {"length 53": h53()},
        "c  Fibonacci, Pell and b = 6": {f"b = {b}": make_mask(f"fibonacci:15,b={b}", 1) for b in (2, 4, 6)},
    }
    for axes, (title, sequences) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        for (label, values), marker in zip(sequences.items(), "osD", strict=False):
            place = np.arange(len(values)) - len(values) // 2
            axes.plot(place, values / np.abs(values).max(), marker=marker, markersize=4, label=label)
        axes.set_title(title, loc="left", fontweight="bold")
        axes.set(xlabel="cell", ylabel="value over peak")
        axes.legend()


def _projections(figure: Figure) -> None:
    mask = make_mask("fibonacci:7")
    axes = figure.subplots(1, 4)
    halves = [
        (axes[0], axes[1], "a  H7x7", mask),
        (axes[2], axes[3], "b  Its autocorrelation", autocorrelation(mask)),
    ]
    for picture, lines, title, values in halves:
        panel(picture, values, title, **signed(values))
        for direction in ((1, 0), (1, 1), (1, -1)):
            sums = project(values, direction)
            place = np.arange(len(sums)) - len(sums) // 2
            lines.plot(place, sums, ".-", label="{}:{}".format(*direction))
        lines.legend(title="projection")


def _watermark(figure: Figure) -> None:
    image = noise_image()
    mask = make_mask("quasi:9")
    marked = embed_watermark(image, mask, WATERMARK_CORNER)
    axes = figure.subplots(1, 4)
    panel(axes[0], image, "a  Noise from 0 to 31")
    panel(axes[1], correlate(image, mask, "same"), "b  Correlated with H9x9")
    panel(axes[2], marked, "c  With H9x9 hidden in it")
    found = f"the corner is found at {locate_watermark(marked, mask)[0]}"
    panel(axes[3], correlate(marked, mask, "same"), "d  Correlated with H9x9", found)


def _airy(figure: Figure) -> None:
    plain = airy(63, tweak=False)
    tweaked = airy(63)
    measures = measure(tweaked)
    left, middle, right = figure.subplots(1, 3)
    left.plot(plain, color="tab:red", label="sampled and rounded")
    left.plot(tweaked, "D", markersize=4, label="tweaked")
    left.set_title("a  Airy sequence in 7 bits", loc="left", fontweight="bold")
    left.legend()
    middle.plot(np.square(tweaked.astype(float)))
    middle.set_title("b  Its square, a fold caustic", loc="left", fontweight="bold")
    right.plot(np.arange(-62, 63), autocorrelation(tweaked))
    right.set_title("c  Its autocorrelation", loc="left", fontweight="bold")
    right.set_xlabel(
        f"M = {measures.merit:.0f}, R = {measures.sidelobe_ratio:.1f}, S = {measures.flatness_over_min:.3f}"
        " (printed: 575, 83.9, 0.094)"
    )


def _zernike(figure: Figure) -> None:
    phase = _phase(make_mask("fibonacci:31"))
    phase = np.unwrap(np.unwrap(phase, axis=0), axis=1)
    # The part within `radius` samples of zero frequency is drawn, with its phase there taken as 0.
    radius = 100
    middle = slice(SPECTRUM_SIZE // 2 - radius, SPECTRUM_SIZE // 2 + radius + 1)
    phase = phase[middle, middle]
    phase -= phase[radius, radius]
    across = np.linspace(-1, 1, len(phase))
    x, y = np.meshgrid(across, across)
    # Zernike's tilt and coma, both along the diagonal.
    tilt = x + y
    coma = 3 * tilt - (3 * (x**2 + y**2) - 2) * tilt
    coma *= np.abs(phase).max() / np.abs(coma).max()
    titles = ("a  Phase of H31x31", "b  Tilt less coma")
    for axes, values, title in zip(figure.subplots(1, 2), (phase, coma), titles, strict=True):
        panel(axes, values, title, "radians", **signed(values))
        axes.contour(values, 14, colors="0.2", linewidths=0.5)


FIGURES: dict[str, tuple[float, Callable[[Figure], None]]] = {
    "diffuse-image": (16, _diffuse_image),
    "sequences": (15, _sequences),
    "projections": (16, _projections),
    "watermark": (16, _watermark),
    "airy": (15, _airy),
    "zernike": (9, _zernike),
}
"""By the name of its file, each figure's width in inches and the function that draws it."""


def draw_all(folder: Path) -> Iterator[Path]:
    for name, (width, draw) in FIGURES.items():
        figure = Figure(figsize=(width, HEIGHT_INCHES), layout="constrained")
        draw(figure)
        path = folder / f"{name}.png"
        figure.savefig(path, dpi=100)
        yield path
