"""A new experiment file, with every key of the chosen instruments explained."""

import math
import textwrap
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from ...devices.core.ports import local_port
from ...devices.core.registry import driver
from ...devices.sim.bench import BenchSettings
from ...masks import InputError
from ...masks.errors import log
from ...masks.settings import Settings
from ..experiments.experiment import INSTRUMENTS, ScanTable
from ..experiments.schema import PURPOSES, Key, as_toml, keys
from ..storage.drafts import check_folder


class Suited(NamedTuple):
    """A value that was chosen for the instruments, and the reason that the file gives for it."""

    value: Any
    reason: str


HEADING = """\
# A huffghost experiment. Rehearse it with `huffghost run FILE --out scan.h5 --emulate`.
# A key behind a # shows its default, if it has one. Remove the # to set it.
"""
FIELD = [16, 20]
"""Small enough to rehearse quickly, and not square, so that swapped axes show."""
FLY_EXPOSURE = Suited(0.002, "short, since the modulator triggers the detector through blocks of patterns")
STEP_EXPOSURE = Suited(0.02, "one cycle of 50 Hz mains; use 0.016667 for 60 Hz")
SCREEN_EXPOSURE = Suited(0.1, "whole frames at 50 or 60 Hz, which averages out a liquid crystal's flicker")
PLATE_EXPOSURE = Suited(0.1, "about as long as a move takes, and whole cycles of 50 or 60 Hz mains")
FIELD_SHARE = 0.5
"""The field takes at most this share of each side of the modulator, so that a beam can cover it. A choice."""
PIXEL_KEYS = ("cell", "origin", "resolution")
"""Keys that mean nothing for a plate, which has no pixels."""


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 110, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False)


def _line(table: str, key: Key, values: dict[str, Any]) -> str:
    """The key with its value if it has one, and otherwise behind a #."""
    if isinstance(suited := values.get(key.name), Suited):
        return f"{key.name} = {as_toml(suited.value)}  # {suited.reason}"
    if key.name in values:
        line = f"{key.name} = {as_toml(values[key.name])}"
        if key.required:
            line += "  # an example: put your own"
        return line
    if key.required:
        log.warning("[%s] needs a value for %s before the file can run.", table, key.name)
        return f"# {key.name} =  # required"
    return f"# {key.name} = {key.default or ''}".rstrip()


def _table(table: str, settings: type[Settings], values: dict[str, Any], hidden: Collection[str] = ()) -> str:
    lines = ["", *_comment(PURPOSES[table]), f"[{table}]"]
    if "driver" in values:
        lines.append(f"driver = {as_toml(values['driver'])}")
    # The keys that are set come first.
    for key in sorted(keys(settings), key=lambda key: key.name not in values):
        if key.name not in hidden:
            lines += ["", *_comment(f"{key.meaning} ({key.accepts})"), _line(table, key, values)]
    return "\n".join([*lines, "", ""])


def _examples(settings: type[Settings], taken: list[Any]) -> dict[str, Any]:
    """A value for each required key. Those not yet `taken` go first, so that two meters get two ports."""
    values = {key.name: min(key.examples, key=taken.count) for key in keys(settings) if key.examples}
    taken.extend(values.values())
    return {key: local_port(value) if isinstance(value, str) else value for key, value in values.items()}


def _cell(resolution: tuple[int, int]) -> Suited:
    """The largest power of two that keeps the field to its share. Single pixels would pass little light."""
    room = min(FIELD_SHARE * pixels / cells for pixels, cells in zip(resolution, FIELD, strict=True))
    cell = 2 ** max(0, math.floor(math.log2(room)))
    rows, cols = (cell * cells for cells in FIELD)
    return Suited(cell, f"the field covers {rows} x {cols} of the {resolution[0]} x {resolution[1]} pixels")


def _exposure(chosen: dict[str, Any]) -> Suited:
    """`chosen` holds the settings of each table that has them."""
    modulator = chosen.get("modulator")
    if modulator and modulator.plate:
        return PLATE_EXPOSURE
    if modulator and modulator.resolution and modulator.bits > 1:
        return SCREEN_EXPOSURE
    triggered = [chosen[table] for table in chosen if table != "shutter"]
    if all(settings.can_fly for settings in triggered):
        return FLY_EXPOSURE
    return STEP_EXPOSURE


def _mask(modulator: Any) -> str:
    if modulator and modulator.plate:
        return "golay:8"
    if modulator and modulator.bits == 1:
        return "design:7,bits=1"
    return "fibonacci:7"


def _text(names: dict[str, str]) -> str:
    """The file for a driver in each of some tables, with a [scan] that those drivers can take."""
    tables = []
    taken: list[Any] = []
    chosen: dict[str, Any] = {}
    for table, name in names.items():
        try:
            settings = driver(INSTRUMENTS[table], name).Settings
        except InputError as error:
            raise InputError(f"--{table}: {error}") from error
        values = _examples(settings, taken)
        hidden: Collection[str] = ()
        # A plug-in may give no example for a required key, and then its limits cannot be asked.
        if all(key.name in values for key in keys(settings) if key.required):
            chosen[table] = settings.parse(values, f"[{table}]")
        if table == "modulator" and table in chosen:
            if chosen[table].plate:
                hidden = PIXEL_KEYS
            elif chosen[table].resolution:
                values["cell"] = _cell(chosen[table].resolution)
        tables.append(_table(table, settings, {"driver": name} | values, hidden))
    values = {"field": FIELD, "mask": _mask(chosen.get("modulator")), "exposure": _exposure(chosen)}
    scan = _table("scan", ScanTable, values)
    bench = _table("bench", BenchSettings, {})
    return "".join([HEADING, scan, *tables, bench]).removesuffix("\n")


def init_experiment(
    path: Path | str,
    *,
    modulator: str,
    detector: str,
    reference: str | None = None,
    shutter: str | None = None,
) -> Path:
    """Write a new, commented experiment file for the drivers named, and return its path.

    Required keys get example values, so that the file can be rehearsed as it is. Nothing is overwritten.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = init_experiment(Path(folder, "new.toml"), modulator="dlpc900", detector="nidaq")
    ...     'driver = "nidaq"' in path.read_text()
    True
    """
    path = Path(path)
    names = {"modulator": modulator, "detector": detector, "reference": reference, "shutter": shutter}
    text = _text({table: name.strip().lower() for table, name in names.items() if name is not None})
    check_folder(path)
    try:
        with open(path, "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists, and is never overwritten. Choose another name.") from None
    return path
