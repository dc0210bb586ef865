"""ViALUX's ALP-4 and ALP-5 libraries: where they are installed, their functions and constants."""

import ctypes
import sys
from ctypes import POINTER, c_long, c_ulong, c_void_p
from pathlib import Path
from typing import Any

from ....masks import InstrumentError

# The constants are those of ViALUX's header alp.h, less their prefixes. Times are in microseconds.
DEFAULT = 0
PARM_INVALID = 1005

# For DevInquire.
DEVICE_NUMBER = 2000
AVAIL_MEMORY = 2003
DMD_TYPE = 2021
NO_DMD = 255  # The DMD_TYPE when none is attached.
DISPLAY_HEIGHT = 2057
DISPLAY_WIDTH = 2058

# For DevControl.
SYNCH_POLARITY = 2004
LEVEL_HIGH = 2006
LEVEL_LOW = 2007
TRIGGER_EDGE = 2005
EDGES = {"falling": 2008, "rising": 2009}
TRIGGER_TIME_OUT = 2014
TIME_OUT_DISABLE = 1
DMD_MODE = 2064  # By default the mirrors are driven; otherwise they lie flat.

# For SeqControl.
BIN_MODE = 2104
BIN_UNINTERRUPTED = 2106  # No dark phase between pictures.
DATA_FORMAT = 2110
MSB_ALIGN = 0  # A byte for each mirror, whose top bit counts.
BINARY_TOPDOWN = 2  # Eight mirrors to a byte, top row first.
LINE_INC = 2113  # The rows by which the window moves down a sequence in each frame. 0 is no scrolling.
SCROLL_FROM_ROW = 2123
SCROLL_TO_ROW = 2124

# For SeqInquire.
PICTURE_TIME = 2203
SYNCH_PULSEWIDTH = 2206
MIN_PICTURE_TIME = 2211
MAX_PICTURE_TIME = 2213

# For ProjControl and ProjInquire.
PROJ_MODE = 2300
MASTER = 2301  # The controller times the pictures, and sends a pulse for each.
SLAVE = 2302  # Each trigger shows the next picture.
PROJ_INVERSION = 2306
PROJ_UPSIDE_DOWN = 2307
PROJ_QUEUE_MODE = 2314
SEQUENCE_QUEUE = 1  # Starts line up. By default a start replaces the one that is waiting.
PROJ_QUEUE_MAX_AVAIL = 2316
PROJ_QUEUE_AVAIL = 2317
PROJ_RESET_QUEUE = 2319
PROJ_STEP = 2329
PROJ_LEFT_RIGHT_FLIP = 2346
X_OFFSET = 2359
Y_OFFSET = 2360
PROJ_STATE = 2400
PROJ_IDLE = 1201

_DLLS = {
    "4.1": "alpD41.dll",
    "4.2": "alpV42.dll",
    "4.3": "alp4395.dll",
    "4.4": "Alp44.dll",
    "5.0": "alp50.dll",
    "5.1": "alp51.dll",
}
_ID = c_ulong
_OUT = POINTER(c_long)
_ARGUMENTS = {
    "DevAlloc": [c_long, c_long, POINTER(_ID)],
    "DevInquire": [_ID, c_long, _OUT],
    "DevControl": [_ID, c_long, c_long],
    "DevHalt": [_ID],
    "DevFree": [_ID],
    "SeqAlloc": [_ID, c_long, c_long, POINTER(_ID)],
    "SeqControl": [_ID, _ID, c_long, c_long],
    "SeqInquire": [_ID, _ID, c_long, _OUT],
    "SeqTiming": [_ID, _ID, c_long, c_long, c_long, c_long, c_long],
    "SeqPut": [_ID, _ID, c_long, c_long, c_void_p],
    "SeqFree": [_ID, _ID],
    "ProjStart": [_ID, _ID],
    "ProjStartCont": [_ID, _ID],
    "ProjControl": [_ID, c_long, c_long],
    "ProjInquire": [_ID, c_long, _OUT],
}
_ERRORS = {
    1001: "no such ALP is online. Check its power, its USB cable and `serial`",
    1002: "the ALP is not idle",
    1003: "the device is not available",
    1004: "the ALP is in use. Close the other program",
    1005: "invalid parameter",
    1006: "invalid address",
    1007: "the ALP's memory is full. Lower `memory`",
    1008: "the sequence is in use",
    1009: "halted during the upload",
    1010: "the ALP failed to start",
    1011: "no reply over USB. Check the cable",
    1012: "the ALP was unplugged",
    1013: "the FPGA is not configured",
    1014: "wrong loader version",
    1018: "the DMD is powered down",
    1019: "wrong USB driver version",
    1020: "the memory failed to start",
    1021: "mismatched configuration",
}


def _installed(version: str) -> str:
    if sys.platform != "win32":
        return f"libalp{version.replace('.', '')}.so"
    import winreg

    with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, rf"SOFTWARE\ViALUX\ALP-{version}") as key:
        root = Path(winreg.QueryValueEx(key, "Path")[0])
    # Installers use both names for the folder.
    paths = [root / f"ALP-{version} {api}" / "x64" / _DLLS[version] for api in ("high-speed API", "API")]
    for path in paths:
        if path.is_file():
            return str(path)
    return str(paths[0])


def load(version: str, path: str | None) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(path or _installed(version))
    except OSError as error:
        raise InstrumentError(
            f"ViALUX's ALP-{version} library cannot be loaded ({error}). "
            "Install it, or set `version` or `library`."
        ) from error


def _check(name: str, code: int) -> None:
    if code:
        raise InstrumentError(f"Alp{name} returned {code}: {_ERRORS.get(code, 'unknown error')}.")


class Library:
    """Calls by name, less the prefix `Alp`. Any return code but 0 is an InstrumentError."""

    def __init__(self, library: Any) -> None:
        try:
            self._functions = {name: getattr(library, f"Alp{name}") for name in _ARGUMENTS}
        except AttributeError as error:
            raise InstrumentError(f"this is not the ALP high-speed library: {error}") from error
        for name, function in self._functions.items():
            function.argtypes = _ARGUMENTS[name]
            function.restype = c_long

    def call(self, name: str, *arguments: Any) -> None:
        _check(name, self._functions[name](*arguments))

    def offer(self, name: str, *arguments: int) -> bool:
        """Set a control, and say whether this version has it. If not, it calls the parameter invalid."""
        code = self._functions[name](*arguments)
        if code != PARM_INVALID:
            _check(name, code)
        return code != PARM_INVALID

    def get(self, name: str, *arguments: int) -> int:
        """Call a function whose last argument receives its result."""
        result = c_long()
        if name.endswith("Alloc"):
            result = _ID()
        self.call(name, *arguments, ctypes.byref(result))
        return result.value


class Controller:
    """One allocated controller, whose number goes first in each call. A `serial` of 0 takes any."""

    def __init__(self, library: Library, serial: int) -> None:
        self._library = library
        self._device = library.get("DevAlloc", serial, DEFAULT)

    def call(self, name: str, *arguments: Any) -> None:
        self._library.call(name, self._device, *arguments)

    def offer(self, name: str, *arguments: int) -> bool:
        return self._library.offer(name, self._device, *arguments)

    def get(self, name: str, *arguments: int) -> int:
        return self._library.get(name, self._device, *arguments)
