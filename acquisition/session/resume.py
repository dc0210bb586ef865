"""Measuring what an unfinished scan lacks."""

import copy
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ...devices.core.ports import local_port
from ...devices.motion.stage import StageModulator
from ...devices.motion.timer import Timer
from ...masks import InputError, InstrumentError
from ...masks.errors import choose
from ..experiments.experiment import (
    Experiment,
    build_experiment,
    parse_tables,
    read_experiment_text,
    stage_of,
)
from ..images.corrections import stored_calibration
from ..images.stored import StoredScan, open_scan
from ..recording.image import store_image
from ..recording.replay import Callback
from ..storage.raw import RawFile, sole_writer
from ..storage.reader import plate_arrays
from .engine import record
from .rig import assemble

FREE = ("serial", "library", "baud", "timeout", "retries", "boot_time", "settle", "mode", "real_time")
"""Keys that may change between runs, as addresses may: they alter neither the geometry nor a reading."""
# A choice, to keep the message short when the wrong file is given.
MAX_CHANGES_LISTED = 5


def _fixed_settings(experiment: Experiment) -> dict[str, Any]:
    """The values that a resumed scan must keep, under names such as "[scan] exposure"."""
    tables = {"scan": dict(experiment.keys), "bench": dict(experiment.bench)}
    for table, chosen in experiment.instruments.items():
        tables[table] = {"driver": chosen.name, **dict(chosen.settings)}
        for key in chosen.settings.address_keys():
            del tables[table][key]
    fixed = {}
    for table, values in tables.items():
        for key, value in values.items():
            # Where an unhomed stage stands is given afresh for each run.
            if key not in (*FREE, "stands_at"):
                fixed[f"[{table}] {key}"] = value
    return fixed


def _refuse_changes(before: Experiment, after: Experiment, file: Path) -> None:
    old = _fixed_settings(before)
    new = _fixed_settings(after)
    changed = [key for key in old | new if old.get(key) != new.get(key)]
    if changed:
        changes = [f"{key} from {old.get(key)} to {new.get(key)}" for key in changed[:MAX_CHANGES_LISTED]]
        raise InputError(
            f"{file} changes the scan's geometry or settings: {'; '.join(changes)}. "
            "New readings would not fit the old ones. Change that back, or run a new scan."
        )


def _rebuilt(stored: StoredScan, tables: dict[str, dict[str, Any]]) -> Experiment:
    """An experiment whose scan, calibration, plate and object come from the scan file, and from no other."""
    return replace(
        build_experiment("", tables, stored.path.parent, stored.scan),
        calibration=stored_calibration(stored),
        image=stored.attachment("bench/object"),
        sample=stored.attachment("bench/volume"),
        stored_detail=stored.attachment("bench/detail"),
        stored_plate=plate_arrays(stored),
    )


def _typed_address(text: str, kind: Any) -> Any:
    """An address from the command line, as a number where its key takes no text."""
    with suppress(ValidationError):
        return TypeAdapter(kind).validate_python(text)
    # The settings refuse this, in the words that they use for an experiment file.
    return text


def _moved(experiment: Experiment, ports: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """The tables, with instruments at new addresses. The name "" stands for the only one that has one."""
    tables = copy.deepcopy(experiment.tables)
    movable = [table for table, chosen in experiment.instruments.items() if chosen.settings.address_keys()]
    for name, address in ports.items():
        if not name and len(movable) != 1:
            raise InputError(
                f"say whose port it is, as in --port detector={address}. "
                f"These have one: {', '.join(movable) or 'none'}."
            )
        table = name or movable[0]
        choose("instrument with a port:", table, movable)
        settings = experiment.instruments[table].driver.Settings
        keys = settings.address_keys()
        key = next((key for key in keys if key in tables[table]), keys[0])
        tables[table][key] = _typed_address(address, settings.model_fields[key].annotation)
    return tables


def _experiment(
    stored: StoredScan, setup: dict[str, Any], ports: Mapping[str, str], file: Path | str | None
) -> Experiment:
    """The last run's experiment, with the connections of `file` and then the addresses in `ports`."""
    experiment = _rebuilt(stored, setup["tables"])
    if file is not None:
        file = Path(file)
        tables = parse_tables(read_experiment_text(file), str(file))
        edited = _rebuilt(stored, tables)
        _refuse_changes(experiment, edited, file)
        experiment = edited
    return _rebuilt(stored, _moved(experiment, ports))


def _placed(stored: StoredScan, experiment: Experiment, stage_at: tuple[float, float] | None) -> Experiment:
    """The experiment, with the present position of a stage that cannot find its own.

    No file can say where such a stage stands now, so a `stands_at` from one is never used.
    """
    settings = stage_of(experiment)
    if settings is None or settings.keeps_zero:
        if stage_at is not None:
            raise InputError("--stage-at is only for a stage with home = false. Leave it out.")
        return experiment
    if stage_at is None:
        x, y = settings.tiles[0]
        raise InputError(
            f"{stored.path} was taken with home = false, and the controller may since have lost its zero: "
            "most restart as their port opens. New readings could then be of the wrong cells. Put the stage "
            "at a position that you know in the coordinates of tiles, and give that as --stage-at X Y. "
            f"With the first tile's top left cell on the field's, it is --stage-at {x} {y}."
        )
    tables = copy.deepcopy(experiment.tables)
    tables["modulator"]["stands_at"] = [float(value) for value in stage_at]
    return _rebuilt(stored, tables)


def resume(
    path: Path | str,
    *,
    ports: Mapping[str, str] | None = None,
    experiment: Path | str | None = None,
    stage_at: tuple[float, float] | None = None,
    dry_run: bool = False,
    emulate: bool = False,
    callbacks: Iterable[Callback] = (),
) -> StoredScan:
    """Measure the exposures that the scan file `path` lacks, as a new run. Stored readings never change.

    The instruments are set up as in the last run. `ports` gives new addresses by table, and `experiment` is
    an experiment file whose connections may differ from the first. A rehearsal resumes as the same kind of
    rehearsal, with or without `dry_run` or `emulate`. A stage that is not homed needs `stage_at`, the (x, y)
    at which it stands now.

        resume("scan.h5", ports={"detector": "/dev/ttyUSB1"})
    """
    stored = open_scan(path)
    with sole_writer(stored.path):
        missing = stored.missing()
        if not missing and stored.image is not None:
            raise InputError(f"{path} is complete, so there is nothing to resume.")
        if not missing:
            # The last run ended between its last reading and the image.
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
            option = "--" + flag.replace("_", "-")
            raise InputError(f"{path} was not taken with {option}, and kinds of reading must not mix.")
    chosen = _experiment(stored, setup, ports or {}, experiment)
    # A dry run has no controller, and so no zero to lose.
    if not setup["dry_run"]:
        chosen = _placed(stored, chosen, stage_at)
    with assemble(chosen, setup["dry_run"], setup["emulate"], resumed=True) as rig:
        if isinstance(rig.positioner, Timer):
            # The times of a series count from the start of the first run.
            rig.positioner.origin = stored.runs[0].start["huffghost"].get("began")
        try:
            rig.open()
        except InstrumentError as error:
            port = local_port("/dev/ttyUSB1")
            error.add_note(f"If an instrument has moved, give its new port, as in --port detector={port}.")
            raise
        stop = stored.runs[-1].stop
        was_cut_off = stop is None or stop["exit_status"] == "fail"
        if was_cut_off and "velocity" in setup and isinstance(rig.modulator, StageModulator):
            rig.modulator.recover_velocity(setup["velocity"])
        return record(rig, Path(path), callbacks, missing)
