"""TI's DLPC900 controller (LightCrafter boards) with patterns sent over USB or as video."""

import time
from contextlib import suppress
from typing import Any

from ....masks import InstrumentError, Patterns, Scan
from ....masks.errors import log
from ....masks.video.footage import Footage
from ...core.modulator import Modulator
from ...display.link import WindowLink
from .. import pacing
from ..base import HELD_US, POLL
from . import codec
from .image import PLANES
from .link import USB_NAME, Link, UnknownCommandError
from .settings import CLEAR_US, INPUT_DELAY_US, MODELS, Dlpc900Settings
from .video import Video

FIRST_TO_PARK = (4, 1, 0)
LAST_TO_PARK = (5, 0, 0)
"""Firmware between these can freeze a block of mirrors on a change of mode, and parking frees it.

From TI's advisory DLPT028.
"""
FIRST_WITH_GAMMA = (6, 0, 0)
LEAST_IDLE_SECONDS = 3.0
"""Idle mode must last this long before it is left. From TI's programmer's guide, DLPU018."""
GRACE_SECONDS = 0.05
"""How long a table that should have ended is given to say so, before it is stopped. A choice."""
CLOCK_ERROR = 1e-3
"""The share by which the controller's clock may lag the computer's. A choice, far above a crystal's."""


def _black() -> Patterns:
    return Patterns.uniform((1, 1), 0, 1)


