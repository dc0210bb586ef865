"""The commands that take or replay a scan."""

import re
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ... import acquisition
from ..report.facts import rig_words
from .terminal import DryRun, Emulate, ExperimentFile, ScanFile, say, scanning

Live = Annotated[bool, Option("--live", help="Show the pattern, the signal and the image in a window.")]


def _view(path: Path, live: bool) -> list[Any]:
    if not live:
        return []
    return [acquisition.LiveView(path)]


def _ports(options: list[str]) -> dict[str, str]:
    """Each `--port` by the name of its table, which is empty where none was given."""
    ports = {}
    for option in options:
        if named := re.fullmatch(r"(\w+)=(.*)", option, re.S):
            ports[named[1].lower()] = named[2]
        else:
            ports[""] = option
    return ports


def _unless_real(stored: Any) -> str:
    """A sentence that keeps a rehearsal from passing for a measurement."""
    from ..images.summary import rig_of

    rig, instruments = rig_of(stored)
    if rig == "real":
        return ""
    return f" Rig: {rig_words(rig, instruments)}."


def demo(
    image: Annotated[Path | None, Option("--object", help="A PNG, JPEG, TIFF or .npy file to scan.")] = None,
    out: Annotated[Path | None, Option(help="The folder for the results. By default a new one.")] = None,
) -> None:
    """Run a whole simulated experiment, and draw it."""
    with scanning() as callbacks:
        folder = acquisition.demo(image, out, callbacks=callbacks)
    say(f"Figure:      {folder / 'demo.png'}")
    say(f"Scan file:   {folder / 'scan.h5'}")
    say(f"Experiment:  {folder / 'experiment.toml'}")


def run(
    experiment: ExperimentFile,
    out: Annotated[Path, Option(help="The new scan file.")],
    dry_run: DryRun = False,
    emulate: Emulate = False,
    live: Live = False,
) -> None:
    """Take the scan that an experiment file describes."""
    with scanning() as callbacks:
        callbacks += _view(out, live)
        stored = acquisition.run_experiment(
            experiment, out, dry_run=dry_run, emulate=emulate, callbacks=callbacks
        )
    say(f"Saved {len(stored.scan):,} exposures in {out}.{_unless_real(stored)}")


def resume(
    scan: ScanFile,
    port: Annotated[
        list[str] | None, Option(help="A new port: PORT, or TABLE=PORT as in detector=COM4.")
    ] = None,
    experiment: Annotated[Path | None, Option(help="An experiment file with other connections.")] = None,
    stage_at: Annotated[
        tuple[float, float] | None, Option(metavar="X Y", help="Where a stage that is not homed stands now.")
    ] = None,
    dry_run: DryRun = False,
    emulate: Emulate = False,
    live: Live = False,
) -> None:
    """Measure what an unfinished scan lacks."""
    ports = _ports(port or [])
    with scanning() as callbacks:
        callbacks += _view(scan, live)
        stored = acquisition.resume(
            scan,
            ports=ports,
            experiment=experiment,
            stage_at=stage_at,
            dry_run=dry_run,
            emulate=emulate,
            callbacks=callbacks,
        )
    say(f"{scan} now holds all {len(stored.scan):,} exposures.{_unless_real(stored)}")


def replay(
    scan: ScanFile,
    speed: Annotated[float | None, Option(help="A multiple of real time. By default, at once.")] = None,
    out: Annotated[Path | None, Option(help="A new scan file to write the replayed scan to.")] = None,
    live: Live = False,
) -> None:
    """Send a recorded scan through the callbacks again."""
    with scanning() as callbacks, ExitStack() as stack:
        copy = out
        if live and not out:
            # The live view follows a file as it grows, so the replay has to write one.
            folder = tempfile.TemporaryDirectory(prefix="huffghost-", ignore_cleanup_errors=True)
            copy = Path(stack.enter_context(folder), scan.name)
        views = _view(copy or scan, live)
        acquisition.replay(scan, callbacks + views, speed=speed, out=copy)
        for view in views:
            view.wait()
    if out:
        say(f"Replayed {scan} into {out}.")
    else:
        say(f"Replayed {scan}.")


def watch(scan: ScanFile) -> None:
    """Show a scan in a window, as another process takes it."""
    with scanning():
        acquisition.watch(scan)
