"""A GRBL 1.1h board that carries a plate."""

import queue
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...sim.bench import Bench
from ..parts.plate import Plate
from ..parts.port import EmulatedPort

_WELCOME = "Grbl 1.1h ['$' for help]"
_STOCK = {1: 255, 10: 1, 13: 0, 20: 1, 21: 0, 22: 1, 27: 1}
_PER_AXIS = {100: 250, 110: 500, 120: 10, 130: 200}


class Grbl(EmulatedPort):
    """`stored` holds the `$` settings, `heard` every line and real-time byte, and `steps` the step counts."""

    def __init__(self, bench: Bench, settings: dict[str, Any], **options: Any) -> None:
        super().__init__(**options)
        self.plate, self._clock = Plate(bench, settings), bench.clock
        self.stored: dict[int, float] = {n + axis: v for n, v in _PER_AXIS.items() for axis in range(3)}
        self.stored |= _STOCK | dict.fromkeys((20, 22), int(settings["home"]))
        # The board is set up for the stage that the file describes.
        for axis, ends in enumerate((settings["x_limits"], settings["y_limits"])):
            self.stored[100 + axis] = max(250, round(50 / settings["pitch"]))
            self.stored[110 + axis] = max(500, round(60 * settings["speed"]) + 1)
            self.stored[120 + axis] = settings["acceleration"] or 10
            self.stored[130 + axis] = max(200, -ends[0] if ends else 0)
        self.heard: list[str] = []
        self.steps, self.work_offset = np.zeros(2), np.zeros(2)
        self.state = "Alarm" if self.stored[22] else "Idle"
        self._text, self._deaf = "", False
        self._modes()
        self._planner: queue.Queue[tuple[np.ndarray, float] | None] = queue.Queue()
        self._brake, self._busy = threading.Event(), threading.Lock()
        threading.Thread(target=self._step, daemon=True).start()

    def _modes(self) -> None:
        self._feed, self._rapid, self._relative, self._unit, self._reports = 0.0, True, False, 1.0, 0
        self._planned = self.position

    @property
    def position(self) -> np.ndarray:
        return self.steps / [self.stored[100], self.stored[101]]

    def say(self, *lines: str) -> None:
        self.send("".join(f"{line}\r\n" for line in lines).encode())

    def alarm(self, code: int) -> None:
        """Trip a hard (1) or soft (2) limit."""
        self.state, self._deaf = "Alarm", True
        self._brake.set()
        self.say(f"ALARM:{code}", "[MSG:Reset to continue]")

    def unplug(self) -> None:
        super().unplug()
        self._brake.set()

    def receive(self, data: bytes) -> None:
        for char in data.decode("latin-1"):
            if char in "?!\x18":
                self.heard.append(char)
            if char == "\x18":
                self._reset()
            elif self._deaf:
                continue
            elif char == "?":
                self._report()
            elif char == "!":
                self._hold()
            elif char in "\r\n":
                text, self._text = self._text, ""
                self.heard.append(text)
                if reply := self._execute(re.sub(r"\(.*?\)|;.*|\s", "", text).upper()):
                    self.say(reply)
            else:
                self._text += char

    def _hold(self) -> None:
        if self.state != "Alarm":
            self._brake.set()
            with self._busy:
                self.state = "Hold:0"

    def _reset(self) -> None:
        lost = self.state == "Run"
        self._brake.set()
        self._planner.join()
        self._brake.clear()
        self.state = "Alarm" if lost or self.state == "Alarm" else "Idle"
        self._text, self._deaf = "", False
        self._modes()
        locked = ["[MSG:'$H'|'$X' to unlock]"] if self.state == "Alarm" else []
        self.say(*["ALARM:3"] * lost, "", _WELCOME, *locked)

    def _report(self) -> None:
        def shown(place: np.ndarray) -> str:
            return ",".join(f"{v / 25.4:.4f}" if self.stored[13] else f"{v:.3f}" for v in (*place, 0))

        machine = int(self.stored[10]) & 1
        place = (
            f"MPos:{shown(self.position)}" if machine else f"WPos:{shown(self.position - self.work_offset)}"
        )
        offset = "" if self._reports % 10 else f"|WCO:{shown(self.work_offset)}"
        self._reports += 1
        self.say(f"<{self.state}|{place}|FS:0,0{offset}>")

    def _execute(self, text: str) -> str | None:
        if len(text) > 79:
            return "error:11"
        if text.startswith("$"):
            return self._system(text)
        if text and self.state == "Alarm":
            return "error:9"
        words = re.findall(r"([A-Z])([-+]?(?:\d+\.?\d*|\.\d+))", text)
        if "".join(map("".join, words)) != text:
            return "error:2" if text[0].isalpha() else "error:1"
        codes = {float(value) for letter, value in words if letter == "G"}
        values = {letter: float(value) for letter, value in words if letter != "G"}
        if codes - {0, 1, 4, 20, 21, 53, 90, 91} or values.keys() - set("XYZFP"):
            return "error:20"
        self._unit = 25.4 if 20 in codes else 1.0 if 21 in codes else self._unit
        self._relative = 91 in codes or (self._relative and 90 not in codes)
        self._rapid = 0 in codes or (self._rapid and 1 not in codes)
        self._feed = values["F"] * self._unit if "F" in values else self._feed
        if 4 in codes:
            return self._planner.put(None) if "P" in values else "error:28"
        return self._plan(values, 53 in codes) if values.keys() & set("XY") else "ok"

    def _system(self, text: str) -> str:
        if self.state not in ("Idle", "Alarm"):
            return "error:8"
        if text == "$$":
            self.say(*(f"${n}={v:.3f}" if n > 26 else f"${n}={v}" for n, v in sorted(self.stored.items())))
        elif text == "$H":
            if not self.stored[22]:
                return "error:5"
            self._arrive(np.full(2, -self.stored[27]))
            self.state, self._planned = "Idle", self.position
        elif text == "$X":
            self.state = "Idle"
            self.say("[MSG:Caution: Unlocked]")
        else:
            return "error:3"
        return "ok"

    def _plan(self, values: dict[str, float], machine: bool) -> str | None:
        if not self._rapid and self._feed <= 0:
            return "error:22"
        zero = np.zeros(2) if machine else self._planned if self._relative else self.work_offset
        target = np.array([values.get(axis, np.nan) for axis in "XY"]) * self._unit + zero
        target = np.where(np.isnan(target), self._planned, target)
        if self.stored[20] and ((target > 0) | (-target > [self.stored[130], self.stored[131]])).any():
            return self.alarm(2)
        self._planned, fastest = target, self.stored[110]
        self._planner.put((target, (fastest if self._rapid else min(self._feed, fastest)) / 60))
        return "ok"

    def _arrive(self, place: np.ndarray) -> None:
        self.steps = np.rint(place * [self.stored[100], self.stored[101]])
        self.plate.follow(self.position)

    def _step(self) -> None:
        """Work through the planner. A dwell is None, and is answered once all before it has ended."""
        while not self._stopped.is_set() or self._planner.unfinished_tasks:
            try:
                block = self._planner.get(timeout=0.1)
            except queue.Empty:
                continue
            with self._busy:
                if not self._brake.is_set():
                    self._run(*block) if block else self.say("ok")
            self._planner.task_done()

    def _run(self, target: np.ndarray, speed: float) -> None:
        start, began, rate = self.position, self._clock.now(), self.stored[120]
        length = float(np.hypot(*(target - start)))
        peak = min(speed, (length * rate) ** 0.5)
        seconds = length / peak + peak / rate if length else 0.0
        self.state = "Run"
        self._clock.sleep(seconds, self._brake)
        part = min(1, (self._clock.now() - began) / seconds) if seconds and self._brake.is_set() else 1
        self._arrive(start + part * (target - start))
        if self.state == "Run":
            self.state = "Idle"


@contextmanager
def connect(settings: dict[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    with Grbl(bench, settings) as board:
        # A pseudo-terminal cannot tell that it was opened, so there is no reboot to wait for.
        yield {"port": board.port, "boot_time": 0.0, "backend": board}
