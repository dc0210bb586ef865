"""The command that brings in another program's readings."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ... import acquisition
from .terminal import AsJson, report, say

if TYPE_CHECKING:
    from ..images.stored import StoredScan


def import_(
    readings: Annotated[Path, Argument(metavar="READINGS", help="Text, .npy, .npz, .mat, HDF5 or TIFF.")],
    experiment: Annotated[Path | None, Option(help="An experiment file. Only [scan] is needed.")] = None,
    out: Annotated[Path | None, Option(help="The new scan file.")] = None,
    listing: Annotated[bool, Option("--list", help="List the file's channels, and import nothing.")] = False,
    column: Annotated[
        list[str] | None, Option(help="A channel's name, or its number from 1. Repeat it for several.")
    ] = None,
    variable: Annotated[str | None, Option(help="An array in a .npz, .mat or HDF5 file.")] = None,
    decimal: Annotated[str | None, Option(help="point or comma, where the file does not show.")] = None,
    lag: Annotated[str, Option(help="N, where reading k+N belongs to exposure k, or auto.")] = "0",
    trigger: Annotated[str | None, Option(help="Cut a trace by this channel.")] = None,
    edge: Annotated[str | None, Option(help="rising (the default), falling, both, high or low.")] = None,
    period: Annotated[float | None, Option(help="Cut a trace every so many seconds.")] = None,
    start: Annotated[float | None, Option(help="Seconds from the first sample to the first period.")] = None,
    settle: Annotated[
        float | None,
        Option(help="Seconds to drop from each exposure of a trace. By default a quarter of it."),
    ] = None,
    interval: Annotated[float | None, Option(help="Seconds between samples, in place of the file's.")] = None,
    order: Annotated[
        str | None, Option(help="position, or tile if all of one tile's readings come first.")
    ] = None,
    positions: Annotated[
        Path | None, Option(help="Each exposure's (row, col) in cells: the readings' shape, then 2.")
    ] = None,
    x_column: Annotated[str | None, Option(help="The x motor's column, in the stage's units.")] = None,
    y_column: Annotated[str | None, Option(help="The y motor's column, in the stage's units.")] = None,
    monitor: Annotated[str | None, Option(help="Divide by this channel, over its first value.")] = None,
    as_json: AsJson = False,
) -> None:
    """Make a scan file from another program's readings."""
    from ...masks import InputError

    if listing and out is None:
        report(acquisition.list_channels(readings, variable=variable, decimal=decimal), as_json)
        return
    if listing or experiment is None or out is None:
        raise InputError("give either --experiment EXP.toml and --out SCAN.h5, or --list.")
    stored = acquisition.import_readings(
        readings,
        experiment,
        out,
        column=column or (),
        variable=variable,
        decimal=decimal,
        lag=lag,
        trigger=trigger,
        edge=edge,
        period=period,
        start=start,
        settle=settle,
        interval=interval,
        order=order,
        positions=positions,
        x_column=x_column,
        y_column=y_column,
        monitor=monitor,
    )
    start_document = stored.runs[0].start
    exposures = len(stored.scan)
    measured = start_document["huffghost"]["count"]
    source = start_document["source"]
    if as_json:
        facts = {
            "file": str(out),
            "exposures": exposures,
            "measured": measured,
            "column": source["column"],
            "lag": source["lag"],
            "order": stored.scan.order,
            "positions": stored.positions is not None,
            "monitor": source.get("monitor"),
        }
        report(facts, as_json)
    else:
        say(f"Imported readings for {measured:,} of {exposures:,} exposures into {out}.")
        say(f"Took {'; '.join(_taken(stored))}.")


def _taken(stored: "StoredScan") -> list[str]:
    """What an import used, in phrases."""
    source = stored.runs[0].start["source"]
    phrases = ["readings from the whole array"]
    if source["column"] != ["all"]:
        phrases = [f"readings from column {', '.join(source['column'])}"]
    if "monitor" in source:
        phrases[0] += f", divided by the monitor {source['monitor']}"
    if "x_column" in source:
        phrases.append(f"positions from columns {source['x_column']} and {source['y_column']}")
    elif stored.scan.shape[-1] > 1:
        phrases.append(f"{stored.scan.order} order")
    if "positions" in source:
        phrases.append(f"positions from {source['positions']}")
    if stored.plate_arrays():
        phrases.append("the experiment's measured tiles")
    return phrases
