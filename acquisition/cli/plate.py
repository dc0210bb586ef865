"""The command that draws a plate, or finds its tiles in a picture."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .terminal import AsJson, ExperimentFile, report

UNITS = {
    "rms_error": "of a clear cell's light",
    "largest_error": "of a clear cell's light",
    "turn": "degrees",
    "blur": "cells",
    "centre": "pixels",
    "offset": "cells",
}


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _refuse(options: dict[str, Any], reason: str) -> None:
    from ...masks import InputError

    for name in options:
        raise InputError(f"--{name.replace('_', '-')} {reason}.")


def plate(
    experiment: ExperimentFile,
    out: Annotated[Path, Option(help="The drawing: .gds, .dxf or a .png preview. With --image: .npy.")],
    grey: Annotated[str | None, Option(help="Grey levels as a halftone (default) or thickness.")] = None,
    min_feature: Annotated[
        float | None, Option(help="The narrowest clear or opaque feature, in the stage's unit.")
    ] = None,
    layers: Annotated[int | None, Option(help="The most layers for --grey thickness. By default 8.")] = None,
    unit: Annotated[str | None, Option(help="The stage's unit: mm (default), um, nm, m or in.")] = None,
    label: Annotated[str | None, Option(help="Text on the plate. By default the mask's name.")] = None,
    rendered: Annotated[Path | None, Option(help="Save the light of the drawn cells as .npy.")] = None,
    image: Annotated[Path | None, Option(help="A camera's picture in which to find the tiles.")] = None,
    flat: Annotated[Path | None, Option(help="A picture of the beam with no plate.")] = None,
    dark: Annotated[Path | None, Option(help="A picture with no beam.")] = None,
    oversample: Annotated[int | None, Option(help="Pixels to a cell in the tiles. By default 4.")] = None,
    sharpen: Annotated[bool, Option("--sharpen", help="Remove the picture's blur, as the camera's.")] = False,
    as_json: AsJson = False,
) -> None:
    """Draw the plate for a mask shop, or with --image find its tiles in a picture."""
    from ..plates.drawing import draw_plate
    from ..plates.finding import find_tiles

    drawing = _given(
        grey=grey, min_feature=min_feature, layers=layers, unit=unit, label=label, rendered=rendered
    )
    finding = _given(flat=flat, dark=dark, oversample=oversample, sharpen=sharpen or None)
    if image is not None:
        _refuse(drawing, "is for a drawing, so leave it out with --image")
        report(find_tiles(experiment, image, out, **finding), as_json, UNITS)
        return
    _refuse(finding, "needs --image")
    if grey != "thickness":
        _refuse(_given(layers=layers), "needs --grey thickness")
    report(draw_plate(experiment, out, **drawing), as_json, UNITS)
