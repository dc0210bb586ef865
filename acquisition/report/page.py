"""One page about a scan, for a lab book."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from ...analysis.agreement.verdict import Verdict
from ...masks import InputError
from ..images.export import check_output
from ..images.progress import solving
from ..images.summary import scan_facts, stored_plate
from ..storage.drafts import drafted
from ..storage.reader import ScanFile
from .facts import for_people, rig_words, started
from .lettering import Lettering
from .panels import Panel, Scale, place_panels
from .record import Rows, scan_rows, setting_rows, version_rows
from .sheet import FAINT, WIDTH, Sheet
from .shown import ROUNDING, Picture, Shown, check_choice, shown_of
from .words import UNNAMED_UNIT, quantity

FORMATS = (".pdf", ".png")
DOTS_PER_INCH = 200
MOST_PIXELS = 2**16 - 1
"""Along a side of a PNG. Older versions of Matplotlib draw no more."""
STYLE = {
    "pdf.fonttype": 42,
    "text.parse_math": False,
    "font.size": 7,
    "axes.linewidth": 0.5,
    "xtick.major.size": 2,
    "ytick.major.size": 2,
    "xtick.major.pad": 2,
    "ytick.major.pad": 2,
}
"""On top of Matplotlib's defaults, since a user's own style may ask for TeX or a black page."""
PICTURE_SIZES = (1.0, 0.85, 0.7, 0.55)
"""As shares of their full height. Smaller pictures would be hard to read."""
QUIET_MIDDLE = 0.1
"""A residual whose middle is under this share of its rms looks blank there, which needs a word. A choice."""
NAME_WIDTH = 62
"""In points, for the names down the left of the settings."""
WARNING_COLOUR = "#9c1c00"
ESCAPES = "No installed font has some characters of this text, so they are written as their Unicode numbers."


def _scale(stored: ScanFile, facts: Mapping[str, Any]) -> Scale:
    """A pitch is a length only on a GRBL stage, which moves in mm. An EPICS motor's unit is not recorded."""
    if stored.scan.cell_size:
        return Scale(stored.scan.cell_size, "m")
    if facts["drivers"].get("modulator", "").strip().lower() == "grbl":
        pitch = stored.runs[0].start["setup"]["tables"]["modulator"]["pitch"]
        return Scale(1e-3 * pitch, "m", "on the plate")
    return Scale()


def _which(stored: ScanFile, point: int, channel: int | None) -> str:
    """Which image of a stack is shown. Empty if the scan has only one."""
    parts = []
    if series := stored.scan.series:
        position = quantity(series.positions[point], series.unit)
        parts.append(
            f"point {point} of the series (0 to {len(series.positions) - 1}), {series.name} {position}"
        )
    if channel is not None and stored.channels > 1:
        parts.append(f"channel {channel} (0 to {stored.channels - 1})")
        if axis := stored.runs[0].stream.channel_axis:
            parts.append(axis.labels[channel])
    elif stored.channels > 1:
        parts.append(f"the sum of all {stored.channels:,} channels")
    return ", ".join(parts)


def _rms(picture: Picture) -> float:
    if isinstance(picture, str) or np.isnan(picture).all():
        return math.nan
    return float(np.sqrt(np.nanmean(picture**2)))


