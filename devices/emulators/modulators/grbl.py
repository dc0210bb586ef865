"""A GRBL 1.1h board that carries a plate. Codes and limits are those of the stock firmware."""

import queue
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...sim.bench import Bench
from ..parts.port import POLL_SECONDS, EmulatedPort
from ..parts.timing import SerialWire, spend
from . import grbl_codes as gcode
from .grbl_motors import Motors
from .grbl_stored import (
    HOMING,
    HOMING_DIRECTIONS,
    MM_PER_MINUTE,
    PULL_OFF,
    REPORT_INCHES,
    REPORT_MASK,
    SOFT_LIMITS,
    TRAVEL,
)

WELCOME = "Grbl 1.1h ['$' for help]"
RESET = "\x18"
LONGEST_LINE = 79
MM_PER_INCH = 25.4
REPORT_SECONDS = (0.005, 0.02)
"""What GRBL's documents give for a status report. An idle board takes the least."""
REPORT_INTERVAL = 0.2
"""The least seconds between the reports of a moving stage, which is the rate that those documents allow."""
USB_FRAME = 0.001
"""Seconds for which a request may wait in the computer."""
REPORTS_PER_OFFSET = 10
"""An idle board gives its work offset in every tenth report."""


class Grbl(EmulatedPort, Motors):
    """The firmware, which reads lines and drives the motors. `heard` holds each line and real-time byte."""

    def __init__(self, bench: Bench, settings: dict[str, Any]) -> None:
        EmulatedPort.__init__(self, wire=SerialWire(bench, settings["baud"]))
        Motors.__init__(self, bench, settings)
        self.heard: list[str] = []
        self.force_set_origin = bool(self.stored[HOMING_DIRECTIONS])
        """Whether the firmware was built with HOMING_FORCE_SET_ORIGIN."""
        self.work_offset = np.zeros(2)
        self._text = ""
        self._deaf = False
        self._modes()
        self._random = np.random.default_rng(bench.settings.seed)
        self._reported = -np.inf
        """When a report was last asked for during a move."""
        self._dwells: queue.Queue[None] = queue.Queue()
        self._busy = threading.Lock()
        threading.Thread(target=self._step, daemon=True).start()

    def _modes(self) -> None:
        """Take the modes that follow a reset."""
        self._feed = 0.0
        self._rapid = True
        self._relative = False
        self._unit = 1.0
        self._reports = 0
        self._planned = self.position

    @property
    def _homes_low(self) -> np.ndarray:
        return np.array([int(self.stored[HOMING_DIRECTIONS]) >> axis & 1 for axis in range(2)], bool)

    def reboot(self) -> None:
        """Start afresh, as an Uno does when its port opens. The motors stay put, and now count as zero."""
        self.started_at = self.started_at + self.position
        self.steps = np.zeros(2)
        self.state = self._first_state
        self._reset()

    def say(self, *lines: str) -> None:
        self.send("".join(f"{line}\r\n" for line in lines).encode())

    def alarm(self, code: int) -> None:
        """Trip a hard (1) or soft (2) limit."""
        self.state = "Alarm"
        self._deaf = True
        self._halt()
        self.say(f"ALARM:{code}", "[MSG:Reset to continue]")

    def unplug(self) -> None:
        super().unplug()
        self._brake.set()

    def receive(self, data: bytes) -> None:
        self._catch_up()
        for char in data.decode("latin-1"):
            if char in ("?", "!", RESET):
                self.heard.append(char)
            if char == RESET:
                self._reset()
            elif self._deaf:
                continue
            elif char == "?":
                self._report()
            elif char == "!":
                self._hold()
            elif char in "\r\n":
                text = self._text
                self._text = ""
                self.heard.append(text)
                self.in_transit = self.wire_time(len(text) + 1)
                bare = re.sub(r"\(.*?\)|;.*|\s", "", text)  # Comments and spaces are ignored.
                if reply := self._execute(bare.upper()):
                    self.say(reply)
            else:
                self._text += char

    def _hold(self) -> None:
        if self.state != "Alarm":
            self._halt()
            with self._busy:
                self.state = "Hold:0"

    def _reset(self) -> None:
        lost = self.state == "Run"
        self._halt()
        self._dwells.join()
        self._brake.clear()
        self._text = ""
        self._deaf = False
        self._modes()
        lines = ["", WELCOME]
        if lost:
            lines.insert(0, "ALARM:3")
        if lost or self.state == "Alarm":
            self.state = "Alarm"
            lines.append("[MSG:'$H'|'$X' to unlock]")
        else:
            self.state = "Idle"
        self.say(*lines)

    def _printed(self, place: np.ndarray) -> str:
        if self.stored[REPORT_INCHES]:
            return ",".join(f"{mm / MM_PER_INCH:.4f}" for mm in (*place, 0))
        return ",".join(f"{mm:.3f}" for mm in (*place, 0))

    def _report(self) -> None:
        clock = self._bench.clock
        is_moving = self.state == "Run"
        if is_moving:
            clock.sleep(max(0.0, self._reported + REPORT_INTERVAL - clock.now()), self._brake)
            self._reported = clock.now()
            spend(self._bench, self._random.uniform(0, USB_FRAME))
        position = self._position_now()
        if int(self.stored[REPORT_MASK]) & 1:
            place = f"MPos:{self._printed(position)}"
        else:
            place = f"WPos:{self._printed(position - self.work_offset)}"
        fields = [self.state, place, "FS:0,0"]
        if self._reports % REPORTS_PER_OFFSET == 0:
            fields.append(f"WCO:{self._printed(self.work_offset)}")
        self._reports += 1
        line = f"<{'|'.join(fields)}>"
        if is_moving:
            # The position is this old when it arrives, its time on the wire included.
            age = self._random.uniform(*REPORT_SECONDS)
            on_wire = self.wire_time(len(line) + len("?\r\n"))
            clock.sleep(max(0.0, age - on_wire), self._brake)
        else:
            spend(self._bench, REPORT_SECONDS[0])
        self.say(line)

    def _execute(self, text: str) -> str | None:
        """The reply to a line, or None if it comes later or not at all."""
        if len(text) > LONGEST_LINE:
            return gcode.LINE_TOO_LONG
        if text.startswith("$"):
            return self._system(text)
        if text and self.state == "Alarm":
            return gcode.LOCKED
        words = re.findall(r"([A-Z])([-+]?(?:\d+\.?\d*|\.\d+))", text)
        if "".join(letter + value for letter, value in words) != text:
            return gcode.BAD_NUMBER if text[0].isalpha() else gcode.LETTER_EXPECTED
        codes = {float(value) for letter, value in words if letter == "G"}
        values = {letter: float(value) for letter, value in words if letter != "G"}
        if codes - gcode.G_CODES or values.keys() - set("XYZFP"):
            return gcode.UNSUPPORTED
        self._change_modes(codes)
        if "F" in values:
            self._feed = values["F"] * self._unit
        if gcode.DWELL in codes:
            if "P" not in values:
                return gcode.VALUE_MISSING
            self._dwells.put(None)
            return None
        if "X" in values or "Y" in values:
            return self._plan(values, gcode.MACHINE_COORDINATES in codes)
        return "ok"

    def _change_modes(self, codes: set[float]) -> None:
        if gcode.INCHES in codes:
            self._unit = MM_PER_INCH
        elif gcode.MILLIMETRES in codes:
            self._unit = 1.0
        if codes & {gcode.RELATIVE, gcode.ABSOLUTE}:
            self._relative = gcode.RELATIVE in codes
        if codes & {gcode.RAPID, gcode.LINEAR}:
            self._rapid = gcode.RAPID in codes

    def _system(self, text: str) -> str:
        if self.state not in ("Idle", "Alarm"):
            return gcode.NOT_IDLE
        if text == "$$":
            for number, value in sorted(self.stored.items()):
                # The settings below the pull-off are whole numbers.
                self.say(f"${number}={value}" if number < PULL_OFF else f"${number}={value:.3f}")
        elif text == "$H":
            if not self.stored[HOMING]:
                return gcode.HOMING_OFF
            self.started_at = np.zeros(2)
            self._arrive(self._home_position())
            self.state = "Idle"
            self._planned = self.position
        elif text == "$I":
            options = "VZ" if self.force_set_origin else "V"
            self.say("[VER:1.1h.20190830:]", f"[OPT:{options},15,128]")
        elif text == "$X":
            self.state = "Idle"
            self.say("[MSG:Caution: Unlocked]")
        else:
            return gcode.UNKNOWN_COMMAND
        return "ok"

    def _home_position(self) -> np.ndarray:
        if self.force_set_origin:
            return np.zeros(2)
        pull_off = self.stored[PULL_OFF]
        return np.where(self._homes_low, pull_off - self._per_axis(TRAVEL), -pull_off)

    def _plan(self, values: dict[str, float], machine: bool) -> str | None:
        if not self._rapid and self._feed <= 0:
            return gcode.NO_FEED_RATE
        if machine:
            zero = np.zeros(2)
        elif self._relative:
            zero = self._planned
        else:
            zero = self.work_offset
        target = self._planned.copy()
        for axis, letter in enumerate("XY"):
            if letter in values:
                target[axis] = values[letter] * self._unit + zero[axis]
        inwards = np.where(self._homes_low & self.force_set_origin, target, -target)
        outside = (inwards < 0) | (inwards > self._per_axis(TRAVEL))
        if self.stored[SOFT_LIMITS] and outside.any():
            self.alarm(gcode.SOFT_LIMIT_ALARM)
            return None
        feed = self.stored[MM_PER_MINUTE]
        if not self._rapid:
            feed = min(feed, self._feed)
        # A hold drops what is sent after it.
        if not self._brake.is_set():
            self._queue(self._planned, target, feed / 60, self.in_transit)
        self._planned = target
        return "ok"

    def _step(self) -> None:
        """Answer each dwell once all motion has ended, unless a hold or a reset comes first."""
        clock = self._bench.clock
        while not self._stopped.is_set() or self._dwells.unfinished_tasks:
            try:
                self._dwells.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            with self._busy:
                ends = self._rest_time()
                clock.sleep(max(0.0, ends - clock.now()), self._brake)
                if not self._brake.is_set():
                    self._catch_up(ends)
                    self.say("ok")
            self._dwells.task_done()


@contextmanager
def connect(settings: dict[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    with Grbl(bench, settings) as board:
        # A pseudo-terminal cannot tell that it was opened, so there is no reboot to wait for.
        yield {"port": board.port, "boot_time": 0.0, "backend": board}
