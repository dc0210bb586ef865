"""The experiment file, checked in full before anything moves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np

from ...devices.core.instrument import Instrument
from ...devices.core.registry import driver, drivers
from ...devices.sim.bench import BenchSettings
from ...masks import InputError, Scan
from ...masks.errors import choose, log
from ...masks.io.arrays import read_text
from ...masks.settings import AsTuple, Settings, lower_keys
from .calibration import Calibration
from .objects import load_object, load_volume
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


class ScanTable(Settings):
    field: Annotated[tuple[int, int], AsTuple]
    """[rows, cols] of cells in the image."""
    mask: str | None = None
    """A mask such as "fibonacci:11", or a file that holds one."""
    patterns: str | None = None
    """In place of a mask: patterns such as "walsh:zigzag" or "raster", or a file that holds a stack."""
    encoding: Literal["pair", "single", "split", "signed"] | None = None
    """How signed values are shown. By default "pair", or "single" for patterns that are never negative."""
    edges: Literal["full", "wrap", "open"] = "full"
    """Where the mask goes at the field's edges."""
    pedestal: Literal["footprint", "field"] = "footprint"
    """Whether the field outside the mask is dark, or held at kappa."""
    kappa: int | None = None
    """The pedestal, in the mask's units. By default the mask's largest magnitude."""
    mode: Literal["step", "fly"] | None = None
    """By default "fly" where all the instruments can."""
    exposure: float = 0.001
    """Seconds that each pattern is read for."""
    repeats: int = 1
    """Passes over all positions. They are stored apart and averaged in the image."""
    calibration: str | None = None
    """A file made by `huffghost calibrate`."""
    dark_every: int = 0
    """Positions between dark exposures, which are subtracted. 0 takes none."""
    reference_every: int = 0
    """Positions between exposures of one fixed pattern, which follow the source. 0 takes none."""
    cell_size: float | None = None
    """The side of a cell at the object, in metres, which gives images their scale."""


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
    """The bench's object and volume, where they do not come from their files."""

    def settings(self, table: str, fly: bool) -> Any:
        """An instrument's settings, with the calibrated settling time or lag unless the file gives one."""
        settings, found = self.instruments[table].settings, self.calibration
        if found and table == "modulator" and found.settle is not None:
            if "settle" in self.tables[table] and settings.settle < found.settle:
                log.warning(
                    "settle is %g s, but the calibration found that %g s is needed.",
                    settings.settle,
                    found.settle,
                )
            measured = {"settle": max(found.settle, settings.settle)}
        elif found and table == "detector":
            measured = {"lag": found.fly_lag if fly and found.fly_lag is not None else found.lag}
        else:
            return settings
        left_out = {key: value for key, value in measured.items() if key not in self.tables[table]}
        return settings.parse(dict(settings) | left_out, f"[{table}] with its calibration")

    def object(self) -> np.ndarray:
        """The bench's object, with the field's shape."""
        if self.image is not None:
            return self.image
        name = self.bench.object
        if (name or "").lower() == "empty" or (name is None and self.bench.volume):
            return np.ones(self.scan.field)
        return load_object(None if name is None else self.folder / Path(name).expanduser(), self.scan.field)

    def volume(self) -> np.ndarray | None:
        if self.sample is not None or not self.bench.volume:
            return self.sample
        return load_volume(self.bench.volume, self.folder, self.scan.field)


def _chosen(name: str, table: Mapping[str, Any]) -> Chosen:
    values, kind = dict(table), INSTRUMENTS[name]
    which = values.pop("driver", None)
    if not isinstance(which, str):
        others = f" It has: {', '.join(values)}." if values else ""
        raise InputError(f'[{name}] needs driver = "...", one of: {", ".join(drivers(kind))}.{others}')
    try:
        cls = driver(kind, which.strip().lower())
    except InputError as error:
        raise InputError(f"[{name}]: {error}") from error
    return Chosen(which.strip().lower(), cls, cls.Settings.parse(values, f"[{name}]"))


def parse_tables(text: str, name: str) -> dict[str, dict[str, Any]]:
    top = parse_toml(text, name)
    for table, values in top.items():
        if not isinstance(values, dict) and table not in TABLES:
            raise InputError(
                f"{name}: the key {table!r} stands above the first table. Put it under its [table]."
            )
        choose("table", table, TABLES)
    return {table: lower_keys(values, f"[{table}]") for table, values in top.items()}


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


def build_experiment(
    text: str, tables: dict[str, dict[str, Any]], folder: Path, scan: Scan | None = None
) -> Experiment:
    """Check the tables. `scan` stands in for the one that they describe, whose files may be gone."""
    keys = ScanTable.parse(tables.get("scan", {}), "[scan]")
    instruments = {table: _chosen(table, tables[table]) for table in INSTRUMENTS if table in tables}
    bench = BenchSettings.parse(tables.get("bench", {}), "[bench]")
    if scan is None:
        modulator = instruments.get("modulator")
        arguments = {key: value for key, value in keys if key not in ("mode", "calibration")}
        arguments |= (
            {"levels": modulator.settings.levels, "order": modulator.settings.order}
            if modulator
            else {"levels": None}
        )
        series = instruments["series"].settings.series if "series" in instruments else None
        scan = Scan(**arguments, series=series, folder=folder)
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
    return parse_experiment(read_text(path, MAX_BYTES), str(path), path.parent, calibrated)
