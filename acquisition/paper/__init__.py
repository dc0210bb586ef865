"""The paper's numbers and figures, made again by this package."""

from pathlib import Path
from typing import Any

from ...masks import InputError
from .checks import SECTIONS


def reproduce_paper(out: Path | str | None = None) -> dict[str, Any]:
    """Recompute the paper. With `out`, also draw its figures into that folder.

    `sections` maps each title to rows with `item`, `quantity`, `printed` (text), `computed` and `misprint`.
    `figures` lists the files drawn.

        misprints = [row for row in reproduce_paper()["sections"]["Table 2"] if row["misprint"]]
    """
    figures = []
    if out is not None:
        from .figures import draw_all

        if Path(out).is_file():
            raise InputError(f"{out} is a file, but the figures need a folder. Choose another.")
        Path(out).mkdir(parents=True, exist_ok=True)
        figures = [str(path) for path in draw_all(Path(out))]
    sections = {}
    for title, rows in SECTIONS.items():
        sections[title] = [row._asdict() for row in rows()]
    return {"sections": sections, "figures": figures}
