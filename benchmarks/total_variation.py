"""The error of `tv` with its own weight, as a ratio to the error with the best weight on a grid.

None of these objects, patterns, sizes or noise levels is among those that the rule was fitted to.
"""

import numpy as np
import skimage.data
import skimage.transform

from huffghost.analysis import reconstruct
from huffghost.analysis.models.table import scan_model
from huffghost.masks import Scan

FIELD = (28, 36)
OBJECTS = ["astronaut", "text", "shepp_logan_phantom", "horse"]
NOISES = [0.008, 0.05, 0.3, 1.5]
"""The standard deviation that the noise would give a cell of a complete scan. Objects have a peak of 1."""
WEIGHTS = 4 / 2.0 ** np.arange(11)
SCANS = {
    "fibonacci:11": Scan(FIELD, "fibonacci:11"),
    "ura, pairs": Scan(FIELD, patterns="ura", encoding="pair"),
    "raster": Scan(FIELD, patterns="raster"),
    "walsh:zigzag, 512 pairs": Scan(FIELD, patterns="walsh:zigzag,count=512", encoding="pair"),
    "speckle:400, pairs": Scan(FIELD, patterns="speckle:400", encoding="pair"),
    "random:400": Scan(FIELD, patterns="random:400"),
}


def sample(name: str) -> np.ndarray:
    image = getattr(skimage.data, name)().astype(float)
    if image.ndim == 3:
        image = image.mean(axis=2)
    image = skimage.transform.resize(image, FIELD, anti_aliasing=True)
    return image / image.max()


def ratio(scan: Scan, truth: np.ndarray, noise: float, rng: np.random.Generator) -> float:
    exposures = [scan_model(scan, weights=one).forward(truth) for one in np.eye(scan.shape[-1])]
    readings = np.stack(exposures, axis=-1).reshape(*scan.shape, 1)
    gain = scan_model(scan).contrast ** 0.5 / np.linalg.norm(scan.encoding.weights)
    readings += rng.normal(0, noise * gain, readings.shape)

    def error(weight: float) -> float:
        return float(np.linalg.norm(reconstruct(scan, readings, "tv", regularisation=weight).image - truth))

    return error(0) / min(map(error, WEIGHTS))


def main() -> None:
    rng = np.random.default_rng(0)
    objects = [sample(name) for name in OBJECTS]
    for name, scan in SCANS.items():
        ratios = [ratio(scan, truth, noise, rng) for truth in objects for noise in NOISES]
        print(f"{name}: median {np.median(ratios):.2f}, worst {max(ratios):.2f}", flush=True)


if __name__ == "__main__":
    main()
