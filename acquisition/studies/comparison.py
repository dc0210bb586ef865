"""Dry runs of several pattern families on one object, on equal terms."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...devices import Bench
from ...masks import InputError, Scan
from ...masks.errors import choose, log
from ...masks.huffman.golay import golay_sides
from ...masks.specs.keys import key_for
from ..experiments.experiment import Experiment, as_experiment, build_experiment
from ..images.export import FIGURE_FORMATS, check_output
from ..images.figures import panel
from ..session.engine import run_experiment
from .dose import Dose, dose
from .expected_error import rms

TERMS = {
    "time": "equal time, with the same source",
    "dose": "equal dose in equal time, with the source adjusted",
    "peak": "equal dose at equal peak dose rate, for as long as that takes",
}
MAX_CELLS = 128 * 128
"""A choice: the random patterns are solved as a matrix, which grows as the square of the cells."""
FLAWS = ("contrast", "gamma", "blur", "drift", "seed")
_PATTERN_KEYS = ("mask", "patterns", "encoding", "edges", "pedestal", "kappa")
_SIMULATED_EXPOSURE = 1e-4
"""Seconds. Only the light collected matters, so every exposure is run as this one, with scaled light."""
_NAME_LENGTH = 24
"""The characters of a name that fit over a panel."""
_LEAST_BAR = 1e-18
"""Stands for zero on a logarithmic axis."""


def _contenders(experiment: Experiment, others: Sequence[str]) -> dict[str, dict[str, Any]]:
    """The `[scan]` keys of each. The experiment's own scan comes first, and sets the budget."""
    field = experiment.scan.field
    own = experiment.tables["scan"]
    size = max(3, min(field) // 2)
    keys = [
        {key: own[key] for key in _PATTERN_KEYS if key in own},
        {"mask": f"design:{size},bits=1"},
        {"mask": f"golay:{max(golay_sides(size))}"},
        {"patterns": "walsh:sequency"},
        {"patterns": f"random:{2 * math.prod(field)},seed=1", "encoding": "pair"},
        {"patterns": "raster"},
    ]
    for spec in others:
        keys.append({key_for(spec, field, experiment.folder): spec})
    contenders: dict[str, dict[str, Any]] = {}
    for chosen in keys:
        contenders.setdefault(chosen.get("mask") or chosen["patterns"], chosen)
    return contenders


def _terms(equal: str, seconds: float, target: Dose, scan: Scan, light: Dose) -> tuple[float, float]:
    """The exposure time and the source's brightness. `light` is the dose for exposures of one second."""
    if equal == "peak":
        source = target.peak_rate / light.peak_rate
        return target.total / (light.total * source), source
    exposure = seconds / len(scan)
    if equal == "dose":
        return exposure, target.total / (light.total * exposure)
    return exposure, 1.0


def _simulated(
    experiment: Experiment, keys: dict[str, Any], image: np.ndarray, source: float = 1.0
) -> Experiment:
    """The same bench with another source or exposure, in units in which the object is unchanged."""
    flaws = experiment.bench
    modulator = experiment.instruments["modulator"].settings
    exposure = keys.get("exposure", experiment.scan.exposure)
    bench = {key: getattr(flaws, key) for key in FLAWS if getattr(flaws, key) is not None}
    bench["read_noise"] = flaws.read_noise * math.sqrt(experiment.scan.exposure / exposure) / source
    bench["dark"] = flaws.dark / source
    bench["photon_rate"] = flaws.photon_rate
    if flaws.photon_rate:
        bench["photon_rate"] = flaws.photon_rate * source * exposure / _SIMULATED_EXPOSURE
    tables = {
        "scan": keys | {"field": list(experiment.scan.field), "exposure": _SIMULATED_EXPOSURE},
        "modulator": {
            "driver": "sim",
            "bits": modulator.bits,
            "grey": modulator.grey,
            "cell": modulator.cell,
        },
        "detector": {"driver": "sim"},
        "bench": bench,
    }
    return replace(build_experiment("", tables, experiment.folder), image=image)


def _draw(
    path: Path, title: str, truth: np.ndarray, rows: list[dict[str, Any]], images: list[np.ndarray]
) -> None:
    figure = Figure(figsize=(3.1 * (len(rows) + 1), 7.2), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=(1.25, 1))
    above = figure.add_subfigure(grid[0])
    below = figure.add_subfigure(grid[1])
    pictures = above.subplots(1, len(rows) + 1)
    scale = {"vmin": min(0, truth.min()), "vmax": truth.max()}
    panel(pictures[0], truth, "object", **scale)
    names = [row["name"][-_NAME_LENGTH:] for row in rows]
    for axes, name, row, image in zip(pictures[1:], names, rows, images, strict=True):
        panel(axes, image, name, f"rms error {row['rms_error']:.2g}", **scale)
    measures = {
        "rms_error": "rms error",
        "time": "time, s",
        "dose": "dose, cell s",
        "peak_dose_rate": "peak dose rate",
    }
    heights = -np.arange(len(rows))
    for axes, (key, label) in zip(below.subplots(1, 4, sharey=True), measures.items(), strict=True):
        values = np.maximum([row[key] for row in rows], _LEAST_BAR)
        bars = axes.barh(heights, values, log=True, color="tab:blue")
        axes.bar_label(bars, fmt="%.2g", padding=3)
        axes.set(xlabel=label, xlim=(np.nanmin(values) / 10, np.nanmax(values) * 10))
        axes.set_yticks(heights, names, parse_math=False)
    figure.suptitle(f"Pattern families at {title}", fontsize=15)
    figure.savefig(path, dpi=100)


def compare(
    experiment: Experiment | Path | str,
    equal: str = "time",
    *,
    also: Sequence[str] = (),
    figure: Path | str | None = None,
) -> dict[str, Any]:
    """Dry-run an experiment's scan, a designed mask, a Golay pair, and Walsh, random and raster patterns.

    `equal` is "time", "dose" or "peak" (dose rate). `also` names more masks, families or files. Each of
    `results` has `name`, `exposures`, `time` (seconds of exposure), `dose`, `peak_dose_rate` and `rms_error`,
    as in `estimate`. `figure` is a .png, .pdf or .svg file to draw them in.

        best = compare("experiment.toml", "dose")["best"]
    """
    choose("measure to hold equal:", equal, TERMS)
    if figure is not None:
        check_output(Path(figure), FIGURE_FORMATS)
    experiment = as_experiment(experiment)
    scan = experiment.scan
    flaws = experiment.bench
    if math.prod(scan.field) > MAX_CELLS or "modulator" not in experiment.instruments:
        raise InputError(f"compare needs a [modulator], and a field within the limit of {MAX_CELLS:,} cells.")
    if not (flaws.read_noise or flaws.photon_rate):
        log.warning("The bench has no noise, so every family can be exact. Set read_noise or photon_rate.")
    truth = np.atleast_3d(experiment.object()).mean(axis=2)
    response = Bench(truth, **dict(flaws)).response(scan.encoding.top)
    seconds = scan.exposure * scan.repeats * math.prod(scan.shape[1:])
    target = None
    rows = []
    images = []
    with tempfile.TemporaryDirectory() as folder:
        for name, keys in _contenders(experiment, also).items():
            try:
                trial = _simulated(experiment, keys, truth).scan
                light = dose(trial, response, 1.0)
                if target is None:
                    target = Dose(light.total * seconds / len(trial), light.peak_rate)
                exposure, source = _terms(equal, seconds, target, trial, light)
                run = _simulated(experiment, keys | {"exposure": exposure}, truth, source)
                stored = run_experiment(run, Path(folder, f"{len(rows)}.h5"))
                image = stored.image
                if image is None:
                    image = stored.reconstruct().image
            except InputError as error:
                if not rows or name in also:
                    raise
                log.warning("%s is left out: %s", name, error)
                continue
            images.append(image)
            rows.append(
                {
                    "name": name,
                    "exposures": len(trial),
                    "time": exposure * len(trial),
                    "dose": light.total * exposure * source,
                    "peak_dose_rate": light.peak_rate * source,
                    "rms_error": rms(image - truth),
                }
            )
    if figure is not None:
        _draw(Path(figure), TERMS[equal], truth, rows, images)
    return {
        "equal": TERMS[equal],
        "results": rows,
        "best": min(rows, key=lambda row: row["rms_error"])["name"],
    }