class Dlpc900(Modulator[Dlpc900Settings]):
    """A LightCrafter. Keywords are the `[modulator]` keys; `backend` stands in for the `hid` module.

    With `source = "video"`, fly scans travel as video, and `window` stands in for the window.
    Patterns that are held, darkness among them, always go over USB.

    >>> Dlpc900(cell=8).settings.layout((64, 64)).origin
    (284, 704)
    """

    Settings = Dlpc900Settings
    emulator = "huffghost.devices.emulators.dmd.dlpc900:connect"

    def __init__(self, *, window: Any = None, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._link = Link(self)
        self._window = window
        self._video: Video | None = None
        self._count = 0
        """The exposures in the block in hand."""
        self._flag_shows_progress = False
        """Whether the run flag was seen to stay up until a table ends, and then to fall."""
        self._is_set_up = False

    def _open(self) -> str:
        self._link.connect()
        self._wake()
        model = self._checked_model()
        version = codec.firmware_version(self._link.ask(codec.VERSIONS))
        self._link.check_health()
        # A board in video mode has no sequence to stop, and may refuse.
        self._link.send(codec.STOP, reply=False)
        for command in (codec.ON_THE_FLY, codec.STOP):
            self._link.ask(command)
        # Video mode takes no command about idling, so this comes after leaving it.
        if self._link.ask(codec.IS_IDLE)[0]:
            self.wait(LEAST_IDLE_SECONDS)
        self._link.ask(codec.idle(0))
        self._link.ask(codec.UPRIGHT_DATA)
        if FIRST_TO_PARK <= version <= LAST_TO_PARK:
            self._link.ask(codec.PARK)
        if self._link.status() & codec.PARKED:
            self._link.ask(codec.UNPARK)
        self._reset_leftovers()
        if version >= FIRST_WITH_GAMMA:
            # It cannot be read back.
            with suppress(UnknownCommandError):
                self._link.ask(codec.NO_GAMMA)
        if self.settings.trigger_in:
            self._try_run_flag()
        identity = f"DLPC900 with {model}, firmware {'.'.join(map(str, version))}"
        if self.settings.source == "video":
            identity += f", on screen {self._open_video()}"
        self._is_set_up = True
        return identity

    def _open_video(self) -> str:
        self._video = Video(self, self._link, self._window or WindowLink())
        self._video.switch_receiver_on()
        self._dark()
        screen = self._video.open_window()
        # Trying the lock now finds a loose cable before a scan file is made.
        try:
            self._video.enter()
        except InstrumentError:
            # The desktop must not reach the mirrors when the window closes.
            with suppress(InstrumentError):
                self._dark()
            raise
        self._dark()
        return screen

    def _stop(self) -> None:
        """Stop the table, ready for patterns over USB."""
        if self._video:
            self._video.leave()
        self._link.ask(codec.STOP)

    def _wake(self) -> None:
        """Leave standby, in which the controller takes no other command."""
        self._link.send(codec.power(0), reply=False)
        deadline = time.monotonic() + self.settings.timeout
        while self._link.ask(codec.POWER_MODE)[0]:
            if time.monotonic() > deadline:
                raise InstrumentError(
                    "the DLPC900 stays in standby. Entering it takes just over two minutes: "
                    "wait that long, and try again."
                )
            self.wait(POLL)

    def _reset_leftovers(self) -> None:
        """Undo the settings of another program that would mirror or crop the patterns."""
        dmd = self.settings.dmd
        self._reset("short-axis flip", codec.SHORT_AXIS_FLIP, bytes(1))
        # A pair of controllers cannot flip along the long axis.
        if dmd.controllers == 1:
            self._reset("long-axis flip", codec.LONG_AXIS_FLIP, bytes(1))
        self._reset("block load", codec.BLOCK_LOAD, bytes([0, dmd.blocks]))

    def _reset(self, name: str, code: int, wanted: bytes) -> None:
        read = codec.Command(code, answer=len(wanted))
        try:
            if self._link.ask(read).startswith(wanted):
                return
        except UnknownCommandError:
            # No program can have left a setting that this firmware lacks.
            return
        self._link.ask(codec.Command(code, wanted))
        if not self._link.ask(read).startswith(wanted):
            raise InstrumentError(f"the DLPC900's {name} cannot be reset. Switch it off and on.")
        log.warning("The DLPC900's %s was left set, and has been reset.", name)

    def _try_run_flag(self) -> None:
        """Try, on black, what the guide leaves open: the run flag of a table that waits, or has ended."""
        coded = self.settings.images(_black())
        waiting = codec.lut_definition(0, CLEAR_US, 0, 0, no_pulse=1, wait_for_trigger=1)
        self._load([waiting], coded, count=0)
        self._link.ask(codec.START)
        self.wait(GRACE_SECONDS)
        stays_up = self._is_running()
        self._link.ask(codec.STOP)
        self._load([codec.lut_definition(0, CLEAR_US, 0, 0, no_pulse=1)], coded, count=1)
        self._link.ask(codec.START)
        self.wait(GRACE_SECONDS)
        self._flag_shows_progress = stays_up and not self._is_running()
        self._link.ask(codec.STOP)
        if not self._flag_shows_progress:
            log.warning(
                "This DLPC900 does not say when a block ends, so the triggers' rate cannot be checked. "
                "If too few readings arrive, check the source, trigger_period and the cable to TRIG_IN_1."
            )

    def _checked_model(self) -> str:
        """The name of the DMD that is attached, which must have the resolution in the settings."""
        kind = self._link.ask(codec.DMD_TYPE)[0]
        if kind not in MODELS:
            known = ", ".join(model.name for model in MODELS.values())
            remedy = f"The driver knows {known}"
            if kind == 0:
                remedy = "Check its cable and firmware"
            raise InstrumentError(f"the DLPC900 at {USB_NAME} has a DMD of unknown type {kind}. {remedy}.")
        model = MODELS[kind]
        if model.resolution != self.settings.resolution:
            raise InstrumentError(
                f"the DLPC900 at {USB_NAME} has a {model.name}. Set resolution = {list(model.resolution)}."
            )
        return model.name

    def _idle(self) -> None:
        try:
            self._link.ask(codec.STOP)
            self._link.ask(codec.idle(1))
        except (InstrumentError, OSError) as error:
            # Raising here would hide the error that is ending the scan.
            log.warning("The DLPC900 could not be left in idle mode: %s", error)

    def _close(self) -> None:
        if self._is_set_up and self.settings.idle_at_end:
            self._idle()
        self._is_set_up = False
        video = self._video
        self._video = None
        try:
            if video:
                video.close()
        finally:
            self._link.close()

    def _load(self, entries: list[codec.Command], coded: list[list[bytes]], count: int) -> None:
        """Send the pattern table and its images. `count` patterns are to be shown; 0 is endless."""
        configuration = codec.lut_configuration(len(entries), count)
        for command in (*entries, configuration):
            self._link.ask(command)
        # The controller takes the image with the highest index first.
        for index in reversed(range(len(coded))):
            for controller, image in enumerate(coded[index]):
                self._link.ask(codec.load_init(index, len(image), controller))
                for piece in codec.load(image, controller):
                    self._link.send(piece, reply=False)
                self._link.check_error(f"image {index}")
        # Revisions of the guide put this before or after the images, so it is sent at both places.
        self._link.ask(configuration)

    def _is_running(self) -> bool:
        return bool(self._link.status() & codec.RUNNING)

    def _until_running(self) -> None:
        deadline = time.monotonic() + self.settings.timeout
        while not self._is_running():
            if time.monotonic() > deadline:
                self._link.check_health()
                raise InstrumentError(f"the sequence did not start within {self.settings.timeout} s.")
            self.wait(POLL)

    def _show(self, patterns: Patterns) -> None:
        coded = self.settings.images(patterns)
        self._stop()
        entry = codec.lut_definition(0, HELD_US, image_index=0, bit_position=0, no_pulse=1)
        self._load([entry], coded, count=0)
        self._link.ask(codec.START)
        self._until_running()

    def _dark(self) -> None:
        # What the mirrors do after a bare stop is not documented, so black is shown.
        self._show(_black())

    def _compile(self, patterns: Patterns, scan: Scan) -> tuple[int, list[list[bytes]]]:
        coded = self.settings.images(patterns)
        # The block ends on an unused plane, which is dark. A full last image has none.
        if len(patterns) % PLANES == 0:
            coded += self.settings.images(_black())
        return len(patterns), coded

    def _upload(self, compiled: tuple[int, list[list[bytes]]], scan: Scan) -> None:
        count, coded = compiled
        period = self.settings.period_us(scan) + self.settings.padding_us
        edge = self.settings.trigger_in
        paced = int(edge is not None)
        entries = []
        for index in range(count):
            image, plane = divmod(index, PLANES)
            entries.append(
                codec.lut_definition(index, period, image, plane, wait_for_trigger=paced, clear=paced)
            )
        # The last entry leaves the mirrors dark, and sends no trigger.
        image, plane = divmod(count, PLANES)
        entries.append(codec.lut_definition(count, CLEAR_US, image, plane, no_pulse=1, clear=1))
        self._stop()
        self._link.ask(self.settings.pulse)
        if edge:
            self._link.ask(codec.trigger_in(INPUT_DELAY_US, falling_edge=int(edge == "falling")))
        self._load(entries, coded, len(entries))
        self._count = count
        if not edge:
            self._duration = (count * period + CLEAR_US) / 1e6
        elif self._flag_shows_progress:
            # The block is watched from its start.
            self._duration = 0.0
        else:
            self._duration = pacing.window(self.settings, count).longest

    def _upload_video(self, footage: Footage) -> None:
        if self._video is None:
            raise InstrumentError('the driver was opened with source = "usb". Close it, and open it again.')
        if not self._video.is_entered:
            self._video.enter()
        self._video.load(footage)
        self._duration = 0.0

    def _play(self) -> None:
        if self._video and isinstance(self.block, Footage):
            self._video.play(self.block)
            return
        self._link.ask(codec.START)
        # The flag is seen to rise first, or a block that has yet to begin would pass for one that has ended.
        if self.settings.trigger_in and self._flag_shows_progress:
            self._allow(pacing.START_SECONDS, running=True)

    def _allow(self, seconds: float, running: bool) -> None:
        """Wait for the run flag to say `running`, but carry on if it has not within `seconds`."""
        deadline = self.clock.now() + seconds
        while self._is_running() != running and self.clock.now() < deadline:
            self.wait(POLL)

    def _finish(self) -> None:
        if isinstance(self.block, Footage):
            # It has ended, and its readings show whether it was whole.
            return
        if self.settings.trigger_in and self._flag_shows_progress:
            pacing.follow(self, self._count, self._began, self._started, self._is_running)
        else:
            # The table's time is up. If stopping it cuts it short, the detector's count shows that.
            self._allow(GRACE_SECONDS + CLOCK_ERROR * self._duration, running=False)
        self._link.check_health()
        self._link.ask(codec.STOP)
