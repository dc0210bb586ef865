"""The drawing of an experiment's plate, for a mask shop."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from ...masks import InputError
from ...masks.arguments import checked_whole, is_real
from ...masks.errors import choose, log
from ..experiments.experiment import load_experiment, stage_of
from ..images.export import check_output, save_image
from ..storage.drafts import drafted
from .formats import CLEAR_LAYER, GRID, WRITERS, Drawing
from .greys import Rendering, halftone, thickness
from .layout import flipped, made_tiles, scanned_windows, tile_corners
from .shapes import boxes, markings

MICROMETRES = {"m": 1e6, "mm": 1e3, "um": 1.0, "µm": 1.0, "nm": 1e-3, "in": 25400.0}
# These are choices. They refuse what no shop could make, or no layout viewer open.
MAX_LAYERS = 16
MAX_LABEL = 80
MAX_BOXES = 10**6
_FINEST = 20 * GRID
"""In µm. Rounding to the drawing's grid changes a feature of this size by up to 5%."""
_FURTHEST = (2**31 - 1) * GRID
"""In µm. GDSII's coordinates are 32-bit integers."""
_USUAL_DIVISIONS = 32
"""The most sub-cells along a cell if no minimum feature is given. A choice: four steps to an 8-bit level."""
_SLACK = 1e-9
"""Lets sizes that are equal pass in spite of rounding."""


def _checked_unit(unit: str | None, driver: str) -> str:
    if unit is None:
        if driver != "grbl":
            log.warning("The stage's unit is taken to be mm. If it is another, give --unit.")
        return "mm"
    choose("unit", unit, MICROMETRES)
    if driver == "grbl" and unit != "mm":
        raise InputError(f"a GRBL stage's pitch and tiles are in mm, not {unit}. Leave out --unit.")
    return unit


def _finest_share(min_feature: float | None, pitch: float, unit: str) -> float:
    """The smallest feature that may be drawn, as a share of a cell."""
    if min_feature is None:
        min_feature = pitch / _USUAL_DIVISIONS
    if not (is_real(min_feature) and 0 < min_feature < math.inf):
        raise InputError(f"--min-feature must be a length above 0, in {unit}, not {min_feature}.")
    min_feature = max(min_feature, _FINEST / MICROMETRES[unit])
    if min_feature > pitch * (1 + _SLACK):
        raise InputError(
            f"a cell of {pitch:g} {unit} is under the minimum feature of {min_feature:g} {unit}. "
            "Use a larger pitch, and check that --min-feature is in the stage's unit."
        )
    return min_feature / pitch


def _check_gaps(corners: np.ndarray, shape: tuple[int, ...], finest: float) -> None:
    """Within a tile every feature is a whole number of sub-cells, but the strip between two tiles is not."""
    for one, other in itertools.combinations(range(len(corners)), 2):
        gap = (abs(corners[one] - corners[other]) - shape).max()
        if gap < finest - _SLACK and abs(gap) > _SLACK:
            raise InputError(
                f"the opaque strip between tiles {one + 1} and {other + 1} is under the minimum feature. "
                "Move them further apart."
            )


def _render(tiles: np.ndarray, grey: str, finest: float, layers: int) -> Rendering:
    if np.isin(tiles, (0, 1)).all():
        return Rendering(tiles)
    if grey == "thickness":
        return thickness(tiles, layers)
    return halftone(tiles, int(1 / finest + _SLACK))


def _tile_layers(rendering: Rendering, corners: np.ndarray) -> dict[int, np.ndarray]:
    size = 1 / rendering.divisions
    clear = [boxes(rendering.clear(tile), size, corner) for tile, corner in enumerate(corners)]
    layers = {CLEAR_LAYER: np.concatenate(clear)}
    for layer, covered in enumerate(rendering.covered, CLEAR_LAYER + 1):
        absorber = [boxes(cells, 1, corner) for cells, corner in zip(covered, corners, strict=True)]
        layers[layer] = np.concatenate(absorber)
    return layers


def _extent(drawing: Drawing) -> np.ndarray:
    """The drawing's width and height in µm, if a file can hold it."""
    every = np.concatenate([*drawing.layers.values(), drawing.windows])
    if len(every) > MAX_BOXES:
        raise InputError(
            f"the drawing has {len(every):,} shapes, past the limit of {MAX_BOXES:,}. Use a smaller mask."
        )
    extent = np.ptp(drawing.points(every.reshape(-1, 2)), axis=0)
    if extent.max() > _FURTHEST:
        raise InputError(f"the plate would be {extent.max() / 1e6:.3g} m across. Check pitch and --unit.")
    return extent


