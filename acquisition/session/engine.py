"""Running an experiment in a RunEngine of its own."""

import asyncio
import logging
import os
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from bluesky import RunEngine
from bluesky.utils import DuringTask, FailedStatus

from ...masks import InputError
from ...plans.messages import Plan
from ...plans.run import Ranges
from ..experiments.experiment import Experiment, load_experiment
from ..storage.layout import check_room
from ..storage.raw import check_new
from ..storage.reader import StoredScan, open_scan
from ..storage.replay import Callback
from ..storage.writer import ScanWriter
from .interrupts import Interruption
from .rig import Rig, assemble


@contextmanager
def run_engine() -> Iterator[RunEngine]:
    loop = asyncio.new_event_loop()
    engine = RunEngine(loop=loop, context_managers=[], during_task=DuringTask())
    # The caller gets each failure as an exception, so the logged traceback would only repeat it.
    quiet = logging.NullHandler()
    logging.getLogger("bluesky").addHandler(quiet)
    logging.getLogger("ophyd").addHandler(quiet)
    try:
        yield engine
    finally:
        loop.call_soon_threadsafe(loop.stop)
        engine._th.join()
        loop.close()
        logging.getLogger("bluesky").removeHandler(quiet)
        logging.getLogger("ophyd").removeHandler(quiet)


def execute(rig: Rig, plan: Plan, callbacks: Iterable[Callback]) -> None:
    """Run a plan on an open rig. Raises what stopped it, or KeyboardInterrupt for a signal."""

    def hurry() -> None:
        for instrument in rig.instruments:
            instrument.interrupt()

    interruption = Interruption(hurry)
    with run_engine() as engine, interruption.listening():
        for callback in callbacks:
            engine.subscribe(callback)
        try:
            engine(interruption.guard(plan))
        except FailedStatus as failure:
            raise failure.__cause__ or failure from None
    if interruption.reason:
        raise KeyboardInterrupt(interruption.reason)


def _way_on(path: Path) -> str:
    try:
        done = open_scan(path).done()
    except (InputError, OSError):
        return ""
    saved = f"{done.sum():,} of {len(done):,} exposures are saved in {path}."
    name = os.path.join(".", path) if str(path).startswith("-") else str(path)
    quoted = f'"{name}"' if os.name == "nt" else shlex.quote(name)
    return saved if done.all() else f"{saved} To measure the rest:\n    huffghost resume {quoted}"


def record(
    rig: Rig,
    path: Path,
    callbacks: Iterable[Callback],
    ranges: Ranges | None = None,
    attachments: Mapping[str, Any] | None = None,
) -> StoredScan:
    """Scan with an open rig into a file. Whatever stops the scan is raised with a note on how to go on."""
    try:
        with closing(ScanWriter(path, scan=rig.experiment.scan, attachments=attachments)) as writer:
            execute(rig, rig.plan(ranges), [writer, *callbacks])
    except BaseException as error:
        if not isinstance(error, InputError) and (note := _way_on(path)):
            error.add_note(note)
        raise
    return open_scan(path)


def run_experiment(
    experiment: Experiment | Path | str,
    out: Path | str,
    *,
    dry_run: bool = False,
    emulate: bool = False,
    callbacks: Iterable[Callback] = (),
) -> StoredScan:
    """Take the scan that an experiment file describes, and write it to the new file `out`.

    `dry_run` swaps in simulated devices with the same limits. `emulate` keeps the real drivers and connects
    them to emulators. `callbacks` receive the run's documents after the file has.

        image = run_experiment("experiment.toml", "scan.h5", dry_run=True).image
    """
    experiment = experiment if isinstance(experiment, Experiment) else load_experiment(experiment)
    check_new(out := Path(out))
    with assemble(experiment, dry_run, emulate) as rig:
        attachments: dict[str, Any] = {"experiment/text": experiment.text}
        if experiment.calibration:
            attachments["calibration/text"] = experiment.calibration.to_text()
        if rig.bench:
            attachments["bench/object"] = rig.bench.beam
            attachments |= {} if rig.bench.volume is None else {"bench/volume": rig.bench.volume}
        check_room(out, rig.file_size)
        rig.open()
        return record(rig, out, callbacks, attachments=attachments)
