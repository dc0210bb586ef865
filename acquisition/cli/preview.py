"""The command for focusing."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ... import acquisition
from .terminal import DryRun, Emulate, ExperimentFile, say, scanning


def preview(
    experiment: ExperimentFile,
    region: Annotated[
        str | None, Option(metavar="R0:R1,C0:C1", help="Rows and columns of the field, ends left out.")
    ] = None,
    bin: Annotated[int, Option(metavar="N", help="Take N x N cells as one, which is quicker.")] = 1,
    frames: Annotated[int | None, Option(metavar="N", help="Stop after this many images.")] = None,
    out: Annotated[
        Path | None, Option(metavar="IMAGE", help="A .npy, .tif or .png file for the last image.")
    ] = None,
    window: Annotated[
        bool | None, Option(help="Show a window. By default there is one, unless given --frames and --out.")
    ] = None,
    dry_run: DryRun = False,
    emulate: Emulate = False,
) -> None:
    """Scan again and again, to focus and to find the sample. No scan file is written."""
    if window is None and frames is None:
        # With no window, nothing but Ctrl-C would end it, so that has to be asked for.
        window = True
    elif window is None and out is not None:
        window = False
    with scanning():
        acquisition.preview(
            experiment,
            region=region,
            bin=bin,
            frames=frames,
            out=out,
            window=window,
            dry_run=dry_run,
            emulate=emulate,
            say=say,
        )
