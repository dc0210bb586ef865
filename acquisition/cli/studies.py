"""The commands that predict a scan."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ... import acquisition
from ..report.words import label
from .terminal import AsJson, ExperimentFile, report, say, say_table

ERROR_UNIT = "in the object's units"
UNITS = {
    "exposures": "",
    "duration": "s",
    "exposure_share": "% of the duration",
    "file_size": "bytes",
    "dose": "seconds of one fully lit cell",
    "peak_dose_rate": "of a fully lit cell's",
    "rms_error": ERROR_UNIT,
    "rms_error_unrepaired": ERROR_UNIT,
}
HEADINGS = {"name": "", "time": "time (s)", "dose": "dose (cell s)"}


def estimate(experiment: ExperimentFile, as_json: AsJson = False) -> None:
    """Predict a scan's duration, file size, dose and error, without scanning."""
    facts = acquisition.estimate(experiment)
    if facts["faster"] is None and not as_json:
        del facts["faster"]
    report(facts, as_json, UNITS)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.3g}"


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
    say(f"At {result['equal']}:\n")
    headings = [HEADINGS.get(key, label(key)) for key in result["results"][0]]
    say_table([headings, *([_cell(value) for value in row.values()] for row in result["results"])])
    say(f"\nThe peak dose rate is a multiple of a fully lit cell's, and the error is {ERROR_UNIT}.")
    say(f"Least error: {result['best']}. Figure: {out}")
