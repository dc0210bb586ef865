"""The command that brings in another program's readings."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ... import acquisition
from .terminal import AsJson, report, say

if TYPE_CHECKING:
    from ..images.stored import StoredScan

_SHOWN = 5
"""How many first values, and how many names of columns, are printed."""


def import_(
    readings: Annotated[
        Path,
        Argument(
            metavar="READINGS", help="Text, SPEC, a workbook, TDMS, WAV, .npy, .npz, .mat, HDF5 or TIFF."
        ),
    ],
    experiment: Annotated[Path | None, Option(help="An experiment file. Only [scan] is needed.")] = None,
    out: Annotated[Path | None, Option(help="The new scan file.")] = None,
    listing: Annotated[bool, Option("--list", help="List the file's channels, and import nothing.")] = False,
    column: Annotated[
        list[str] | None,
        Option(help="A channel's name or number from 1, a range such as 1-20, or all. It may be repeated."),
    ] = None,
    variable: Annotated[
        str | None, Option(help="An array in a .npz, .mat or HDF5 file, a sheet, or a TDMS group.")
    ] = None,
    decimal: Annotated[str | None, Option(help="point or comma, where the file does not show.")] = None,
    encoding: Annotated[str | None, Option(help="The code page of a text file, such as cp932.")] = None,
    scan: Annotated[str | None, Option(help="The number of a SPEC scan, or of a block of text.")] = None,
    lag: Annotated[str, Option(help="N, where reading k+N belongs to exposure k, or auto.")] = "0",
    trigger: Annotated[
        str | None, Option(help="Cut a trace by this channel, which may be the bucket.")
    ] = None,
    edge: Annotated[str | None, Option(help="rising (the default), falling, both, high or low.")] = None,
    period: Annotated[float | None, Option(help="Cut a trace every so many seconds.")] = None,
    start: Annotated[float | None, Option(help="Seconds from the first sample to the first period.")] = None,
    settle: Annotated[
        float | None,
        Option(help="Seconds to drop from each exposure of a trace. By default a quarter of it."),
    ] = None,
    interval: Annotated[float | None, Option(help="Seconds between samples, in place of the file's.")] = None,
    order: Annotated[
        str | None,
        Option(help="position, tile if all of one tile's readings come first, column-up or column-down."),
    ] = None,
    positions: Annotated[
        Path | None, Option(help="Each exposure's (row, col) in cells: the readings' shape, then 2.")
    ] = None,
    x_column: Annotated[str | None, Option(help="The x motor's column, in the stage's units.")] = None,
    y_column: Annotated[str | None, Option(help="The y motor's column, in the stage's units.")] = None,
    travel: Annotated[
        float | None, Option(help="In a continuous scan, the cells moved along the row in each exposure.")
    ] = None,
    monitor: Annotated[str | None, Option(help="Divide by this channel, over its first value.")] = None,
    minus: Annotated[
        Path | None, Option(help="A file of the minus readings. READINGS then holds the plus readings.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Make a scan file from another program's readings."""
    from ...masks import InputError

    if listing and out is None:
        listed = acquisition.list_channels(
            readings, variable=variable, decimal=decimal, encoding=encoding, scan=scan
        )
        report(listed, as_json)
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
        travel=travel,
        monitor=monitor,
        minus=minus,
        encoding=encoding,
        scan=scan,
    )
    facts = _facts(stored)
    if as_json:
        report({"file": str(out)} | facts, as_json)
        return
    say(f"Imported readings for {facts['measured']:,} of {facts['exposures']:,} exposures into {out}.")
    say(f"Took {'; '.join(_taken(stored))}.")
    values = ", ".join(f"{value:.10g}" for value in facts["first_values"])
    which = " of the first channel" if facts["channels"] > 1 else ""
    say(f"Unit: {facts['unit'] or 'not stated'}. First values{which}: {values}.")


def _facts(stored: "StoredScan") -> dict[str, Any]:
    """What an import took, read back from the scan file."""
    start = stored.runs[0].start
    source = start["source"]
    count = start["huffghost"]["count"]
    frame, first = divmod(start["huffghost"]["first"], stored.scan.schedule.per_frame)
    readings, _ = stored.frame(frame)
    descriptor = next(document for name, document in stored.documents() if name == "descriptor")
    return {
        "exposures": len(stored.scan),
        "measured": count,
        "column": source["column"],
        "channels": readings.shape[1],
        "unit": descriptor["data_keys"]["bucket"]["units"],
        "count": count,
        "first_values": readings[first : first + min(count, _SHOWN), 0].tolist(),
        "lag": source["lag"],
        "order": stored.scan.order,
        "positions": stored.positions is not None,
        "monitor": source.get("monitor"),
        "minus": source.get("minus"),
        "levels": stored.scan.levels,
        "calibrated": bool(stored.attachment("calibration/text")),
    }


def _taken(stored: "StoredScan") -> list[str]:
    """What an import used, in phrases."""
    from ..storage.reader import plate_arrays

    source = stored.runs[0].start["source"]
    names = source["column"]
    if len(names) > _SHOWN:
        names = [*names[: _SHOWN - 1], f"... {names[-1]} ({len(names):,} columns)"]
    phrases = ["readings from the whole array"]
    if names != ["all"]:
        phrases = [f"readings from column {', '.join(names)}"]
    if "monitor" in source:
        phrases[0] += f", divided by the monitor {source['monitor']}"
    if "scan" in source:
        phrases[0] += f", in scan {source['scan']}"
    if "minus" in source:
        phrases.append(f"minus readings from {source['minus']}")
    if "x_column" in source:
        phrases.append(f"positions from columns {source['x_column']} and {source['y_column']}")
    else:
        phrases.append(f"{stored.scan.order} order")
    if "positions" in source:
        phrases.append(f"positions from {source['positions']}")
    if "travel" in source:
        phrases.append(f"a travel of {source['travel']:g} cell in each exposure")
    if stored.scan.levels:
        phrases.append(f"the modulator's {stored.scan.levels:,} grey levels")
    if stored.attachment("calibration/text"):
        phrases.append("the experiment's calibration")
    if plate_arrays(stored):
        phrases.append("the experiment's measured tiles")
    return phrases
