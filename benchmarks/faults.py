"""Kill scans, fill their disk and unplug their instruments, and check that every scan resumes unharmed.

python benchmarks/faults.py --kills 1000 --fills 60 --unplugs 50

A fault counts only if the file shows that it came after the first reading and before the last. One that
misses is checked all the same, and drawn again. Needs a system that can fork.
"""

import argparse
import errno
import gc
import logging
import os
import signal
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

# Importing ophyd otherwise starts EPICS threads, which nothing here needs and a fork would not survive.
os.environ["OPHYD_CONTROL_LAYER"] = "dummy"

import bluesky.preprocessors as bpp
import h5py
import numpy as np
from ophyd import Signal
from parts.disks import fill_disk, refuse_writes, small_disk
from parts.fault_cases import FILLED, KILLED, UNPLUGGED, Case
from parts.victims import Mark, Work, held_open, run_victim

from huffghost.acquisition import ScanWriter, load_experiment, open_scan, resume, run_experiment
from huffghost.acquisition.recording.replay import Callback
from huffghost.acquisition.session.engine import execute, record
from huffghost.acquisition.session.rig import assemble
from huffghost.masks import InstrumentError

NOTE_BYTES = 30_000
"""The text logged at each event of a scan whose log grows. It fills the log half way through."""
MAX_MISSES = 50
"""After this many misses in a row, a case is taken to be one that cannot be hit."""


@dataclass
class Contents:
    """A scan file as plain h5py reads it."""

    readings: np.ndarray
    """A row for each exposure: its reading, and then its position if the scan has them."""
    begun: int
    """The exposures that have a time, which is the first thing written of each."""
    image: np.ndarray

    @classmethod
    def of(cls, path: Path) -> "Contents":
        arrays = {}

        def read(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset):
                arrays[name] = item[()]

        with h5py.File(path, "r") as file:
            file.visititems(read)
        columns = []
        for name in ("bucket", "position"):
            if f"entry/data/{name}" in arrays:
                parts = [arrays[f"entry/{group}/{name}"] for group in ("data", "monitors")]
                columns.append(np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts]))
        begun = np.count_nonzero(np.isfinite(arrays["entry/exposures/time"]))
        return cls(np.hstack(columns), int(begun), arrays["entry/image/data"])

    @property
    def taken(self) -> np.ndarray:
        return np.isfinite(self.readings[:, 0])

    @property
    def count(self) -> int:
        return int(self.taken.sum())

    @property
    def part_way(self) -> bool:
        return 0 < self.count < len(self.readings)


