"""The experiment file, checked in full before anything moves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...devices.core.bucket import BucketSettings
from ...devices.core.instrument import Instrument
from ...devices.core.modulator_settings import ModulatorSettings
from ...devices.core.registry import driver, drivers
from ...devices.motion.stage_settings import StageSettings
from ...devices.sim.bench import BenchSettings
from ...devices.sim.detail import field_means
from ...masks import InputError, Scan
from ...masks.errors import choose, log
from ...masks.io.arrays import read_text
from ...masks.settings import Settings, lower_keys
from .calibration import Calibration
from .detail import load_detail
from .measured import Arrays, read_measured
from .mistakes import check_backslashes, check_tables, refuse_scan_file
from .objects import load_object, load_volume
from .scan_table import ScanTable
from .toml import MAX_BYTES, parse_toml

INSTRUMENTS = {
    "modulator": "modulator",
    "detector": "bucket",
    "reference": "bucket",
    "shutter": "shutter",
    "series": "positioner",
}
"""Each instrument's table, and the kind of driver that it takes."""
TABLES = ("scan", *INSTRUMENTS, "bench")


class Chosen(NamedTuple):
    """A driver and its checked settings."""

    name: str
    driver: type[Instrument]
    settings: Any


@dataclass(frozen=True)
class Experiment:
    """A checked experiment file. `scan` is its `Scan`."""

    text: str
    tables: dict[str, dict[str, Any]]
    folder: Path
    keys: ScanTable
    scan: Scan
    instruments: dict[str, Chosen]
    bench: BenchSettings
    calibration: Calibration | None = None
    image: np.ndarray | None = None
    sample: np.ndarray | None = None
    stored_detail: np.ndarray | None = None
    """The bench's object, volume and detail, where they do not come from their files."""
    stored_plate: Arrays | None = None
    """The arrays of `measured`, where they do not come from their file."""

    def plate_arrays(self) -> Arrays:
        """What `measured` holds, checked against the scan. Until this is called, its file need not exist."""
        if self.stored_plate is not None:
            return self.stored_plate
        name = self.keys.measured
        if name is None:
            return {}
        return read_measured(name, self.keys.oversample, self.scan, self.folder)

    def attachments(self) -> dict[str, Any]:
        """What a scan file stores of the experiment, by its path under /entry."""
        attachments: dict[str, Any] = {"experiment/text": self.text}
        if self.calibration:
            attachments["calibration/text"] = self.calibration.to_text()
        for name, array in self.plate_arrays().items():
            attachments[f"plate/{name}"] = array
        return attachments

    def settings(self, table: str, fly: bool) -> Any:
        """An instrument's settings, with the calibrated settling time or lag unless the file gives one."""
        settings = self.instruments[table].settings
        measured = self._measured(table, fly)
        if not measured:
            return settings
        left_out = {key: value for key, value in measured.items() if key not in self.tables[table]}
        return settings.parse(dict(settings) | left_out, f"[{table}] with its calibration")

    def _measured(self, table: str, fly: bool) -> dict[str, float]:
        """The settings of an instrument that the calibration has found."""
        found = self.calibration
        if found is None:
            return {}
        if table == "modulator" and found.settle is not None:
            settle = self.instruments[table].settings.settle
            if "settle" in self.tables[table] and settle < found.settle:
                log.warning(
                    "settle is %g s, but the calibration found that %g s is needed.", settle, found.settle
                )
            return {"settle": max(found.settle, settle)}
        if table == "detector":
            if fly and found.fly_lag is not None:
                return {"lag": found.fly_lag}
            return {"lag": found.lag}
        return {}

    @cached_property
    def detail(self) -> np.ndarray | None:
        """The bench's whole object, where a flawed or moving plate sees more of it than the field's cells."""
        if self.image is not None:
            return self.stored_detail
        modulator = self.instruments.get("modulator")
        sweeps = self.keys.mode == "fly" and modulator and modulator.settings.plate
        if not (sweeps or self.bench.plate_flaws):
            return None
        return load_detail(self.bench, self.folder, self.scan.field)

    def object(self) -> np.ndarray:
        """The bench's object, with the field's shape."""
        if self.image is not None:
            return self.image
        if self.detail is not None:
            return field_means(self.detail, self.scan.field, self.bench)
        name = self.bench.object
        if name is None and self.bench.volume:
            # The volume stands in an even beam.
            return np.ones(self.scan.field)
        if name is None:
            return load_object(None, self.scan.field)
        if name.lower() == "empty":
            return np.ones(self.scan.field)
        return load_object(self.folder / Path(name).expanduser(), self.scan.field)

    def volume(self) -> np.ndarray | None:
        if self.sample is not None or not self.bench.volume:
            return self.sample
        return load_volume(self.bench.volume, self.folder, self.scan.field)


def stage_of(experiment: Experiment) -> StageSettings | None:
    """The settings of the stage that carries the plate, if the experiment has one."""
    modulator = experiment.instruments.get("modulator")
    if modulator and isinstance(modulator.settings, StageSettings):
        return modulator.settings
    return None


