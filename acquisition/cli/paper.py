"""The command that recomputes the paper."""

import itertools
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ... import acquisition
from .terminal import AsJson, report, say

ITEM_WIDTH = 26
CELL_WIDTH = 27


def _cell(row: dict[str, Any]) -> str:
    printed = "-"
    if row["printed"]:
        printed = f"{float(row['printed']):.6g}"
    text = f"{row['quantity']}: {printed} | {row['computed']:.5g}"
    if row["misprint"]:
        text += "  MISPRINT"
    return text.ljust(CELL_WIDTH)


def paper(
    out: Annotated[Path, Option(help="The folder for the figures.")] = Path("huffghost-paper"),
    as_json: AsJson = False,
) -> None:
    """Recompute the paper's tables and examples, and draw its figures."""
    result = acquisition.reproduce_paper(out)
    if as_json:
        report(result, as_json)
        return
    say("Each entry is  printed | computed.  R side-lobe ratio, M merit, S flatness over the minimum,")
    say("E efficiency, P power.")
    for title, rows in result["sections"].items():
        say(f"\n{title}")
        for item, cells in itertools.groupby(rows, lambda row: row["item"]):
            line = item.ljust(ITEM_WIDTH) + "  ".join(map(_cell, cells))
            say(f"  {line}".rstrip())
    say("\nFigures: " + ", ".join(result["figures"]))