class Trial:
    """One case, with the unbroken run that its damaged scans must come to equal.

    Each fault's method returns what it found, or None if it missed, and raises if anything was lost.
    """

    def __init__(self, case: Case, folder: Path, random: np.random.Generator) -> None:
        self.case = case
        self.random = random
        file = folder / "experiment.toml"
        tables = ("scan", "modulator", "detector", "bench")
        file.write_text("".join(f"[{table}]\n{getattr(case, table)}\n" for table in tables))
        self.experiment = load_experiment(file)
        # A run in this process loads whatever the forked ones would otherwise each load.
        began = time.monotonic()
        self.scan(folder / "unbroken.h5", lambda name, document: None)
        self.seconds = time.monotonic() - began
        self.unbroken = Contents.of(folder / "unbroken.h5")
        if not np.isfinite(self.unbroken.readings).all() or not np.isfinite(self.unbroken.image).all():
            raise AssertionError("the unbroken scan is not complete")
        self.marks: list[Mark] = []

    def mark_a_run(self, folder: Path) -> None:
        """Time the events of a forked scan, for `draw`."""
        timed = folder / "timed.h5"
        code, self.marks = run_victim(partial(self.scan, timed), timed)
        if code != 0 or self.marks[-1].exposures != self.unbroken.count:
            raise AssertionError("the forked scan failed with no fault")

    def scan(self, path: Path, callback: Callback) -> None:
        if not self.case.growing:
            run_experiment(self.experiment, path, emulate=True, callbacks=[callback])
            return
        notes = Signal(name="notes", value="")

        def add_note(message: Any) -> Any:
            if message.command == "create":
                notes.put("x" * NOTE_BYTES)
            return message

        attachments = {"bench/object": self.experiment.object()}
        with (
            assemble(self.experiment, emulate=True) as rig,
            closing(ScanWriter(path, attachments=attachments)) as writer,
        ):
            rig.open()
            plan = bpp.monitor_during_wrapper(bpp.msg_mutator(rig.plan(), add_note), [notes])
            execute(rig, plan, [writer, callback])

    def draw(self, stored: int) -> tuple[int, float]:
        """A mark of the run that begins with `stored` exposures in the file, and a delay after it."""
        gaps = np.diff([mark.cpu_seconds for mark in self.marks])
        # Two gaps long, a delay can end anywhere in the work on an event.
        delay = self.random.uniform(0, 2 * np.median(gaps))
        if stored:
            # Mark 0 is the start document, so a resume may also die as it reopens the file.
            left = sum(mark.exposures > stored for mark in self.marks)
            return int(self.random.integers(max(left - 1, 1))), delay
        if self.case.growing:
            growths = 1 + np.flatnonzero(np.diff([mark.file_size for mark in self.marks[1:]]))
            moment = int(self.random.choice(growths))
            return moment, self.random.uniform(0, gaps[moment])
        return int(self.random.integers(1, len(gaps) - 1)), delay

    def inspect(self, path: Path, stored: int, marks: list[Mark]) -> Contents:
        """The damaged file, which must hold rightly the `stored` exposures and all that the run emitted."""
        contents = Contents.of(path)
        taken = contents.taken
        np.testing.assert_array_equal(contents.readings[taken], self.unbroken.readings[taken])
        emitted = stored + max((mark.exposures for mark in marks), default=0)
        if contents.count < emitted:
            raise AssertionError(f"{path} holds {contents.count} of the {emitted} exposures emitted")
        return contents

    def finish(self, path: Path, damaged: Contents) -> None:
        if not damaged.taken.all() or open_scan(path).image is None:
            resume(path)
        whole = Contents.of(path)
        np.testing.assert_array_equal(whole.readings, self.unbroken.readings)
        np.testing.assert_array_equal(whole.image, self.unbroken.image)

    def kill(self, folder: Path) -> Counter[str] | None:
        if self.case.locked:
            return self.kill_locked(folder)
        path = folder / "scan.h5"
        found: Counter[str] = Counter()
        work: Work = partial(self.scan, path)
        stored = 0
        with ExitStack() as stack:
            waits = {}
            if self.case.held:
                waits["ready"] = stack.enter_context(held_open(path))
            while True:
                code, marks = run_victim(work, path, *self.draw(stored), **waits)
                if code not in (0, -signal.SIGKILL):
                    raise AssertionError(f"the scan ended by itself, with code {code}")
                damaged = self.inspect(path, stored, marks)
                if code == 0 or not damaged.part_way:
                    break
                found["kills"] += 1
                found["within an event's writes"] += damaged.begun > damaged.count
                found["within the log's growth"] += any(folder.glob(".*.part"))
                if found["kills"] == self.case.kills:
                    break
                stored = damaged.count
                work = partial(resume_scan, path)
            self.finish(path, damaged)
        return found if found["kills"] == self.case.kills else None

    def kill_locked(self, folder: Path) -> Counter[str] | None:
        """Here the readings wait beside the file, which only shows them once it is resumed."""
        path = folder / "scan.h5"

        def work(callback: Callback) -> None:
            events = []

            def note(name: str, document: Any) -> None:
                if name == "event":
                    events.append(document)
                callback(name, document)

            refuse_writes(errno.EACCES, lambda: bool(events))
            self.scan(path, note)

        code, marks = run_victim(work, path, *self.draw(0))
        if code != -signal.SIGKILL:
            raise AssertionError(f"the scan ended by itself, with code {code}")
        damaged = self.inspect(path, 0, [])
        if damaged.count != 1:
            raise AssertionError(f"the lock let {damaged.count} exposures into {path}")
        self.finish(path, damaged)
        kept = len(open_scan(path).taken_in(0))
        if kept < marks[-1].exposures:
            raise AssertionError(f"{path} holds {kept} of the {marks[-1].exposures} exposures emitted")
        return Counter(["kills"]) if kept < self.unbroken.count else None

    def fill(self, folder: Path) -> Counter[str] | None:
        path = folder / "scan.h5"
        filler = folder / "filler"
        part_way = []

        def work(callback: Callback) -> None:
            if self.case.imposed:
                refuse_writes(errno.ENOSPC, filler.exists)
            self.scan(path, callback)

        def take_the_room(process: Any) -> None:
            if self.case.imposed:
                filler.touch()
            else:
                fill_disk(filler)
            # The scan may outlive this fault, so only now can the file tell when it came.
            with h5py.File(path, "r") as file:
                part_way.append(np.isnan(np.asarray(file["entry/data/bucket"])).any())

        code, marks = run_victim(work, path, *self.draw(0), take_the_room)
        if code not in (0, errno.ENOSPC):
            raise AssertionError(f"the scan ended with code {code}, and not by naming the full disk")
        damaged = self.inspect(path, 0, marks)
        if code == 0 and not damaged.taken.all():
            raise AssertionError(f"the scan succeeded, but {path} lacks readings")
        if code == 0 and self.case.imposed and any(part_way):
            raise AssertionError("the scan succeeded, though its writes were refused")
        filler.unlink()
        self.finish(path, damaged)
        if not any(part_way):
            return None
        return Counter(["stopped" if code else "ran to the end"])

    def unplug(self, folder: Path) -> Counter[str] | None:
        path = folder / "scan.h5"
        with assemble(self.experiment, emulate=True) as rig:
            rig.open()
            instrument: Any = rig.bucket.backend or rig.modulator.backend
            cable = threading.Timer(self.random.uniform(0, self.seconds), instrument.unplug)
            cable.start()
            try:
                record(rig, path, [], attachments={"bench/object": self.experiment.object()})
                stopped = False
            except InstrumentError:
                stopped = True
            cable.cancel()
            cable.join()
        if not path.exists():
            return None
        damaged = self.inspect(path, 0, [])
        self.finish(path, damaged)
        return Counter(["stopped"]) if stopped and damaged.part_way else None


