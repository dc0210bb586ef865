"""The DLPC900's commands and replies, as bytes."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

REPORT = 64
PIECE = 504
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


STOP, START = Command(0x1A24, b"\0"), Command(0x1A24, b"\2")
ON_THE_FLY, UPRIGHT_DATA = Command(0x1A1B, b"\3"), Command(0x1A30, b"\0")
PARK, UNPARK = Command(0x0609, b"\1"), Command(0x0609, b"\0")
LAST_ERROR, VERSIONS, DMD_TYPE = (
    Command(0x0100, answer=1),
    Command(0x0205, answer=4),
    Command(0x0206, answer=1),
)
HARDWARE_STATUS, MAIN_STATUS = Command(0x1A0A, answer=1), Command(0x1A0C, answer=1)


def idle(on: int) -> Command:
    return Command(0x0201, bytes([on]))


def power(mode: int) -> Command:
    return Command(0x0200, bytes([mode]))


def trigger_out(number: int, rising_us: int, falling_us: int) -> Command:
    return Command(0x1A1C + number, struct.pack("<Bhh", 0, rising_us, falling_us))


def trigger_in(delay_us: int, falling_edge: int) -> Command:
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
    options = clear | (bit_depth - 1) << 1 | leds << 4 | wait_for_trigger << 7
    fields = index, exposure_us | options << 24, dark_us | no_pulse << 24, image_index | bit_position << 11
    return Command(0x1A34, struct.pack("<HIIH", *fields))


def lut_configuration(entries: int, count: int) -> Command:
    """`count` patterns are shown in all; 0 is endless."""
    return Command(0x1A31, struct.pack("<HI", entries, count))


def load_init(image_index: int, size_with_header: int, controller: int = 0) -> Command:
    return Command(0x1A2A + 2 * controller, struct.pack("<HI", image_index, size_with_header))


def load(image: bytes, controller: int = 0) -> Iterator[Command]:
    for start in range(0, len(image), PIECE):
        piece = image[start : start + PIECE]
        yield Command(0x1A2B + 2 * controller, struct.pack("<H", len(piece)) + piece)


def reports(command: Command, sequence: int, reply: bool = True) -> list[bytes]:
    """A command as hidapi writes it: 65 bytes at a time, each beginning with report ID 0."""
    flags = 0xC0 if command.answer else 0x40 * reply
    message = struct.pack("<BBHH", flags, sequence, len(command.data) + 2, command.code) + command.data
    return [b"\0" + message[at : at + REPORT].ljust(REPORT, b"\0") for at in range(0, len(message), REPORT)]


def parse_report(report: bytes) -> Reply | None:
    """A reply, or None if it is garbled. Data past the first report is not needed and is left out."""
    if len(report) != REPORT or report[0] & 0x1F:
        return None
    flags, sequence, length = struct.unpack_from("<BBH", report)
    return Reply(bool(flags & 0x20), sequence, report[4 : 4 + length])
