"""The table of motor positions and readings in runs of plain Bluesky plans, such as `grid_scan`."""

import re
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ...masks import InputError
from ...masks.errors import choose, log
from ..experiments.experiment import build_experiment, parse_tables, read_experiment_text, stage_of
from ..importer.motors import LEAST_REACH, Windows
from .sources import RecordedRun


class Keys(NamedTuple):
    """The data keys of the bucket, the two motors and the monitor."""

    bucket: list[str]
    x: str
    y: str
    monitor: str | None

    def every(self) -> list[str]:
        return [key for key in (*self.bucket, self.x, self.y, self.monitor) if key is not None]


def plate_windows(path: Path) -> Windows:
    """Where the experiment's stage scans each tile."""
    text = read_experiment_text(path)
    tables = parse_tables(text, str(path))
    modulator = tables.get("modulator", {})
    if "tiles" in modulator or "pitch" in modulator:
        used = {"scan": tables.get("scan", {}), "modulator": modulator}
        experiment = build_experiment(text, used, path.parent)
        if stage := stage_of(experiment):
            return Windows(stage, experiment.scan)
    raise InputError(
        f"motor positions need a stage to turn them into cells, but {path} has none under [modulator]. "
        'Give it a stage\'s driver, such as "epics", with pitch and tiles.'
    )


def _column(run: RecordedRun, key: str) -> np.ndarray:
    """A key's value at each point: (point, channel). A retake replaces the event that has its number."""
    keys = run.descriptors[0]["data_keys"]
    choose(f"data key of {run.name}:", key, keys)
    points = {event["seq_num"]: event for event in run.events}
    if keys[key].get("external") and not all(each.get("filled", {}).get(key) for each in points.values()):
        raise InputError(f"{key} is kept in a detector's own files. Fill the events, or name another key.")
    try:
        values = np.array([event["data"][key] for event in points.values()], float)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{key} does not hold numbers in every event of {run.name}.") from None
    if np.count_nonzero(np.array(values.shape[1:]) > 1) > 1:
        raise InputError(f"{key} holds a frame of shape {values.shape[1:]}. Name the key of its sum.")
    return values.reshape(len(points), -1)


def _single(run: RecordedRun, key: str) -> np.ndarray:
    values = _column(run, key)
    if values.shape[1] != 1:
        raise InputError(f"{key} holds {values.shape[1]} numbers at each point. A motor or monitor has one.")
    return values[:, 0]


def _places(run: RecordedRun, x: str, y: str) -> np.ndarray:
    return np.stack([_single(run, x), _single(run, y)], axis=1)


def _scanned(run: RecordedRun) -> list[str]:
    """The keys of the motors that the run's hints say were scanned."""
    dimensions = run.start.get("hints", {}).get("dimensions", [])
    return [key for keys, stream in dimensions if stream == "primary" for key in keys]


def _detected(run: RecordedRun) -> list[str]:
    """Each detector's hinted keys, or all its keys if it hints at none."""
    descriptor = run.descriptors[0]
    found = []
    for device in run.start.get("detectors", []):
        hinted = descriptor.get("hints", {}).get(device, {}).get("fields")
        found += hinted or descriptor.get("object_keys", {}).get(device, [])
    return found


def _unnamed(run: RecordedRun, cause: str, keywords: str) -> InputError:
    keys = ", ".join(sorted(run.descriptors[0]["data_keys"]))
    return InputError(f"{cause}. Give {keywords}, from the keys of {run.name}: {keys}.")


def _named_x_and_y(x: str, y: str) -> bool:
    """Whether two names say so, as "samx" and "samy" do, or "x_fine" and "lift_y"."""
    x = x.lower()
    y = y.lower()
    if len(x) == len(y):
        differences = [(one, other) for one, other in zip(x, y, strict=True) if one != other]
        if differences == [("x", "y")]:
            return True
    axes = [{"x", "y"} & set(re.findall("[a-z]+", name)) for name in (x, y)]
    return axes == [{"x"}, {"y"}]


