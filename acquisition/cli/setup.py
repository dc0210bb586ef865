"""The commands that set an experiment up."""

import itertools
import math
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ... import acquisition
from .terminal import AsJson, DryRun, Emulate, ExperimentFile, report, say

READOUT_SECONDS = 0.2
"""The pause between readings. A choice: slow enough to read, quick enough to follow a hand on a mirror."""
BAR_WIDTH = 50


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
    report(acquisition.check_instruments(experiment, dry_run=dry_run, emulate=emulate), as_json)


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
    with closing(acquisition.hold_pattern(experiment, pattern, dry_run=dry_run, emulate=emulate)) as readings:
        best = 0.0
        for number, reading in enumerate(itertools.islice(readings, count), 1):
            total = float(reading.sum())
            if math.isfinite(total):
                best = max(best, abs(total))
                bar = "#" * round(BAR_WIDTH * abs(total) / (best or 1))
                say(f"{total:14.6g}  {bar:<{BAR_WIDTH}}  best {best:.6g}")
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
    report(facts, as_json)
    if not as_json:
        say("To use it, name the file in the experiment's [scan] table, under the key calibration.")
