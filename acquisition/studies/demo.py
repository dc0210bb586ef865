"""A whole simulated experiment, from nothing to a figure."""

import itertools
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ...masks import InputError
from ...masks.io.arrays import grey
from ..experiments.objects import fitted, read_object, resolution_target
from ..images.figures import save_overview
from ..recording.replay import Callback
from ..session.engine import run_experiment

TARGET_FIELD = (72, 96)
LONGEST_SIDE = 128
"""A larger image is shrunk to this many cells, so that the demo stays quick."""
READ_NOISE = 0.01
"""As a share of the brightest cell. A choice, so that the figure has an error to show."""
FILES = ("experiment.toml", "object.npy", "scan.h5", "demo.png")
EXPERIMENT = """\
# Change anything here, then: huffghost run experiment.toml --out another.h5
[scan]
field = [{rows}, {cols}]
mask = "fibonacci:11"

[modulator]
driver = "sim"

[detector]
driver = "sim"

[bench]
object = "object.npy"
read_noise = {noise:.3g}
"""


def _object(path: Path) -> np.ndarray:
    image = read_object(path)
    if image.ndim == 3:
        # Grey, RGB or RGBA.
        if image.shape[2] not in (1, 3, 4):
            raise InputError(f"{path} has shape {image.shape}, but the demo takes one grey or colour image.")
        image = grey(path, image)
    scale = min(1.0, LONGEST_SIDE / max(image.shape))
    rows, cols = (max(1, round(length * scale)) for length in image.shape)
    return fitted(image, (rows, cols), path.name)


def _new_folder() -> Path:
    numbered = (Path(f"huffghost-demo-{number}") for number in itertools.count(1))
    return next(path for path in numbered if not path.exists())


def demo(
    image: Path | str | None = None, out: Path | str | None = None, *, callbacks: Iterable[Callback] = ()
) -> Path:
    """Scan `image`, or a resolution target, on the simulated bench. Returns the folder of results.

    The folder `out`, by default a new numbered one, gets the experiment file, its object, the scan file
    `scan.h5` and the figure `demo.png`. An image over 128 pixels long is resized.

        figure = demo("photo.jpg") / "demo.png"
    """
    values = resolution_target(TARGET_FIELD) if image is None else _object(Path(image))
    folder = _new_folder() if out is None else Path(out)
    if folder.is_file():
        raise InputError(f"{folder} is a file, but the demo needs a folder. Choose another.")
    if taken := [name for name in FILES if (folder / name).exists()]:
        raise InputError(
            f"{folder} already holds {', '.join(taken)}, which the demo never overwrites. Choose another."
        )
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "object.npy", values)
    rows, cols = values.shape
    text = EXPERIMENT.format(rows=rows, cols=cols, noise=READ_NOISE * np.abs(values).max())
    (folder / "experiment.toml").write_text(text, encoding="utf-8")
    stored = run_experiment(folder / "experiment.toml", folder / "scan.h5", callbacks=callbacks)
    save_overview(stored, folder / "demo.png")
    return folder
