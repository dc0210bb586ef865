"""For faults.py: the scans that are killed, whose disk is filled, and whose instruments are unplugged."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    """The tables of an experiment file, and what else goes on during its scan."""

    scan: str
    modulator: str = 'driver = "sim"'
    detector: str = 'driver = "sim"'
    # Noise makes every reading differ, so that one in the wrong place shows.
    bench: str = "read_noise = 0.01"
    growing: bool = False
    """Whether a monitored signal makes the document log grow."""
    held: bool = False
    """Whether another process has the file open, from before the fault until the scan is complete."""
    locked: bool = False
    """Whether every write after the first event is denied, as it is by a reader's lock on Windows."""
    kills: int = 1
    """Each kill after the first is of a resume."""
    imposed: bool = False
    """Whether a full disk refuses even a write in place, as one that copies on write can."""


STEP = 'field = [2, 2]\nmask = "fibonacci:3"\nmode = "step"'
FLY = 'field = [3, 4]\nmask = "fibonacci:3"\nmode = "fly"\nexposure = 0.1\ndark_every = 7'
PLATE = 'field = [2, 2]\nmask = "fibonacci:3"'
GOLAY = 'field = [2, 2]\nmask = "golay:2"'
# The pitch is no whole number of motor steps, so read-back positions differ from the commanded ones.
GRBL = 'driver = "grbl"\nport = "none"\npitch = 0.503\nbacklash = 0.2\ntiles = '
TWO_TILES = GRBL + "[[-60, -50], [-50, -50]]"
FOUR_TILES = GRBL + "[[-60, -50], [-50, -50], [-60, -40], [-50, -40]]"

KILLED = {
    "step": Case(STEP),
    "fly, resume killed twice": Case(FLY, kills=3),
    "growing log, held open": Case(FLY, growing=True, held=True),
    "fly": Case(FLY),
    "Golay stage": Case(GOLAY, FOUR_TILES),
    "growing log": Case(FLY, growing=True),
    "step, held open": Case(STEP, held=True),
    "step, resume killed": Case(STEP, kills=2),
    "stage, resume killed": Case(PLATE, TWO_TILES, kills=2),
    "step, locked": Case(STEP, locked=True),
}
FILLED = {
    "writes refused": Case(STEP, imposed=True),
    "growing log": Case(FLY, growing=True),
    "step": Case(STEP),
}
UNPLUGGED = {
    "serial": Case(
        'field = [3, 4]\nmask = "fibonacci:3"', detector='driver = "serial"\nport = "none"', bench=""
    ),
    "stream": Case(
        'field = [6, 6]\nmask = "fibonacci:7"\nexposure = 0.02',
        detector='driver = "stream"\nport = "none"',
        bench="",
    ),
    "dlpc900": Case(
        'field = [3, 4]\nmask = "fibonacci:3"\nexposure = 0.1\nrepeats = 5', 'driver = "dlpc900"', bench=""
    ),
}