def draw_plate(
    experiment: Path | str,
    out: Path | str,
    *,
    grey: str = "halftone",
    min_feature: float | None = None,
    layers: int = 8,
    unit: str | None = None,
    label: str | None = None,
    rendered: Path | str | None = None,
) -> dict[str, Any]:
    """Draw the plate of an experiment with a stage, as .gds or .dxf for a mask shop, or as a .png preview.

    Grey levels become a `"halftone"`, or a `"thickness"` of up to `layers` layers. No clear or opaque
    feature is narrower than `min_feature`, which is in the stage's `unit` (mm by default), as the pitch is.
    `rendered` names a .npy file for the light (tiles, rows, cols) that the drawn cells pass.
    Returns the facts that `huffghost plate` prints. Errors are shares of a clear cell's light.

        draw_plate("examples/grbl.toml", "plate.gds", min_feature=0.02)["largest_error"]
    """
    out = Path(out)
    check_output(out, tuple(WRITERS))
    if rendered is not None:
        check_output(Path(rendered), (".npy",))
    choose("--grey", grey, ("halftone", "thickness"))
    layers = checked_whole("--layers", layers, 1, MAX_LAYERS)
    loaded = load_experiment(experiment, calibrated=False)
    scan = loaded.scan
    stage = stage_of(loaded)
    if stage is None:
        raise InputError(
            f"{experiment} does not say where the tiles lie. A drawing needs a [modulator] that is a stage "
            '(driver = "grbl" or "epics"), with its pitch and tiles.'
        )
    stage.check(scan, fly=False)
    if label is None:
        label = Path(scan.label).name[:MAX_LABEL]
    if len(label) > MAX_LABEL or not label.isprintable():
        raise InputError(f"the label must be one line of up to {MAX_LABEL} characters. Give another --label.")
    unit = _checked_unit(unit, loaded.instruments["modulator"].name)
    finest = _finest_share(min_feature, stage.pitch, unit)

    tiles = made_tiles(scan, stage)
    shape = tiles.shape[1:]
    corners = tile_corners(stage, len(tiles))
    _check_gaps(corners, shape, finest)
    rendering = _render(tiles, grey, finest, layers)
    windows = scanned_windows(scan, corners, shape)
    drawn = _tile_layers(rendering, corners)
    # With no limit from the shop, the label is no finer than the tiles.
    label_dot = finest if min_feature else 1 / rendering.divisions
    marks, label_corner = markings(windows, max(shape), label, label_dot)
    drawn[CLEAR_LAYER] = np.concatenate([drawn[CLEAR_LAYER], marks])
    drawing = Drawing(drawn, windows, stage.pitch * MICROMETRES[unit], label, label_corner)
    extent = _extent(drawing)
    with drafted(out) as draft:
        WRITERS[out.suffix.lower()](drawing, draft)
    if rendered is not None:
        save_image(Path(rendered), flipped(rendering.light, stage), scan)

    error = rendering.light - tiles
    smallest = drawing.pitch * min(1 / rendering.divisions, (marks[:, 2:] - marks[:, :2]).min())
    if len(stage.tiles) > len(tiles):
        log.warning("tiles gives %d places, but the scan needs only %d.", len(stage.tiles), len(tiles))
    if rendering.divisions > 1 and min_feature is None:
        log.warning("The halftone has features of %.3g µm. Give your shop's --min-feature.", smallest)
    if abs(error).max() > _SLACK:
        log.warning(
            "The drawn grey levels are off by up to %.2g of a clear cell. `reconstruct --measured` allows "
            "for that, given the tiles of --rendered or --image.",
            abs(error).max(),
        )
    return {
        "drawing": str(out),
        "tiles": len(tiles),
        "cells": list(shape),
        "pitch_um": drawing.pitch,
        "size_mm": (extent / 1000).tolist(),
        "sub_cells": [rendering.divisions] * 2,
        "smallest_feature_um": float(smallest),
        "rms_error": float(np.sqrt(np.mean(error**2))),
        "largest_error": float(abs(error).max()),
        "absorbers": [
            {"layer": layer, "attenuation_lengths": depth, "transmission": math.exp(-depth)}
            for layer, depth in enumerate(rendering.depths, CLEAR_LAYER + 1)
        ],
    }
