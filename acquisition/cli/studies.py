"""The commands that predict a scan."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated

from typer import Option

from ... import acquisition
from .terminal import AsJson, ExperimentFile, report, say

COLUMN_WIDTH = 16


def estimate(experiment: ExperimentFile, as_json: AsJson = False) -> None:
    """Predict a scan's duration, file size, dose and error, without scanning."""
    facts = acquisition.estimate(experiment)
    if not as_json:
        seconds = facts["duration"]
        facts["duration"] = f"{seconds:.4g} s ({timedelta(seconds=round(seconds))})"
        facts["exposure_share"] = f"{100 * facts['exposure_share']:.3g}% of the duration"
        if facts["faster"] is None:
            del facts["faster"]
        facts["file_size"] = f"{facts['file_size'] / 1e6:,.2f} MB"
        facts["dose"] = f"{facts['dose']:.4g} seconds of one fully lit cell"
    report(facts, as_json)


def _cell(key: str, value: float) -> str:
    if key == "exposures":
        return f"{value:,}".rjust(COLUMN_WIDTH)
    return f"{value:.3g}".rjust(COLUMN_WIDTH)


def compare(
    experiment: ExperimentFile,
    equal: Annotated[str, Option(help="What is held equal: time, dose, or peak (dose rate).")] = "time",
    also: Annotated[list[str] | None, Option(help="Another mask or pattern family to include.")] = None,
    out: Annotated[Path, Option(help="The figure: .png, .pdf or .svg.")] = Path("compare.png"),
    as_json: AsJson = False,
) -> None:
    """Dry-run Huffman, Golay, Walsh, random and raster scans of the experiment's object."""
    result = acquisition.compare(experiment, equal, also=also or (), figure=out)
    if as_json:
        report(result, as_json)
        return
    width = max(len(row["name"]) for row in result["results"])
    columns = [key for key in result["results"][0] if key != "name"]
    say(f"At {result['equal']}:\n")
    headings = [key.replace("_", " ").rjust(COLUMN_WIDTH) for key in columns]
    say(" " * width + "".join(headings))
    for row in result["results"]:
        cells = [_cell(key, row[key]) for key in columns]
        say(row["name"].ljust(width) + "".join(cells))
    say(f"\nLeast error: {result['best']}. Figure: {out}")