def _driver_of(table: str, values: Mapping[str, Any]) -> tuple[str, type[Instrument]]:
    kind = INSTRUMENTS[table]
    written = values.get("driver")
    if not isinstance(written, str):
        message = f'[{table}] needs driver = "...", one of: {", ".join(drivers(kind))}.'
        if others := [key for key in values if key != "driver"]:
            message += f" It has: {', '.join(others)}."
        raise InputError(message)
    try:
        cls = driver(kind, written.strip())
    except InputError as error:
        raise InputError(f"[{table}]: {error}") from error
    # The name is kept in one spelling, so that it can be compared with "sim" or with that of an earlier run.
    return written.strip().lower(), cls


def parse_tables(text: str, name: str) -> dict[str, dict[str, Any]]:
    """The tables of an experiment file, with their names and keys in lower case."""
    top = parse_toml(text, name)
    for table, values in top.items():
        if not isinstance(values, dict) and table not in TABLES:
            raise InputError(
                f"{name}: the key {table!r} stands above the first table. Put it under its [table]."
            )
        choose("table", table, TABLES)
    tables = {table: lower_keys(values, f"[{table}]") for table, values in top.items()}
    for table, values in tables.items():
        check_backslashes(table, values)
    return tables


def read_experiment_text(path: Path) -> str:
    """The text of a file that was given as an experiment."""
    refuse_scan_file(path)
    return read_text(path, MAX_BYTES)


def _calibration(path: Path, scan: Scan) -> Calibration:
    calibration = Calibration.from_text(read_text(path, MAX_BYTES), str(path))
    if scan.levels not in (None, calibration.levels):
        raise InputError(
            f"{path} is for a modulator with {calibration.levels} grey levels, but this one has "
            f"{scan.levels}. Calibrate again."
        )
    if calibration.exposure != scan.exposure and any(calibration.dark):
        log.warning(
            "%s was made with an exposure of %g s, so its dark level may not hold.",
            path.name,
            calibration.exposure,
        )
    return calibration


def _scan(keys: ScanTable, instruments: Mapping[str, Chosen], folder: Path) -> Scan:
    not_of_the_scan = ("mode", "calibration", "measured", "oversample")
    arguments = {key: value for key, value in keys if key not in not_of_the_scan}
    # With no modulator, as in an import, the grey levels have no limit.
    arguments["levels"] = None
    if "modulator" in instruments:
        arguments["levels"] = instruments["modulator"].settings.levels
        arguments["order"] = instruments["modulator"].settings.order
    if "series" in instruments:
        arguments["series"] = instruments["series"].settings.series
    return Scan(**arguments, folder=folder)


def build_experiment(
    text: str, tables: dict[str, dict[str, Any]], folder: Path, scan: Scan | None = None
) -> Experiment:
    """Check the tables. `scan` stands in for the one that they describe, whose files may be gone."""
    # The drivers are found first, so that a key under the wrong table can be sent to the one that takes it.
    found = {table: _driver_of(table, tables[table]) for table in INSTRUMENTS if table in tables}
    classes: dict[str, type[Settings]] = {
        "scan": ScanTable,
        "modulator": ModulatorSettings,
        "detector": BucketSettings,
        "bench": BenchSettings,
    }
    for table, (_, cls) in found.items():
        classes[table] = cls.Settings
    check_tables(tables, classes)

    keys = ScanTable.parse(tables.get("scan", {}), "[scan]")
    if keys.oversample is not None and keys.measured is None:
        raise InputError('[scan] oversample describes measured tiles. Add measured = "FILE", or remove it.')
    instruments = {}
    for table, (name, cls) in found.items():
        values = {key: value for key, value in tables[table].items() if key != "driver"}
        instruments[table] = Chosen(name, cls, cls.Settings.parse(values, f"[{table}]"))
    bench = BenchSettings.parse(tables.get("bench", {}), "[bench]")
    if scan is None:
        scan = _scan(keys, instruments, folder)
    return Experiment(text, tables, folder, keys, scan, instruments, bench)


def parse_experiment(text: str, name: str, folder: Path, calibrated: bool = True) -> Experiment:
    experiment = build_experiment(text, parse_tables(text, name), folder)
    if not (calibrated and experiment.keys.calibration):
        return experiment
    path = folder / Path(experiment.keys.calibration).expanduser()
    return replace(experiment, calibration=_calibration(path, experiment.scan))


def load_experiment(path: Path | str, *, calibrated: bool = True) -> Experiment:
    """Read and check an experiment file. Paths in it are relative to the file.

    With `calibrated=False`, its calibration file is ignored and need not exist yet.

        scan = load_experiment("experiment.toml").scan
    """
    path = Path(path)
    return parse_experiment(read_experiment_text(path), str(path), path.parent, calibrated)


def as_experiment(experiment: Experiment | Path | str) -> Experiment:
    """The experiment itself, or the one in that file."""
    if isinstance(experiment, Experiment):
        return experiment
    return load_experiment(experiment)
