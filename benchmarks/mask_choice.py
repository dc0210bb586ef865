"""The tables of docs/choosing-a-mask.md: noise, a sample larger than the field, and a plate's costs.

python benchmarks/mask_choice.py
"""

import logging
import tempfile
from pathlib import Path

import numpy as np
from parts.samples import portrait, rms
from scipy import signal

from huffghost.acquisition import compare, estimate, load_experiment, run_experiment
from huffghost.analysis import reconstruct
from huffghost.masks import Scan

FIELD = 64
SIDE = 32
MASKS = ("golay:32", "design:32,bits=1", "design:32,levels=3", "design:32,bits=8", "fibonacci:11")
SEEDS = 8
READ_NOISE = 0.1
PITCH = 0.1
SECONDS_A_POSITION = 0.4
COMPARE = Path(__file__).parents[1] / "examples" / "compare.toml"
SIMULATED = """
[scan]
field = [{field}, {field}]
mask = "{mask}"
exposure = {exposure}
[modulator]
{modulator}
[detector]
driver = "sim"
[bench]
object = "object.npy"
read_noise = {noise}
seed = {seed}
"""
STAGE = """
driver = "grbl"
port = "none"
pitch = {pitch}
tiles = {tiles}
speed = 5.0
settle = 0.05
"""


SAMPLE_SIDE = FIELD + 2 * (SIDE - 1)
SAMPLE = np.asarray(portrait().resize((SAMPLE_SIDE, SAMPLE_SIDE))) / 255
"""It runs on as far as any mask reaches."""
TRUTH = SAMPLE[SIDE - 1 : 1 - SIDE, SIDE - 1 : 1 - SIDE]


def written(folder: Path, mask: str, modulator: str, exposure: float = 0.001, seed: int = 0) -> Path:
    path = folder / "experiment.toml"
    keys = {"mask": mask, "modulator": modulator, "exposure": exposure, "seed": seed}
    path.write_text(SIMULATED.format(field=FIELD, noise=READ_NOISE, **keys))
    return path


def share_of_limit(folder: Path, mask: str) -> float:
    """The least error that a mask of this size allows in as many readings, over the error on the bench."""
    errors = []
    for seed in range(SEEDS):
        stored = run_experiment(written(folder, mask, 'driver = "sim"', seed=seed), folder / "scan.h5")
        errors.append(stored.image - TRUTH)
        stored.path.unlink()
    # Each cell is in `tiles.size` readings, and each holds it at half contrast about the pedestal.
    limit = 2 * READ_NOISE / np.sqrt(Scan((FIELD, FIELD), mask).designed_tiles().size)
    return limit / rms(np.array(errors))


def larger_sample(mask: str) -> list[float]:
    """With no noise: the rms errors with full edges, by default and by `correlate`, and with open edges."""
    scan = Scan((FIELD, FIELD), mask)
    tiles = scan.designed_tiles()
    rim = tiles.shape[1] - 1
    seen = slice(SIDE - 1 - rim, SIDE - 1 + FIELD + rim)
    readings = np.stack([signal.correlate(SAMPLE[seen, seen], tile, "valid") for tile in tiles], axis=-1)
    readings = readings[np.newaxis, ..., np.newaxis]
    opened = Scan(SAMPLE[seen, seen].shape, mask, edges="open")
    images = [
        reconstruct(scan, readings).image,
        reconstruct(scan, readings, "correlate").image,
        reconstruct(opened, readings).image,
    ]
    return [rms(image[np.isfinite(image)].reshape(TRUTH.shape) - TRUTH) for image in images]


def stage_costs(folder: Path, mask: str) -> str:
    """Tiles as close as the scan allows, two to a row, with the same total exposure for every mask."""
    count = Scan((FIELD, FIELD), mask).shape[-1]
    cells = np.array([(tile % 2, tile // 2) for tile in range(count)]) * (FIELD + SIDE - 1)
    stage = STAGE.format(pitch=PITCH, tiles=(cells * PITCH - 100).tolist())
    experiment = load_experiment(written(folder, mask, stage, SECONDS_A_POSITION / count))
    scan = experiment.scan
    settings = experiment.instruments["modulator"].settings
    # The plate must be opaque wherever it covers the field.
    plate = (np.ptp(cells, axis=0) + SIDE + 2 * (FIELD - 1)) * PITCH
    reach = np.ptp(settings.reach(scan), axis=0)
    steps = np.diff(settings.targets(scan.patterns(np.arange(len(scan)))), axis=0)
    facts = estimate(experiment)
    return (
        f"{count} tiles, plate {plate[0]:.1f} x {plate[1]:.1f} mm, range {reach[0]:.1f} x {reach[1]:.1f} mm, "
        f"path {np.linalg.norm(steps, axis=1).sum() / 1000:.2f} m, {len(scan):,} exposures, "
        f"{facts['duration'] / 60:.0f} min"
    )


def families(folder: Path) -> None:
    for noise in ("read_noise = 0.1", "photon_rate = 1e6"):
        path = folder / "compare.toml"
        path.write_text(COMPARE.read_text().replace("read_noise = 0.1", noise))
        for equal in ("time", "dose", "peak"):
            rows = compare(path, equal)["results"]
            print(f"{noise}, equal {equal}:", *(f"{row['name']} {row['rms_error']:.2g}" for row in rows))
            print(f"    raster: peak dose rate {rows[-1]['peak_dose_rate'] / rows[0]['peak_dose_rate']:.3g}x")


def main() -> None:
    logging.getLogger("huffghost").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "object.npy", TRUTH)
        print("mask: share of the noise limit; error on a larger sample (default, correlate, open edges)")
        for mask in MASKS:
            errors = (f"{error:.2g}" for error in larger_sample(mask))
            print(f"{mask}: {share_of_limit(folder, mask):.3f};", *errors, flush=True)
        for mask in ("design:32,bits=1", "golay:32"):
            print(f"{mask}: {stage_costs(folder, mask)}", flush=True)
        families(folder)


if __name__ == "__main__":
    main()
