"""The command that describes a mask."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .terminal import AsJson, report


def mask(
    spec: Annotated[str, Argument(metavar="SPEC", help="Such as fibonacci:11, golay:32 or a file.")],
    dim: Annotated[int, Option(help="Dimensions. A file keeps its own shape.")] = 2,
    is_set: Annotated[bool, Option("--set", help="The file's first axis counts the masks of a set.")] = False,
    measured: Annotated[
        Path | None, Option(help="The measured light behind the mask's tiles, to report their noise gain.")
    ] = None,
    oversample: Annotated[int, Option(help="Pixels to a cell, for --measured.")] = 1,
    out: Annotated[Path | None, Option(help="Save the signed array as .npy.")] = None,
    patterns: Annotated[
        Path | None, Option(help="Save the pair to display: P.png gives P-plus.png and P-minus.png.")
    ] = None,
    bits: Annotated[int, Option(help="The modulator's depth, for --patterns. 1 gives bit planes.")] = 8,
    cell: Annotated[int, Option(help="Pixels along one cell, for --patterns.")] = 1,
    figure: Annotated[
        Path | None, Option(help="Draw the mask, autocorrelation and spectrum: .png, .pdf or .svg.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print the measures of a mask, and save its array, patterns or figure."""
    from ..studies.mask_report import describe_mask

    facts = describe_mask(
        spec,
        dim,
        out=out,
        patterns=patterns,
        figure=figure,
        bits=bits,
        cell=cell,
        is_set=is_set,
        measured=measured,
        oversample=oversample,
    )
    report(facts, as_json)
