"""The base of every light modulator."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from ophyd.status import StatusBase

from ...masks import Block, InputError, InstrumentError, Patterns, Scan
from ...masks.errors import log
from ...masks.video.footage import Footage
from .instrument import Instrument, placeholder
from .modulator_settings import ModulatorSettings
from .shutter import Shutter

ModulatorSettingsT = TypeVar("ModulatorSettingsT", bound=ModulatorSettings)


class Modulator(Instrument[ModulatorSettingsT]):
    """Shows patterns. Its reading is the index of each exposure shown.

    A driver supplies `_show`, and for fly scans `_compile`, `_upload`, `_play` and `_finish`.
    The patterns that it gets are already flipped. A `shutter` is closed whenever the modulator is dark,
    and while a plate moves.
    """

    Settings = ModulatorSettings
    _hooks = ("_show",)
    _fly_hooks = ("_upload", "_play")

    def __init__(self, *, name: str = "modulator", shutter: Shutter | None = None, **keywords: Any) -> None:
        super().__init__(name=name, **keywords)
        self.shutter = shutter
        self.block: Block | None = None
        """The exposures last shown or uploaded."""
        self.on_block: list[Callable[[Block], None]] = []
        """Called with each block before it is shown or uploaded."""
        self.on_show: list[Callable[[Patterns], None]] = []
        """Called with each pattern that is held, once it is up."""
        self._field = (1, 1)
        self._began = 0.0
        """When the last pattern had settled or the last block began, on the clock."""
        self._started = 0.0
        """When the instrument had taken the command to play that block."""
        self._duration = 0.0
        """Seconds that the uploaded block plays for. `_upload` sets it, to be waited out before `_finish`."""
        self._compiled: tuple[np.ndarray, Any] | None = None
        """A block's indices, and what `_compile` made of it."""
        self._resident: Block | None = None
        """The block that is in the instrument, until a held pattern or darkness takes its place."""

    @placeholder
    def _show(self, patterns: Patterns) -> None:
        """Hold one pattern. Return when it is up; the base class waits out the settling time."""
        raise NotImplementedError

    def _dark(self) -> None:
        """Stop any sequence and pass no light."""
        self._show(Patterns.uniform(self._field, 0, self.settings.levels - 1))

    def _compile(self, patterns: Patterns, scan: Scan) -> Any:
        """Turn a block into what `_upload` sends. This runs while the block before it plays."""
        return patterns

    @placeholder
    def _upload(self, compiled: Any, scan: Scan) -> None:
        """Send a block to the instrument."""
        raise NotImplementedError

    @placeholder
    def _upload_video(self, footage: Footage) -> None:
        """Get ready to play frames. Needed only if the settings have a `framing`."""
        raise NotImplementedError

    @placeholder
    def _play(self) -> None:
        """Start the block: one trigger for each pattern, `settle` seconds after it appears."""
        raise NotImplementedError

    def _finish(self) -> None:
        """Wait until the block has ended, with the modulator dark."""

    def _oriented(self, patterns: Patterns) -> Patterns:
        self._field = patterns.field
        return patterns.flipped(self.settings.flip_y, self.settings.flip_x)

    def _hold(self, patterns: Patterns, settle: float) -> None:
        self._resident = None
        patterns = self._oriented(patterns)
        shutter = self.shutter
        blank = False
        if shutter and self.settings.plate:
            # A moving plate would dose the object. A plate has no dark tile either, so for a dark
            # exposure it stays where it is, behind the closed shutter.
            shutter.move(False)
            blank = not patterns.tiles[patterns.tile].any()
        if not blank:
            self._show(patterns)
        for watcher in self.on_show:
            watcher(patterns)
        self.wait(settle)
        if shutter and not blank:
            shutter.move(True)
        self._began = self.clock.now()

    def _take(self, block: Block) -> None:
        self.block = block
        self._field = block.scan.field
        for watcher in self.on_block:
            watcher(block)

    def reframe(self, settings: ModulatorSettingsT, field: tuple[int, int]) -> None:
        """Between scans, take settings that put another field on the pixels. It stays connected."""
        self.settings = settings
        self._field = field

    def show(self, patterns: Patterns, settle: float | None = None) -> None:
        """Hold one pattern outside a plan, and return once it has settled."""
        self.open()
        seconds = self.settings.settle if settle is None else settle
        self._call(lambda: self._hold(patterns, seconds))

    def set(self, block: Block) -> StatusBase:
        """Step to one exposure. The move finishes once the pattern has settled."""

        def step() -> None:
            self._take(block)
            self._hold(block.patterns, self.settings.settle)

        return self._start(step)

    def _ready(self, block: Block) -> Any:
        """The block in the form that `_upload` sends, compiled now unless that was done ahead."""
        if self._compiled is None or self._compiled[0] is not block.index:
            compiled = self._compile(self._oriented(block.patterns), block.scan)
            self._compiled = (block.index, compiled)
        return self._compiled[1]

    def _is_resident(self, block: Block) -> bool:
        """Whether the instrument holds these patterns already, from another frame of the same scan."""
        held = self._resident
        if not (self.settings.replays and held and held.scan is block.scan and held.flush == block.flush):
            return False
        per_frame = block.scan.schedule.per_frame
        return np.array_equal(held.index % per_frame, block.index % per_frame)

    def prepare(self, block: Block) -> StatusBase:
        """Upload a block. An empty block only sets the shape of the readings to come."""

        def upload() -> None:
            self._take(block)
            if isinstance(block, Footage):
                self._upload_video(block)
            elif len(block.index) and not self._is_resident(block):
                self._resident = None
                self._upload(self._ready(block), block.scan)
                self._resident = block

        return self._start(upload)

    def kickoff(self) -> StatusBase:
        def play() -> None:
            if self.shutter:
                self.shutter.move(True)
            self._began = self.clock.now()
            self._play()
            self._started = self.clock.now()

        return self._start(play)

    def complete(self) -> StatusBase:
        def finish() -> None:
            # The computer is idle while a block plays, so the next one is compiled now.
            if self.block and self.block.following:
                self._ready(self.block.following)
            self.wait(max(0.0, self._started + self._duration - self.clock.now()))
            self._finish()

        return self._start(finish)

    def dark(self) -> None:
        """Interrupt whatever is going on, and pass no light."""

        def darken() -> None:
            self._resident = None
            try:
                if self.shutter:
                    self.shutter.move(False)
            finally:
                self._dark()

        self.interrupt()
        if self._is_open:
            self._insist(darken)
        else:
            # There is nothing to darken, but the interrupt must be cleared for the next use.
            self._call(lambda: None)

    def open(self) -> None:
        # Connecting can move a stage or flash a DMD, so the shutter closes first.
        if self.shutter and not self._is_open:
            self.shutter.move(False)
        super().open()

    def check_scan(self, scan: Scan, fly: bool) -> None:
        super().check_scan(scan, fly)
        if scan.dark_every and self.settings.plate and not self.shutter:
            raise InputError("a plate cannot go dark by itself, so dark exposures need a [shutter].")

    def _leave_dark(self) -> None:
        try:
            self.dark()
        except InstrumentError as error:
            # Raising here would hide the error that is ending the scan.
            log.warning(
                "The modulator could not be made dark, so light may still reach the object. %s", error
            )

    def stop(self, *, success: bool = False) -> None:
        self._leave_dark()

    def pause(self) -> None:
        self._leave_dark()

    def unstage(self) -> list[object]:
        self._leave_dark()
        return super().unstage()

    def close(self) -> None:
        self._leave_dark()
        super().close()
        if self.shutter:
            self.shutter.close()

    def report_as(self, block: Block, began: float) -> None:
        """Read as `block`, whose exposures were shown in several others from the time `began` on."""
        self.block = block
        self._began = began

    def read(self) -> Any:
        block = self.block
        value = -1  # No exposure. It also pads a short last block.
        if block and block.length:
            value = block.padded(block.index, -1)
        elif block and len(block.index):
            value = int(block.index[0])
        return {f"{self.name}_index": {"value": value, "timestamp": self._began}}

    def describe(self) -> Any:
        key = {"source": type(self).__name__, "dtype": "integer", "dtype_numpy": "<i8", "shape": []}
        if self.block and self.block.length:
            key |= {"dtype": "array", "shape": [self.block.length]}
        return {f"{self.name}_index": key}

    @property
    def hints(self) -> Any:
        # Bluesky's live tables and plots take single numbers only.
        if self.block and self.block.length:
            return {"fields": []}
        return {"fields": [f"{self.name}_index"]}