def _motors(runs: list[RecordedRun], windows: Windows) -> tuple[str, str]:
    """The keys of x and y. Either may be the slow axis, so the order of the hints does not tell."""
    keywords = "x_column and y_column"
    scanned = sorted({key for run in runs for key in _scanned(run)})
    if len(scanned) != 2:
        cause = f"the hints give {len(scanned)} scanned motors ({', '.join(scanned) or 'none'}), not two"
        raise _unnamed(runs[0], cause, keywords)
    ways = [(scanned[0], scanned[1]), (scanned[1], scanned[0])]
    for way in ways:
        if _named_x_and_y(*way):
            return way
    fitting = [way for way in ways if all(_on_plate(_places(run, *way), windows) for run in runs)]
    if len(fitting) == 1:
        return fitting[0]
    how = "either way round" if fitting else "neither way round"
    cause = f"{' and '.join(scanned)} are not named for x and y, and fit the tiles {how}"
    raise _unnamed(runs[0], cause, keywords)


def choose_keys(
    runs: list[RecordedRun],
    windows: Windows,
    bucket: list[str],
    x: str | None,
    y: str | None,
    monitor: str | None,
) -> Keys:
    """The keys that were named, and for the rest those that the hints leave no doubt about."""
    if x is None and y is None:
        x, y = _motors(runs, windows)
    if x is None or y is None:
        raise InputError("x_column and y_column go together. Give both.")
    scanned = {key for run in runs for key in _scanned(run)}
    if not bucket:
        bucket = sorted({key for run in runs for key in _detected(run)} - {x, y, monitor} - scanned)
        if len(bucket) != 1:
            cause = f"the hints give {len(bucket)} detector readings ({', '.join(bucket) or 'none'}), not one"
            raise _unnamed(runs[0], cause, "column")
    keys = Keys(bucket, x, y, monitor)
    if unused := sorted(scanned - {x, y}):
        log.warning("The motor %s was scanned too, but is not used.", ", ".join(unused))
    return keys


def _on_plate(places: np.ndarray, windows: Windows) -> bool:
    """Whether all the points lie within the rectangle round the tiles' windows."""
    steps = windows.steps(places, windows.tiles[0])
    # A tile's own place, as the first tile sees it, tells how far its window is shifted.
    seen = windows.steps(windows.tiles, windows.tiles[0])
    shifts = seen - seen[0]
    low = shifts.min(axis=0) - LEAST_REACH
    high = shifts.max(axis=0) + windows.grid - 1 + LEAST_REACH
    return not ((steps < low) | (steps > high)).any()


def _between_tiles(places: np.ndarray, windows: Windows) -> np.ndarray:
    """The points at which a grid over several tiles crosses from one to the next.

    A grid that stays with one tile or leaves the plate has none: the importer refuses its stray points.
    """
    outside = windows.outside(places)
    visited = np.count_nonzero((outside <= LEAST_REACH).any(axis=1))
    if visited < 2 or not _on_plate(places, windows):
        return np.zeros(len(places), bool)
    return outside.min(axis=0) > LEAST_REACH


def _unit(runs: list[RecordedRun], key: str) -> str:
    units = {run.descriptors[0]["data_keys"][key].get("units") or "" for run in runs}
    if len(units) > 1:
        raise InputError(f"the runs give {key} in different units: {sorted(units)}. They must have one.")
    return units.pop()


def write_table(path: Path, runs: list[RecordedRun], keys: Keys, windows: Windows) -> list[str]:
    """Write the runs' points as HDF5 columns, and give the names of the bucket's channels."""
    between = np.concatenate([_between_tiles(_places(run, keys.x, keys.y), windows) for run in runs])
    if between.any():
        log.warning("%d of %d points lie between the tiles, and are left out.", between.sum(), len(between))
    channels = []
    with h5py.File(path, "w") as file:
        for key in dict.fromkeys(keys.every()):
            parts = [_column(run, key) if key in keys.bucket else _single(run, key)[:, None] for run in runs]
            if len({part.shape[1] for part in parts}) > 1:
                raise InputError(f"the runs differ in the number of channels of {key}.")
            values = np.concatenate(parts)[~between]
            names = [key]
            if values.shape[1] > 1:
                names = [f"{key}_{number + 1}" for number in range(values.shape[1])]
            for name, column in zip(names, values.T, strict=True):
                file.create_dataset(name, data=column).attrs["units"] = _unit(runs, key)
            if key in keys.bucket:
                channels += names
    return channels
