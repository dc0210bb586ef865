"""Serial ports as this computer names them, for examples and hints."""

import os
import re


def on_windows() -> bool:
    return os.name == "nt"


def local_port(example: str) -> str:
    """On Windows, a COM port in place of an example such as /dev/ttyUSB0. Examples stay distinct."""
    match = re.fullmatch(r"/dev/tty(USB|ACM)(\d)", example)
    if not on_windows() or not match:
        return example
    # COM1 and COM2 are usually the motherboard's own.
    first = {"USB": 3, "ACM": 6}[match[1]]
    return f"COM{first + int(match[2])}"
