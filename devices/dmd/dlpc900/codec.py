"""The DLPC900's commands and replies, as bytes. The numbers are from TI's programmer's guide, DLPU018."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

REPORT = 64
"""Bytes in a USB report."""
PIECE = 504
"""The most bytes of an image that one command carries."""
PIECE_OVERHEAD = 8
"""Bytes sent before each piece: flags, sequence number, length, command and the piece's own length."""

# Bits of the first byte of a message.
_READ = 0x80
_REPLY_WANTED = 0x40
_FAILED = 0x20
_ALWAYS_ZERO = 0x1F

# Bits of the answer to MAIN_STATUS.
PARKED = 1 << 0
RUNNING = 1 << 1
LOCKED = 1 << 3

# Bits of the answer to HARDWARE_STATUS.
STARTED_UP = 1 << 0
SECONDARY_READY = 1 << 4
FAULTS = {
    1 << 1: "wrong controller or DMD",
    1 << 2: "DMD reset error",
    1 << 6: "sequencer abort",
    1 << 7: "sequencer error",
}

# Answers to LAST_ERROR.
UNKNOWN_COMMAND = 3
ERRORS = {
    1: "batch checksum error",
    2: "device failure",
    3: "unknown command",
    4: "wrong controller or DMD",
    5: "not allowed in this mode",
    6: "bad parameter",
    7: "item absent",
    8: "out of memory",
    9: "bad compression type",
    10: "bit number out of range",
    11: "image not in flash",
    12: "dark time out of range",
    13: "signal delay out of range",
    14: "exposure out of range",
    15: "pattern number out of range",
    16: "bad pattern definition",
    17: "image address out of range",
    255: "internal error",
}


class Command(NamedTuple):
    code: int
    data: bytes = b""
    answer: int = 0
    """The least number of bytes in the answer to a read. 0 marks a write."""


class Reply(NamedTuple):
    failed: bool
    sequence: int
    data: bytes


STOP = Command(0x1A24, b"\0")
START = Command(0x1A24, b"\2")
ON_THE_FLY = Command(0x1A1B, b"\3")
"""The display mode in which patterns come over USB."""
VIDEO = Command(0x1A1B, b"\0")
VIDEO_PATTERNS = Command(0x1A1B, b"\2")
"""The display mode in which patterns are the bit planes of video. It is entered from VIDEO, with lock."""
DISPLAY_MODE = Command(0x1A1B, answer=1)
PARALLEL_24_BITS = Command(0x1A00, b"\x08")
"""Video comes from the receiver."""
RECEIVER_OFF = Command(0x1A01, b"\0")
HDMI = Command(0x1A01, b"\1")
DISPLAYPORT = Command(0x1A01, b"\2")
UPRIGHT_DATA = Command(0x1A30, b"\0")
"""A 1 bit sends light out."""
NO_GAMMA = Command(0x1A3B, b"\0\0")
PARK = Command(0x0609, b"\1")
UNPARK = Command(0x0609, b"\0")
LAST_ERROR = Command(0x0100, answer=1)
POWER_MODE = Command(0x0200, answer=1)
IS_IDLE = Command(0x0201, answer=1)
VERSIONS = Command(0x0205, answer=4)
DMD_TYPE = Command(0x0206, answer=1)
HARDWARE_STATUS = Command(0x1A0A, answer=1)
MAIN_STATUS = Command(0x1A0C, answer=1)

# Settings that outlast the program that made them. Each can be read and written.
LONG_AXIS_FLIP = 0x1008
SHORT_AXIS_FLIP = 0x1009
BLOCK_LOAD = 0x1A40

# These two are indexed by controller. A large DMD has one for each half of its mirrors.
_LOAD_INIT = (0x1A2A, 0x1A2C)
_LOAD = (0x1A2B, 0x1A2D)
_TRIGGER_OUT = {1: 0x1A1D, 2: 0x1A1E}


def idle(on: int) -> Command:
    """While idle, the controller exercises the mirrors and shows no patterns."""
    return Command(0x0201, bytes([on]))


def power(mode: int) -> Command:
    """`mode` is 0 for normal, 1 for standby and 2 for a reset."""
    return Command(0x0200, bytes([mode]))


def pixels_per_clock(count: int) -> Command:
    """The receiver's routing: 1 pixel on port 1, or 2 on both ports."""
    return Command(0x1A03, bytes([{1: 0, 2: 2}[count]]))


def trigger_out(number: int, rising_us: int, falling_us: int) -> Command:
    """The delays of the edges on trigger output 1 or 2."""
    inverted = 0
    return Command(_TRIGGER_OUT[number], struct.pack("<Bhh", inverted, rising_us, falling_us))


def trigger_in(delay_us: int, falling_edge: int) -> Command:
    """The delay and edge of trigger input 1, which advances the patterns."""
    return Command(0x1A35, struct.pack("<HB", delay_us, falling_edge))


def lut_definition(
    index: int,
    exposure_us: int,
    image_index: int,
    bit_position: int,
    *,
    no_pulse: int = 0,
    clear: int = 0,
    bit_depth: int = 1,
    leds: int = 7,
    wait_for_trigger: int = 0,
    dark_us: int = 0,
) -> Command:
    """One entry of the pattern table.

    >>> lut_definition(0, 200, 0, 0, leds=1).data.hex(" ")
    '00 00 c8 00 00 10 00 00 00 00 00 00'
    """
    options = clear | ((bit_depth - 1) << 1) | (leds << 4) | (wait_for_trigger << 7)
    # Each time takes three bytes, and is followed by a byte of flags.
    exposure = exposure_us | (options << 24)
    dark = dark_us | (no_pulse << 24)
    source = image_index | (bit_position << 11)
    return Command(0x1A34, struct.pack("<HIIH", index, exposure, dark, source))


def lut_configuration(entries: int, count: int) -> Command:
    """`count` patterns are shown in all; 0 is endless."""
    return Command(0x1A31, struct.pack("<HI", entries, count))


def load_init(image_index: int, size_with_header: int, controller: int = 0) -> Command:
    """Announces an image, which `load` then sends."""
    return Command(_LOAD_INIT[controller], struct.pack("<HI", image_index, size_with_header))


def load(image: bytes, controller: int = 0) -> Iterator[Command]:
    for start in range(0, len(image), PIECE):
        piece = image[start : start + PIECE]
        yield Command(_LOAD[controller], struct.pack("<H", len(piece)) + piece)


def reports(command: Command, sequence: int, reply: bool = True) -> list[bytes]:
    """A command as hidapi writes it: 65 bytes at a time, each beginning with report ID 0."""
    flags = 0
    if command.answer:
        flags = _READ | _REPLY_WANTED
    elif reply:
        flags = _REPLY_WANTED
    body = struct.pack("<H", command.code) + command.data
    message = struct.pack("<BBH", flags, sequence, len(body)) + body
    parts = [message[start : start + REPORT] for start in range(0, len(message), REPORT)]
    return [b"\0" + part.ljust(REPORT, b"\0") for part in parts]


def parse_report(report: bytes) -> Reply | None:
    """A reply, or None if it is garbled. Data past the first report is not needed and is left out."""
    if len(report) != REPORT or report[0] & _ALWAYS_ZERO:
        return None
    flags, sequence, length = struct.unpack_from("<BBH", report)
    return Reply(bool(flags & _FAILED), sequence, report[4 : 4 + length])


def firmware_version(answer: bytes) -> tuple[int, int, int]:
    """Major, minor and patch number, from the answer to VERSIONS."""
    patch, minor, major = struct.unpack_from("<HBB", answer)
    return major, minor, patch
