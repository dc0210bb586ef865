"""The commands that set an experiment up."""

import itertools
import math
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ... import acquisition
from ..experiments.ways import rig_name, ways_of
from ..report.facts import rig_words
from ..report.words import UNNAMED_UNIT
from .terminal import AsJson, DryRun, Emulate, ExperimentFile, report, say

READOUT_SECONDS = 0.2
"""The pause between readings. A choice: slow enough to read, quick enough to follow a hand on a mirror."""
BAR_WIDTH = 30
READINGS = ("dark", "bright", "noise", "bright_noise")
"""The results that are in the detector's unit."""
UNITS = {
    "contrast": "times dark",
    "headroom": "times the middle pattern's reading",
    "video_planes": "of 24 bit planes",
    "settle": "s",
    "lag": "readings",
    "fly_lag": "readings",
    "nonlinearity": "% of full light",
}


def _instruments(experiment: Path) -> dict[str, Any]:
    from ...masks.errors import held_notices

    # The command's own reading of the file gives its notices.
    with held_notices():
        return acquisition.load_experiment(experiment, calibrated=False).instruments


def _units(instruments: dict[str, Any]) -> dict[str, str]:
    units = dict(UNITS)
    for table, keys in (("detector", READINGS), ("reference", ["source"])):
        unit = table in instruments and instruments[table].settings.unit
        units |= dict.fromkeys(keys, unit or UNNAMED_UNIT)
    return units


def _report(facts: dict[str, Any], experiment: Path, dry_run: bool, emulate: bool) -> None:
    """Results for people: with their units, and the kind of rig that gave them."""
    instruments = _instruments(experiment)
    ways = ways_of({table: chosen.name for table, chosen in instruments.items()}, dry_run, emulate)
    report({"rig": rig_words(rig_name(ways, dry_run), ways)} | facts, False, _units(instruments))


def init(
    modulator: Annotated[str, Option(metavar="NAME", help="Its driver, such as dlpc900, display or sim.")],
    detector: Annotated[str, Option(metavar="NAME", help="The bucket's driver, such as nidaq or sim.")],
    experiment: Annotated[Path, Argument(metavar="EXP.toml", help="The new file.")] = Path("experiment.toml"),
    reference: Annotated[
        str | None, Option(metavar="NAME", help="The driver of a detector that watches the source.")
    ] = None,
    shutter: Annotated[str | None, Option(metavar="NAME", help="A shutter's driver.")] = None,
) -> None:
    """Write a commented experiment file for the chosen instruments."""
    acquisition.init_experiment(
        experiment, modulator=modulator, detector=detector, reference=reference, shutter=shutter
    )
    say(f"Wrote {experiment}. Edit it to suit your bench. As it is, it runs with --dry-run or --emulate.")


def check(
    experiment: ExperimentFile, dry_run: DryRun = False, emulate: Emulate = False, as_json: AsJson = False
) -> None:
    """Connect to every instrument, and report contrast, noise and headroom."""
    facts = acquisition.check_instruments(experiment, dry_run=dry_run, emulate=emulate)
    if as_json:
        report(facts, as_json)
        return
    del facts["unit"]
    _report(facts, experiment, dry_run, emulate)


def show(
    experiment: ExperimentFile,
    pattern: Annotated[
        str, Option(help="on, off, outline, checkerboard, or the index of an exposure.")
    ] = "on",
    count: Annotated[int | None, Option(min=1, help="Stop after so many readings, not at Ctrl-C.")] = None,
    dry_run: DryRun = False,
    emulate: Emulate = False,
) -> None:
    """Hold a pattern with a running bucket readout, for alignment and focus."""
    unit = _units(_instruments(experiment))["bright"]
    with closing(acquisition.hold_pattern(experiment, pattern, dry_run=dry_run, emulate=emulate)) as readings:
        best = 0.0
        for number, reading in enumerate(itertools.islice(readings, count), 1):
            total = float(reading.sum())
            if math.isfinite(total):
                best = max(best, abs(total))
                bar = "#" * round(BAR_WIDTH * abs(total) / (best or 1))
                say(f"{total:12.6g} {unit}  {bar:<{BAR_WIDTH}}  best {best:.6g}")
            else:
                say("overload or invalid reading")
            if number != count:
                time.sleep(READOUT_SECONDS)


def calibrate(
    experiment: ExperimentFile,
    out: Annotated[Path, Option(help="The calibration file to write.")],
    dry_run: DryRun = False,
    emulate: Emulate = False,
    as_json: AsJson = False,
) -> None:
    """Measure the dark level, response curve, settling time and lag."""
    found = acquisition.calibrate(experiment, out, dry_run=dry_run, emulate=emulate)
    bend = max(abs(light - pattern) for light, pattern in zip(found.light, found.pattern, strict=True))
    facts = {
        "file": str(out),
        "dark": list(found.dark),
        "noise": found.noise,
        "settle": found.settle,
        "lag": found.lag,
        "fly_lag": found.fly_lag,
        "nonlinearity": bend,
    }
    if as_json:
        report(facts, as_json)
        return
    _report(facts, experiment, dry_run, emulate)
    say("To use it, name the file in the experiment's [scan] table, under the key calibration.")
