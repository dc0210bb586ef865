"""Measuring what an unfinished scan lacks."""

import copy
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...devices.motion.timer import Timer
from ...masks import InputError, InstrumentError
from ...masks.errors import choose
from ...masks.io.arrays import read_text
from ..experiments.calibration import Calibration
from ..experiments.experiment import Experiment, build_experiment, parse_tables
from ..experiments.toml import MAX_BYTES
from ..storage.raw import RawFile, sole_writer
from ..storage.reader import StoredScan, open_scan
from ..storage.replay import Callback
from ..storage.writer import store_image
from .engine import record
from .rig import assemble

ADDRESSES = ("port", "resource", "usb_path", "device", "pv", "monitor")
"""The keys that say where an instrument is. Each driver has at most one."""
FREE = {
    *ADDRESSES,
    "serial",
    "library",
    "baud",
    "timeout",
    "retries",
    "boot_time",
    "settle",
    "mode",
    "real_time",
}
"""The keys that may change between runs, since they alter neither the geometry nor what a reading means."""


def _settings(experiment: Experiment) -> dict[str, Any]:
    tables = {"scan": dict(experiment.keys), "bench": dict(experiment.bench)}
    tables |= {
        name: {"driver": chosen.name, **dict(chosen.settings)}
        for name, chosen in experiment.instruments.items()
    }
    return {
        f"[{name}] {key}": value
        for name, table in tables.items()
        for key, value in table.items()
        if key not in FREE
    }


def _rebuilt(stored: StoredScan, tables: dict[str, dict[str, Any]]) -> Experiment:
    """An experiment whose scan, calibration and object come from the scan file, and not from other files."""
    text = stored.attachment("calibration/text")
    return replace(
        build_experiment("", tables, stored.path.parent, stored.scan),
        calibration=Calibration.from_text(text, "the scan's calibration") if text else None,
        image=stored.attachment("bench/object"),
        sample=stored.attachment("bench/volume"),
    )


def _moved(experiment: Experiment, ports: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """The tables, with instruments at new addresses. The name "" stands for the only one that has one."""
    tables = copy.deepcopy(experiment.tables)
    keys = {
        name: key
        for name, chosen in experiment.instruments.items()
        for key in ADDRESSES
        if hasattr(chosen.settings, key)
    }
    for name, address in ports.items():
        if not name and len(keys) != 1:
            raise InputError(
                f"say whose port it is, as in --port detector={address}. "
                f"These have one: {', '.join(keys) or 'none'}."
            )
        choose("instrument with a port:", name := name or next(iter(keys)), keys)
        tables[name][keys[name]] = address
    return tables


def _experiment(
    stored: StoredScan, setup: dict[str, Any], ports: Mapping[str, str], file: Path | None
) -> Experiment:
    experiment = before = _rebuilt(stored, setup["tables"])
    if file is not None:
        experiment = _rebuilt(stored, parse_tables(read_text(file, MAX_BYTES), str(file)))
        old, new = _settings(before), _settings(experiment)
        if changes := [
            f"{key} from {old.get(key)} to {new.get(key)}"
            for key in old | new
            if old.get(key) != new.get(key)
        ]:
            raise InputError(
                f"{file} changes the scan's geometry or settings: {'; '.join(changes[:5])}. "
                "New readings would not fit the old ones. Change that back, or run a new scan."
            )
    return _rebuilt(stored, _moved(experiment, ports))


def resume(
    path: Path | str,
    *,
    ports: Mapping[str, str] | None = None,
    experiment: Path | str | None = None,
    dry_run: bool = False,
    emulate: bool = False,
    callbacks: Iterable[Callback] = (),
) -> StoredScan:
    """Measure the exposures that the scan file `path` lacks, as a new run. Stored readings never change.

    The instruments are set up as in the last run. `ports` gives new addresses by table, and `experiment` is
    an experiment file whose connections may differ from the first. A rehearsal resumes as the same kind of
    rehearsal, with or without `dry_run` or `emulate`.

        resume("scan.h5", ports={"detector": "/dev/ttyUSB1"})
    """
    stored = open_scan(path)
    with sole_writer(stored.path):
        missing = stored.missing()
        if not missing and stored.image is not None:
            raise InputError(f"{path} is complete, so there is nothing to resume.")
        if not missing:
            with closing(RawFile(stored.path)) as raw:
                store_image(raw)
            return stored
    setup = stored.runs[-1].start.get("setup")
    if not setup:
        raise InputError(
            f"{path} was not taken from an experiment file, so its instruments are unknown. Run its plan "
            "again with ranges=open_scan(path).missing(), and a ScanWriter on the same file."
        )
    for flag, asked in (("dry_run", dry_run), ("emulate", emulate)):
        if asked and not setup[flag]:
            raise InputError(
                f"{path} was not taken with --{flag.replace('_', '-')}, and kinds of reading must not mix."
            )
    chosen = _experiment(stored, setup, ports or {}, None if experiment is None else Path(experiment))
    with assemble(chosen, setup["dry_run"], setup["emulate"]) as rig:
        if isinstance(rig.positioner, Timer):
            rig.positioner.origin = stored.runs[0].start["huffghost"].get("began")
        try:
            rig.open()
        except InstrumentError as error:
            error.add_note(
                "If an instrument has moved, give its new port, as in --port detector=/dev/ttyUSB1."
            )
            raise
        return record(rig, Path(path), callbacks, missing)
