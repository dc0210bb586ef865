"""Giving each row of a table its tile, position and repeat, from the motor positions beside it."""

import math

import numpy as np

from ...devices.motion.stage_settings import StageSettings
from ...masks import InputError, Scan
from ...masks.errors import log
from .assignment import assign
from .documents import Exposures
from .files.axes import Channel
from .files.recording import Recording
from .shapes import interleaved, plus_first, several_channels

LEAST_REACH = 0.75
"""In cells, how far a row may lie from its position. Under 1, so that an exact repeat is never moved."""
REACH_SIGMAS = 5
"""With more jitter, the reach is this many standard deviations, which chance all but never exceeds."""
PILED_SHARE = 0.25
"""If this share of rows is spare while as large a share of positions has none, the scale is wrong."""
SPARE_REPEATS = 8
"""The repeats that may be added for a few positions, each as large as the scan. A choice."""
_UNIT_FACTORS = (1e-3, 1e3, 1e-6, 1e6, 0.1, 10, 25.4, 1 / 25.4)
"""The ratios of the usual units of length, which an error tries on stray rows."""


class Windows:
    """The stage positions at which each of a plate's tiles is scanned."""

    def __init__(self, stage: StageSettings, scan: Scan) -> None:
        if scan.masks is None or scan.basis.wrap:
            raise InputError('motor columns need a mask under [scan], with edges = "full" or "open".')
        if len(scan.schedule.monitor_kinds):
            raise InputError(
                "motor columns cannot mark dark or reference exposures. "
                "Remove those rows, and dark_every and reference_every from [scan]."
            )
        self.stage = stage
        self.scan = scan
        self.grid = np.array(scan.shape[1:-1])
        self.first = scan.commanded_positions()[0, 0]
        self.tiles = np.array(stage.tiles)[: scan.shape[-1]]
        self._mirror = np.subtract(scan.field, scan.masks.shape[1:])

    def steps(self, motors: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Stage positions (x, y) as (row, col) from the scan's first position, for the tile at `origin`."""
        stage = self.stage
        cells = ((motors - origin) / np.multiply(stage.direction, stage.pitch))[:, ::-1]
        cells = np.where([stage.flip_y, stage.flip_x], self._mirror - cells, cells)
        return cells - self.first

    def outside(self, motors: np.ndarray) -> np.ndarray:
        """The cells by which each stage position lies outside each tile's window: (tile, row)."""
        distances = []
        for origin in self.tiles:
            steps = self.steps(motors, origin)
            distances.append(np.abs(steps - np.clip(steps, 0, self.grid - 1)).max(axis=1))
        return np.array(distances)

    def check_apart(self) -> None:
        """Refuse tiles that a stage position cannot tell apart."""
        slots = self.scan.shape[-1]
        if len(self.tiles) < slots:
            raise InputError(
                f"the scan needs {slots} tiles, but [modulator] has {len(self.tiles)}. "
                "Add to tiles, or give one --column for each tile's readings."
            )
        # A window is one cell shorter than its count of positions, and half a cell more tells two apart.
        least = (self.grid[::-1] - 0.5) * self.stage.pitch
        near = (np.abs(self.tiles[:, np.newaxis] - self.tiles) < least).all(axis=-1)
        for one, other in np.argwhere(np.triu(near, 1))[:1]:
            raise InputError(
                f"tiles {one + 1} and {other + 1} are scanned over the same stage positions, so a row could "
                "belong to either. Check tiles and pitch under [modulator], and the field."
            )

    def stray(self, name: str, motors: np.ndarray, rows: np.ndarray, strays: np.ndarray) -> InputError:
        """The error for stage positions at which no tile is scanned, with the likeliest cause."""
        trials = {"x and y are exchanged: swap --x-column and --y-column": motors[:, ::-1]}
        for factor in _UNIT_FACTORS:
            cause = f"multiplied by {factor:g}, so they are in another unit than pitch and tiles"
            trials[f"{cause}: use one unit for all three"] = motors * factor
        remedy = "Check that the motors, pitch and tiles have one unit, and check direction and the field."
        for cause, trial in trials.items():
            spread = np.ptp(trial, axis=0).max() >= self.stage.pitch
            if spread and self.outside(trial).min(axis=0).max() <= LEAST_REACH:
                remedy = f"They would fit if {cause}."
                break
        first = int(np.argmax(strays))
        x, y = motors[first]
        span = self.stage.model_copy(update={"backlash": 0.0}).reach(self.scan)
        low = span.min(axis=0)
        high = span.max(axis=0)
        return InputError(
            f"{np.count_nonzero(strays):,} of the {len(motors):,} rows of {name} lie where no tile is "
            f"scanned. The first is row {rows[first] + 1} of the numbers, at ({x:g}, {y:g}); the tiles are "
            f"scanned within x = {low[0]:g} to {high[0]:g} and y = {low[1]:g} to {high[1]:g}.\n{remedy}"
        )


def _buckets(recording: Recording, chosen: list[Channel], scan: Scan) -> list[Channel]:
    """The columns of readings: those chosen, or else the only one, or else one for each tile."""
    if chosen:
        return chosen
    channels = recording.channels
    if not channels:
        raise InputError(f"{recording.name} has no column of readings beside the motors.")
    if len(channels) not in (1, scan.shape[-1]):
        raise several_channels(recording, channels, scan)
    return channels


def place_rows(
    recording: Recording, chosen: list[Channel], motors: np.ndarray, lag: int, windows: Windows
) -> tuple[list[Channel], Exposures]:
    """The bucket's channels, and their rows by exposure. `motors` holds each row's (x, y).

    With `lag` N, the readings in row k + N were taken at the positions in row k.
    """
    scan = windows.scan
    name = recording.name
    channels = _buckets(recording, chosen, scan)
    if any(channel.values.shape != motors.shape[:1] for channel in channels):
        raise InputError(f"the readings and the motors in {name} must be columns of one length.")
    rows = _located_rows(name, motors)
    rows = rows[(rows + lag >= 0) & (rows + lag < len(motors))]
    if not len(rows):
        raise InputError(f"a lag of {lag} leaves none of the rows of {name} with a reading.")
    motors = motors[rows]

    outside = windows.outside(motors)
    tile = outside.argmin(axis=0)
    slots = scan.shape[-1]
    # If the stage stays with one tile, a column for each tile holds all the exposures of a position.
    wide = slots > 1 and len(channels) == slots and (outside.max(axis=1) < 1 + LEAST_REACH).any()
    if wide:
        tile[:] = outside.max(axis=1).argmin()
    steps = windows.steps(motors, windows.tiles[tile])
    reach = _reach(steps)
    strays = outside[tile, np.arange(len(tile))] > reach
    if strays.any():
        raise windows.stray(name, motors, rows, strays)

    if wide:
        channels = [interleaved(chosen or plus_first(channels, scan), name, scan)]
        values = channels[0].values[rows + lag, :, np.newaxis]
        tile[:] = 0
    else:
        if len(channels) > 1 and not chosen:
            raise several_channels(recording, channels, scan)
        windows.check_apart()
        values = np.stack([channel.values[rows + lag] for channel in channels], axis=1)[:, np.newaxis]
    return channels, _by_exposure(name, values, steps, tile, reach, windows)


def _located_rows(name: str, motors: np.ndarray) -> np.ndarray:
    known = np.isfinite(motors).all(axis=1)
    if not known.any():
        raise InputError(f"no row of {name} has both motor positions.")
    if not known.all():
        log.warning(
            "%d rows of %s lack a motor position and are left out. The first is row %d of the numbers.",
            np.count_nonzero(~known),
            name,
            np.argmin(known) + 1,
        )
    return np.flatnonzero(known)


def _reach(steps: np.ndarray) -> float:
    """How far, in cells along either axis, jitter like this table's can take a row from its position."""
    jitter = np.sqrt(np.mean((steps - np.rint(steps)) ** 2, axis=0)).max()
    return max(LEAST_REACH, REACH_SIGMAS * float(jitter))


def _by_exposure(
    name: str, values: np.ndarray, steps: np.ndarray, tile: np.ndarray, reach: float, windows: Windows
) -> Exposures:
    """`values` is (row, exposure, channel): one exposure for a row of one tile, or else all of them."""
    scan = windows.scan
    width = values.shape[1]
    positions = math.prod(scan.shape[1:-1])
    places = positions * scan.shape[-1] // width
    passes = max(scan.repeats, round(len(steps) / places))
    position = np.zeros(len(steps), int)
    for each in np.unique(tile):
        position[tile == each] = assign(steps[tile == each], windows.grid, passes, reach)
    place = tile * positions + position
    frame = _visits(place)
    frames = max(scan.repeats, int(frame.max()) + 1)

    spare = np.count_nonzero(frame >= scan.repeats)
    empty = places - len(np.unique(place))
    piled = spare > PILED_SHARE * len(place) and empty > PILED_SHARE * places
    if piled or frames > 2 * passes + SPARE_REPEATS:
        raise InputError(
            f"the rows of {name} pile up: {frame.max() + 1:,} share one position, and {empty:,} of "
            f"{places:,} positions have none.\nCheck that the motors and pitch have one unit, that pitch is "
            "the side of a cell, and that the stage moved."
        )
    if spare:
        log.warning(
            "%d rows of %s come back to a position more often than repeats = %d allows. None is dropped: "
            "the scan is stored with %d repeats.",
            spare,
            name,
            scan.repeats,
            frames,
        )
        scan = scan.changed(repeats=frames)
    if empty:
        log.warning("%s has no row for %d of %d positions. They stay unmeasured.", name, empty, places)

    exposures = scan.schedule.signal_index().reshape(frames, positions, -1)
    slot = tile[:, np.newaxis] + np.arange(width)
    index = exposures[frame[:, np.newaxis], position[:, np.newaxis], slot]
    readings = np.full((len(scan), values.shape[-1]), np.nan)
    readings[index] = values
    cells = np.full((len(scan), 2), np.nan)
    cells[index] = (steps + windows.first)[:, np.newaxis]
    return Exposures(scan, readings, cells, np.isfinite(cells[:, 0]))


def _visits(place: np.ndarray) -> np.ndarray:
    """For each row, how many earlier rows have the same place."""
    order = np.argsort(place, kind="stable")
    ranked = place[order]
    visits = np.empty(len(place), int)
    visits[order] = np.arange(len(place)) - np.searchsorted(ranked, ranked)
    return visits