def resume_scan(path: Path, callback: Callback) -> None:
    resume(path, callbacks=[callback])


def repeat(fault: Callable[[Path], Counter[str] | None], count: int, folder: Path) -> Counter[str]:
    """Cause a fault until it has hit `count` scans, each in a folder of its own."""
    totals: Counter[str] = Counter()
    for _ in range(count):
        for _ in range(MAX_MISSES):
            with tempfile.TemporaryDirectory(dir=folder) as own:
                found = fault(Path(own))
            if found is not None:
                totals += found
                break
            totals["drawn again"] += 1
        else:
            raise AssertionError(f"{MAX_MISSES} faults in a row missed the scan")
    return totals


def run_case(fault: str, case: Case, count: int, random: np.random.Generator) -> str:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        trial = Trial(case, folder, random)
        # A fork is cheaper if the collector does not touch, and so copy, all that is loaded.
        gc.freeze()
        if fault != "unplug":
            trial.mark_a_run(folder)
        if fault == "fill" and not case.imposed and not stack.enter_context(small_disk(folder)):
            return "not run, since mounting a tmpfs was refused"
        totals = repeat(getattr(trial, fault), count, folder)
    return ", ".join([f"{count} recovered", *(f"{number} {what}" for what, number in totals.items())])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for option, default in (("--kills", 1000), ("--fills", 60), ("--unplugs", 50), ("--seed", 0)):
        parser.add_argument(option, type=int, default=default)
    arguments = parser.parse_args()
    logging.getLogger("huffghost").setLevel(logging.ERROR)
    random = np.random.default_rng(arguments.seed)
    for fault, cases, total in (
        ("kill", KILLED, arguments.kills),
        ("fill", FILLED, arguments.fills),
        ("unplug", UNPLUGGED, arguments.unplugs),
    ):
        shares = np.array_split(np.arange(total), len(cases))
        for (name, case), share in zip(cases.items(), shares, strict=True):
            if len(share):
                print(f"{fault} ({name}): {run_case(fault, case, len(share), random)}", flush=True)


if __name__ == "__main__":
    main()
