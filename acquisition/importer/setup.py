"""What an import takes from an experiment file: the scans that it may mean, a stage and a calibration."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ...devices.motion.stage_settings import StageSettings
from ...masks import InputError, Scan
from ...masks.errors import log
from ...masks.io.arrays import read_text
from ..experiments.calibration import Calibration
from ..experiments.experiment import (
    Experiment,
    build_experiment,
    parse_tables,
    read_experiment_text,
    stage_of,
)
from ..experiments.toml import MAX_BYTES


class Setup(NamedTuple):
    name: str
    experiment: Experiment
    """`[scan]`, with the `[modulator]` if that can be used."""
    scans: list[Scan]
    """The scans that the readings may belong to, shortest first. The last is the one that `run` takes."""
    stage: StageSettings | None
    has_reference: bool

    @property
    def has_plate(self) -> bool:
        return self.experiment.scan.order == "tile"

    def attachments(self, scan: Scan, channels: int, monitored: bool) -> dict[str, Any]:
        """What the scan file stores of the experiment, for readings of `scan` with so many channels."""
        if self.has_reference and not monitored:
            log.warning("%s has a [reference] detector. To divide by its column, give --monitor.", self.name)
        calibration = None
        if self.experiment.keys.calibration:
            try:
                calibration = self._calibration(self.experiment.keys.calibration, scan, channels)
            except InputError as error:
                log.warning("The calibration in %s is not applied: %s", self.name, error)
        if calibration and (calibration.lag or calibration.fly_lag):
            log.warning("The calibration found a lag. If these readings still have it, give --lag.")
        if calibration and monitored and any(calibration.dark):
            log.warning("The calibration's dark level is subtracted after the division by the monitor.")
        return replace(self.experiment, scan=scan, calibration=calibration).attachments()

    def _calibration(self, file: str, scan: Scan, channels: int) -> Calibration:
        if scan.levels is None:
            raise InputError("it belongs to a [modulator], and the readings are read by [scan] alone.")
        path = self.experiment.folder / Path(file).expanduser()
        calibration = Calibration.from_text(read_text(path, MAX_BYTES), str(path))
        if calibration.levels != scan.levels:
            raise InputError(f"it is for {calibration.levels} grey levels, and not {scan.levels}.")
        if len(calibration.dark) != channels:
            raise InputError(f"it has {len(calibration.dark)} channels, but the readings have {channels}.")
        if self.experiment.instruments["modulator"].name != "sim":
            calibration.check_for_real_use(refuse=False)
        return calibration


def read_setup(path: Path, needs_stage: bool) -> Setup:
    """Only `[scan]` must be right. Any other table may name a driver that is not installed."""
    text = read_experiment_text(path)
    tables = parse_tables(text, str(path))
    used = {"scan": tables.get("scan", {})}
    experiment = build_experiment(text, used, path.parent)
    scans = [experiment.scan]
    stage = None

    def with_table(table: str) -> Experiment | None:
        if table not in tables:
            return None
        try:
            return build_experiment(text, used | {table: tables[table]}, path.parent)
        except InputError as error:
            if needs_stage and table == "modulator":
                raise
            log.warning("The [%s] of %s is not used: %s", table, path.name, error)
            return None

    if shown := with_table("modulator"):
        stage = stage_of(shown)
        # No modulator shows signed patterns, so its grey levels do not give the scale of differences.
        if stage or shown.scan.encoding.name != "signed":
            used["modulator"] = tables["modulator"]
            # A binary modulator shows bit planes, so it may take more exposures than [scan] alone.
            if shown.scan.shape == experiment.scan.shape:
                scans.clear()
            scans.append(shown.scan)
            experiment = shown
    if series := with_table("series"):
        scans.append(series.scan)
    if needs_stage and stage is None:
        raise InputError(
            f"motor columns need a stage to turn them into cells, but {path} has none under [modulator]. "
            'Give it a stage\'s driver, such as "epics" or "grbl", with pitch and tiles. '
            "Or give positions in cells with --positions."
        )
    return Setup(path.name, experiment, scans, stage, "reference" in tables)
