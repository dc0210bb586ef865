"""Running an experiment in a RunEngine of its own."""

import asyncio
import logging
import os
import shlex
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from bluesky import RunEngine
from bluesky.utils import DuringTask, FailedStatus, RequestAbort

from ...masks import InputError
from ...masks.waiting import TURN, result_of, wait_for
from ...plans.messages import Plan
from ...plans.run import Ranges
from ..experiments.experiment import Experiment, as_experiment
from ..images.stored import StoredScan, open_scan
from ..recording.replay import Callback
from ..recording.writer import ScanWriter
from ..storage.layout import check_room
from ..storage.raw import check_new
from .interrupts import Interruption
from .rig import Rig, assemble


class _Attentive(DuringTask):
    """What the main thread does during a plan. Bluesky's own wait is deaf to Ctrl-C on Windows."""

    def block(self, blocking_event: threading.Event) -> None:
        wait_for(blocking_event)


async def _current_thread() -> threading.Thread:
    return threading.current_thread()


@contextmanager
def run_engine() -> Iterator[RunEngine]:
    """A RunEngine that leaves no thread or open event loop behind."""
    loop = asyncio.new_event_loop()
    engine = RunEngine(loop=loop, context_managers=[], during_task=_Attentive())
    # The RunEngine starts a thread for the loop, and never ends it. The loop can say which thread that is.
    thread = result_of(asyncio.run_coroutine_threadsafe(_current_thread(), loop))
    # The caller gets each failure as an exception, so the logged traceback would only repeat it.
    quiet = logging.NullHandler()
    logging.getLogger("bluesky").addHandler(quiet)
    logging.getLogger("ophyd").addHandler(quiet)
    try:
        yield engine
    finally:
        loop.call_soon_threadsafe(loop.stop)
        while thread.is_alive():
            thread.join(TURN)
        loop.close()
        logging.getLogger("bluesky").removeHandler(quiet)
        logging.getLogger("ophyd").removeHandler(quiet)


def execute(rig: Rig, plan: Plan, callbacks: Iterable[Callback]) -> None:
    """Run a plan on an open rig. Raises what stopped it, or KeyboardInterrupt for a signal."""
    interruption = Interruption(rig.interrupt)
    exits: list[BaseException] = []

    def contained(callback: Callback) -> Callback:
        def call(name: str, document: Any) -> None:
            try:
                callback(name, document)
            except (SystemExit, KeyboardInterrupt) as ending:
                # In the RunEngine's thread this would end its event loop, and leave the caller waiting.
                exits.append(ending)
                raise RequestAbort(f"a callback raised {ending!r}") from None

        return call

    with run_engine() as engine, interruption.listening():
        for callback in callbacks:
            engine.subscribe(contained(callback))
        try:
            engine(interruption.guard(plan))
        except FailedStatus as failure:
            raise failure.__cause__ or failure from None
    if exits:
        raise exits[0]
    if interruption.reason:
        raise KeyboardInterrupt(interruption.reason)


def _as_argument(path: Path) -> str:
    """A path as it must be typed after a command."""
    name = str(path)
    if name.startswith("-"):
        # It would be taken for a flag.
        name = os.path.join(".", name)
    if os.name == "nt":
        return f'"{name}"'
    return shlex.quote(name)


def _way_on(path: Path) -> str:
    """What a stopped scan has saved, and how to finish it. Empty if it left no file."""
    try:
        done = open_scan(path).done()
    except (InputError, OSError):
        return ""
    saved = f"{done.sum():,} of {len(done):,} exposures are saved in {path}."
    if done.all():
        return saved
    return f"{saved} To measure the rest:\n    huffghost resume {_as_argument(path)}"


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


def _attachments(rig: Rig) -> dict[str, Any]:
    """What the scan file must hold to be reconstructed and resumed with no other file present."""
    attachments = rig.experiment.attachments()
    if rig.bench:
        attachments["bench/object"] = rig.bench.beam
        if rig.bench.detail is not None:
            attachments["bench/detail"] = rig.bench.detail
        if rig.bench.volume is not None:
            attachments["bench/volume"] = rig.bench.volume
    return attachments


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
    experiment = as_experiment(experiment)
    out = Path(out)
    check_new(out)
    with assemble(experiment, dry_run, emulate) as rig:
        attachments = _attachments(rig)
        check_room(out, rig.file_size)
        rig.open()
        return record(rig, out, callbacks, attachments=attachments)