def _middle(picture: Picture) -> Picture:
    """The middle third of a single mask's positions."""
    if isinstance(picture, str) or picture.ndim != 2:
        return "none"
    rows, cols = picture.shape
    return picture[rows // 3 : rows - rows // 3, cols // 3 : cols - cols // 3]


def _panels(stored: ScanFile, facts: Mapping[str, Any], shown: Shown) -> list[Panel]:
    scan = stored.scan
    unit = facts["unit"] or UNNAMED_UNIT
    method = shown.result.method if shown.result else ""
    light = "a light of 1 in the measured tiles" if facts["tiles"] else "full light"
    image = f'What each cell reads under {light}, in {unit}. Method "{method}". The axes count cells.'
    spread = f"One standard deviation of each cell, in {unit}; rms {_rms(shown.uncertainty):.3g}."
    signal = "The difference of each pair of readings" if scan.encoding.signs == 2 else "The readings"
    if scan.repeats > 1:
        signal += f", averaged over {scan.repeats:,} repeats"
    if scan.mask is None:
        signal += f", in {unit}, for each pattern."
    elif np.ndim(shown.signal) == 3:
        signal += f", in {unit}, at each position of each mask of the set."
    else:
        signal += f", in {unit}, at each position of the mask."
    residual = f"The signal less what the image would give, in {unit}; rms {_rms(shown.residual):.3g}."
    if _rms(shown.residual) <= ROUNDING * _rms(shown.signal):
        residual += " That is only rounding error."
    elif _rms(_middle(shown.residual)) < QUIET_MIDDLE * _rms(shown.residual):
        residual += " A Huffman mask leaves most of it at the rim."
    is_signed = scan.encoding.name != "single"
    return [
        Panel("Image", shown.image, "values", image, _scale(stored, facts)),
        Panel("Uncertainty", shown.uncertainty, "spread", spread),
        Panel("Signal", shown.signal, "signed" if is_signed else "values", signal),
        Panel("Residual", shown.residual, "signed", residual),
    ]


def _warnings(facts: Mapping[str, Any], shown: Shown, is_stack: bool) -> list[str]:
    warnings = for_people(facts)["warnings"] + shown.notices
    result = shown.result
    # The checks of a stack look at some of its points, and at the sum of its channels.
    if is_stack and result and result.warning and (result.misfit or 0) > (facts["misfit"] or 0):
        warnings.append(f"In the image shown, with exposures counted from its first: {result.warning}")
    return list(dict.fromkeys(warnings))


def _summary(stored: ScanFile, facts: Mapping[str, Any], which: str) -> str:
    when = f"Started {started(facts)} UTC."
    if facts["rig"] == "imported":
        # An import's start is made up, by counting exposures back from when it was made.
        made = (stored.runs[0].stop or stored.runs[0].start)["time"]
        when = f"Imported {datetime.fromtimestamp(made, UTC):%Y-%m-%d %H:%M} UTC."
    sentences = [
        when,
        f"Rig: {rig_words(facts['rig'], facts['instruments'])}.",
        f"{facts['measured']:,} of {facts['exposures']:,} exposures measured.",
        f"Misfit: {for_people(facts)['misfit']}.",
    ]
    if which:
        sentences.append(f"Shown: {which}.")
    return " ".join(sentences)


def _heading(sheet: Sheet, text: str) -> None:
    sheet.top += 4
    sheet.paragraph(text, 9.5, fontweight="bold")
    sheet.top += 1


class _Contents(NamedTuple):
    """`record` holds the rows under each heading that follows the warnings."""

    title: str
    summary: str
    panels: list[Panel]
    field: tuple[int, int]
    warnings: list[str]
    record: dict[str, Rows]

    @property
    def texts(self) -> list[str]:
        rows = [text for section in self.record.values() for row in section for text in row]
        captions = [panel.caption for panel in self.panels]
        reasons = [panel.picture for panel in self.panels if isinstance(panel.picture, str)]
        return [self.title, self.summary, *captions, *reasons, *self.warnings, *rows]


def _sheet(contents: _Contents, lettering: Lettering, size: float) -> Sheet:
    sheet = Sheet(lettering)
    sheet.paragraph(contents.title, 15)
    sheet.paragraph(contents.summary, 8.5)
    sheet.top += 8
    place_panels(sheet, contents.panels, contents.field, size)

    _heading(sheet, "Warnings")
    for warning in contents.warnings:
        sheet.text("•", 0, sheet.top, 10, 8, color=WARNING_COLOUR)
        sheet.top = sheet.text(warning, 10, sheet.top, WIDTH - 10, 8, color=WARNING_COLOUR) + 2
    if not contents.warnings:
        sheet.paragraph("None. The readings agree with the model, to within their noise.", 8)
    for heading, section in contents.record.items():
        _heading(sheet, heading)
        for name, text in section:
            name_ends = sheet.text(name, 0, sheet.top, NAME_WIDTH - 4, 7, color=FAINT)
            text_ends = sheet.text(text, NAME_WIDTH, sheet.top, WIDTH - NAME_WIDTH, 7)
            sheet.top = max(name_ends, text_ends) + 1
    if lettering.lacking:
        sheet.top += 4
        sheet.paragraph(ESCAPES, 7, color=FAINT)
    return sheet


def _page(contents: _Contents) -> Figure:
    """With the largest pictures that keep it to A4. If none do, it is longer."""
    lettering = Lettering(contents.texts)
    sheets = [_sheet(contents, lettering, size) for size in PICTURE_SIZES]
    return next((sheet for sheet in sheets if sheet.fits_a4), sheets[0]).figure()


def _save(figure: Figure, out: Path) -> None:
    kind = out.suffix.lower().removeprefix(".")
    if kind == "png" and figure.get_figheight() * DOTS_PER_INCH > MOST_PIXELS:
        raise InputError("this scan's warnings make the page too long for a PNG. Write a .pdf.")
    with drafted(out) as draft, open(draft, "wb") as file:
        figure.savefig(file, format=kind, dpi=DOTS_PER_INCH)


def report_scan(
    path: Path | str, out: Path | str, *, point: int = 0, channel: int | None = None
) -> list[str]:
    """Write one page about the scan file `path` to `out`, as .pdf or .png, and return its warnings.

    The page has the image with a scale bar, its uncertainty, the signal, the residual, the warnings, the
    settings and the versions. It is A4, and longer if the text needs that. `point` chooses the image of a
    series, and `channel` one channel in place of their sum. The scan file is not changed.

        warnings = report_scan("scan.h5", "scan.pdf")
    """
    out = Path(out)
    stored = ScanFile(path)
    check_output(out, FORMATS)
    check_choice(stored, point, channel)
    plate, _ = stored_plate(stored)
    shown = shown_of(stored, plate, point, channel)
    is_stack = stored.scan.series is not None or (channel is not None and stored.channels > 1)
    fit = None
    if plate is not None and shown.result and not is_stack:
        # A real plate is slow to solve, so the image's own check of fit is used.
        fit = Verdict(shown.result.misfit, shown.result.warning)
    with solving("checking") as progress:
        facts = scan_facts(stored, fit, progress)
    warnings = _warnings(facts, shown, is_stack)
    record = {
        "Scan": [("file", str(stored.path)), *scan_rows(stored, facts)],
        "Settings": setting_rows(stored, facts),
        "Versions": version_rows(stored),
    }
    summary = _summary(stored, facts, _which(stored, point, channel))
    contents = _Contents(
        stored.path.name, summary, _panels(stored, facts, shown), stored.scan.field, warnings, record
    )
    with matplotlib.style.context(["default", STYLE]):
        _save(_page(contents), out)
    return warnings
