"""Making a scan file from Bluesky runs that were recorded without one."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...masks import InputError, Scan
from ...masks.errors import held_notices, log
from ...masks.scans.start import START_KEY, scan_start
from ..experiments.experiment import load_experiment
from ..images.stored import StoredScan, open_scan
from ..importer.readings import import_readings
from ..recording.writer import ScanWriter
from ..storage.raw import check_new, new_scan_file
from .grids import Keys, choose_keys, plate_windows, write_table
from .sources import RecordedRun, read_runs

_KEYWORDS = {"--x-column": "x_column", "--y-column": "y_column", "--column": "column", "--monitor": "monitor"}


def import_run(
    run: Any,
    out: Path | str,
    *,
    experiment: Path | str | None = None,
    scan: Scan | None = None,
    column: str | Sequence[str] = (),
    x_column: str | None = None,
    y_column: str | None = None,
    monitor: str | None = None,
) -> StoredScan:
    """Write a run in Tiled, or (name, document) pairs, or a list of either, to the new scan file `out`.

    A run of `step_scan` or `fly_scan` describes itself; give all the runs of a resumed scan together.
    `scan` supplies a mask too large for the start document. `experiment` does too, and adds its
    calibration and measured plate.

    Any other run, such as a `grid_scan`, is placed by its motor positions, and needs an `experiment` with
    a stage. `column`, `x_column`, `y_column` and `monitor` are the data keys of the bucket, the motors and
    a monitor. The first three come from the run's hints where those leave no doubt.

        image = import_run(client[uid], "scan.h5").image
    """
    out = Path(out)
    check_new(out)
    runs = read_runs(run)
    own = [each for each in runs if START_KEY in each.start]
    plain = [each for each in runs if START_KEY not in each.start]
    bucket = [column] if isinstance(column, str) else list(column)
    if own and plain:
        raise InputError(
            f"{own[0].name} is huffghost's, but {plain[0].name} is another plan's. Give the runs of one scan."
        )
    if own:
        if bucket or x_column or y_column or monitor:
            raise InputError(
                f"{own[0].name} is huffghost's, and names its own keys. "
                "Leave out column, x_column, y_column and monitor."
            )
        return _import_own(own, out, experiment, scan)
    if experiment is None or scan is not None:
        raise InputError(
            f"{plain[0].name} was not made by huffghost, so it does not say what was scanned. Give "
            "experiment=, a file with [scan] and the stage under [modulator], and no scan=."
        )
    plain = [each for each in plain if each.events]
    windows = plate_windows(Path(experiment))
    keys = choose_keys(plain, windows, bucket, x_column, y_column, monitor)
    name = " and ".join(each.name for each in plain)
    with TemporaryDirectory() as folder:
        table = Path(folder) / f"{plain[0].start['uid']}.h5".replace("/", "_").replace("\\", "_")
        channels = write_table(table, plain, keys, windows)
        _announce(name, keys)
        with _reworded({str(table): name, table.name: name} | _KEYWORDS):
            stored = import_readings(
                table, experiment, out, column=channels, x_column=keys.x, y_column=keys.y, monitor=monitor
            )
    if stored.channels != len(channels) and channels != keys.bucket:
        # The importer takes columns beside one tile's positions for the readings of all the tiles.
        out.unlink()
        raise InputError(f"{name} covers only one tile of the plate. Give the runs of all its tiles.")
    return stored


def _announce(name: str, keys: Keys) -> None:
    taken = f"bucket {', '.join(keys.bucket)}; x {keys.x}; y {keys.y}"
    if keys.monitor:
        taken += f"; monitor {keys.monitor}"
    log.warning("From %s: %s.", name, taken)


@contextmanager
def _reworded(words: Mapping[str, str]) -> Iterator[None]:
    """Replace words in errors and notices, which would name a temporary file or a command's options."""

    def reword(text: str) -> str:
        for old, new in words.items():
            text = text.replace(old, new)
        return text

    notices = []
    try:
        with held_notices() as notices:
            yield
    except InputError as error:
        error.args = (reword(str(error)),)
        raise
    finally:
        for notice in notices:
            log.log(notice.levelno, "%s", reword(notice.getMessage()))


def _checked_scan(runs: list[RecordedRun], given: Sequence[Scan]) -> Scan:
    """The one scan that all the runs took, which must equal those that were given."""
    first = runs[0]
    values = scan_start(first.start)["scan"]
    if not given and values.get("checksum") and values.get("mask", values.get("patterns")) is None:
        raise InputError(
            f"the array of {first.name} was too large for its start document. "
            "Give the Scan that it ran as scan=, or its file as experiment=."
        )
    scan = Scan.from_dict(values, given[0].basis.array if given else None)
    for other in given:
        if changes := scan.differences(other):
            raise InputError(f"{first.name} differs from the scan that was given in: {', '.join(changes)}.")
    for run in runs[1:]:
        if not scan_start(run.start)["resumed"]:
            raise InputError(
                f"{run.name} began a scan of its own, and does not continue {first.name}. "
                "Import each to its own file."
            )
    return scan


def _import_own(
    runs: list[RecordedRun], out: Path, experiment: Path | str | None, scan: Scan | None
) -> StoredScan:
    given = [] if scan is None else [scan]
    attachments = {}
    if experiment is not None:
        loaded = load_experiment(experiment)
        given.append(loaded.scan)
        attachments = loaded.attachments()
    elif "identities" in runs[0].start:
        # Only the runs of an experiment file list their instruments' identities.
        log.warning(
            "The scan came from an experiment file. If that names a calibration or a measured plate, "
            "give it as experiment=, since the run holds neither and the image depends on them."
        )
    scan = _checked_scan(runs, given)
    with new_scan_file(out) as draft, _reworded({str(draft): str(out)}):
        for run in runs:
            writer = ScanWriter(draft, scan=scan, attachments=attachments, image=run is runs[-1])
            with closing(writer):
                for name, document in [("start", run.start), *run.rest]:
                    writer(name, document)
    stored = open_scan(out)
    if missing := len(scan) - int(stored.done().sum()):
        log.warning(
            "%d of the scan's %d exposures are not in what was given. If the scan was resumed, "
            "give all its runs together.",
            missing,
            len(scan),
        )
    return stored
