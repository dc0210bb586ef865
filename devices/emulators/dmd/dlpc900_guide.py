"""The DLPC900's codes, layouts and limits, from TI's programmer's guide, DLPU018."""

from typing import NamedTuple

LONGEST_PIECE = 504
MOST_ENTRIES = 400
LAST_IMAGE = 17
PLANES = 24
LEAST_INPUT_DELAY_US = 104
CLEARING_US = 105
"""Black, between a pattern and a next one that waits for a trigger."""
LEAST_IDLE_SECONDS = 3
EARLIEST_TRIGGER_US = -20
LATEST_TRIGGER_US = 20_000

# Commands.
LAST_ERROR = 0x0100
POWER = 0x0200
IDLE = 0x0201
VERSIONS = 0x0205
DMD_TYPE = 0x0206
PARK = 0x0609
LONG_FLIP = 0x1008
SHORT_FLIP = 0x1009
INPUT_SOURCE = 0x1A00
RECEIVER = 0x1A01
ROUTING = 0x1A03
HARDWARE_STATUS = 0x1A0A
SYSTEM_STATUS = 0x1A0B
MAIN_STATUS = 0x1A0C
DISPLAY_MODE = 0x1A1B
TRIGGER_OUT_1 = 0x1A1D
TRIGGER_OUT_2 = 0x1A1E
START_STOP = 0x1A24
INVERT = 0x1A30
LUT_CONFIGURATION = 0x1A31
LUT_DEFINITION = 0x1A34
TRIGGER_IN_1 = 0x1A35
GAMMA = 0x1A3B
BLOCK_LOAD = 0x1A40
# These two have one code for each controller: the left half of a DLP9000, then the right.
LOAD_INIT = (0x1A2A, 0x1A2C)
LOAD = (0x1A2B, 0x1A2D)

DATA_BYTES = {
    **dict.fromkeys((DISPLAY_MODE, START_STOP, INVERT, IDLE, PARK, POWER, LONG_FLIP, SHORT_FLIP), 1),
    **dict.fromkeys((INPUT_SOURCE, RECEIVER, ROUTING), 1),
    GAMMA: 2,
    BLOCK_LOAD: 2,
    TRIGGER_IN_1: 3,
    **dict.fromkeys((TRIGGER_OUT_1, TRIGGER_OUT_2), 5),
    **dict.fromkeys((LUT_CONFIGURATION, *LOAD_INIT), 6),
    LUT_DEFINITION: 12,
}

# Values in a command's data.
VIDEO = 0
VIDEO_PATTERNS = 2
ON_THE_FLY = 3
START = 2
HEALTHY = 0x01
SECONDARY_PRESENT = 0x10
ABORTED = 0xC0
LOCKED = 0x18
HIGHEST_STATE = {DISPLAY_MODE: ON_THE_FLY, INVERT: 1, IDLE: 1, PARK: 1, POWER: 1, LONG_FLIP: 1, SHORT_FLIP: 1}


class Chip(NamedTuple):
    size: tuple[int, int]
    halves: int
    blocks: int
    shortest_us: int


CHIPS = {
    1: Chip((1080, 1920), 1, 15, 105),
    2: Chip((1600, 2560), 2, 16, 105),
    3: Chip((1600, 2716), 2, 16, 100),
    4: Chip((1200, 2048), 2, 12, 62),
    5: Chip((768, 1024), 1, 16, 94),
}
"""By DMD type."""


class Entry(NamedTuple):
    """One pattern of the look-up table. Times are in microseconds."""

    exposure: int
    dark: int
    pulse: bool
    waits: bool
    image: int
    plane: int
