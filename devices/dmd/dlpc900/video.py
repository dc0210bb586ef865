"""A DLPC900 in video pattern mode: the window that feeds it, and the commands that run its table."""

from collections.abc import Iterator
from typing import Any

from ....masks import InstrumentError
from ....masks.video.footage import Footage
from ...core.modulator import Modulator
from ...display.link import BLACK, Frame
from ...display.screen import open_screen
from . import codec
from .frames import pack
from .link import Link
from .settings import CLEAR_US, MODE_SECONDS, Dlpc900Settings

# These two are from public drivers.
RECEIVER_OFF_SECONDS = 0.5
"""How long the receiver stays off after its routing has changed."""
LOCK_SECONDS = 15.0
"""The longest wait for lock, which has been seen to take 3.6 s."""
# These two are choices.
LISTING_SECONDS = 2.0
"""Allowed for the computer to list the screen once the receiver is on."""
LOCK_POLL = 0.05


class Video:
    """The controller is in video pattern mode only from `enter` to `leave`. No status is read meanwhile.

    One public driver saw reads in that mode hang the USB link.
    """

    def __init__(self, dmd: Modulator[Dlpc900Settings], link: Link, window: Any) -> None:
        self._dmd = dmd
        self._link = link
        self._window = window
        self.is_entered = False
        self._table: list[codec.Command] = []
        """The entries that the controller holds."""

    def switch_receiver_on(self) -> None:
        """Set the input up. The desktop is on the mirrors only until the last command."""
        settings = self._dmd.settings
        is_displayport = settings.video_input == "displayport"
        routing = codec.pixels_per_clock(2 if is_displayport else 1)
        for command in (codec.VIDEO, codec.RECEIVER_OFF, codec.PARALLEL_24_BITS, routing):
            self._link.ask(command)
        self._dmd.wait(RECEIVER_OFF_SECONDS)
        self._link.ask(codec.DISPLAYPORT if is_displayport else codec.HDMI)
        self._link.ask(codec.ON_THE_FLY)

    def open_window(self) -> str:
        """Cover the DMD's screen with black, and return its name."""
        self._dmd.wait(LISTING_SECONDS)
        screen = open_screen(self._window, self._dmd)
        if not screen.is_synchronised:
            raise InstrumentError(
                f"swaps on screen {screen.name!r} do not wait for the frame, so most frames would be lost. "
                'Turn on vsync in the graphics driver, or use source = "usb".'
            )
        return screen.name

    def close(self) -> None:
        self._window.close()

    def enter(self) -> None:
        """Go to video pattern mode, by way of video mode and its lock."""
        link = self._link
        link.ask(codec.STOP)
        link.check_health()
        # An interrupted reel may have left a picture in the window.
        self._show_black()
        self.is_entered = True
        self._table = []
        link.ask(codec.VIDEO)
        self._await_lock()
        link.ask(codec.VIDEO_PATTERNS)
        self._dmd.wait(MODE_SECONDS)
        if link.ask(codec.DISPLAY_MODE)[:1] != codec.VIDEO_PATTERNS.data:
            raise InstrumentError("the DLPC900 did not enter video pattern mode. Check the video cable.")

    def _show_black(self) -> None:
        settings = self._dmd.settings
        self._window.show(BLACK.origin, BLACK.pixels, settings.latency / settings.refresh_rate)

    def _await_lock(self) -> None:
        clock = self._dmd.clock
        deadline = clock.now() + LOCK_SECONDS
        while not self._link.status() & codec.LOCKED:
            if clock.now() > deadline:
                raise InstrumentError(
                    f"the DLPC900 has not locked to the video within {LOCK_SECONDS:g} s. Check the cable, "
                    f'that video_input = "{self._dmd.settings.video_input}" is its socket, and that the '
                    "screen is awake."
                )
            self._dmd.wait(LOCK_POLL)

    def leave(self) -> None:
        """Go back to patterns over USB."""
        if self.is_entered:
            # Video mode has no sequence to stop, and may refuse.
            self._link.send(codec.STOP, reply=False)
            self._link.ask(codec.ON_THE_FLY)
            self.is_entered = False

    def load(self, footage: Footage) -> None:
        """Set the table to run once for each of the footage's frames."""
        settings = self._dmd.settings
        planes = footage.framing.planes
        exposures = [settings.period_us(footage.scan)] * len(planes)
        # A frame ends with clearing, which may be taken from its last plane.
        exposures[-1] += CLEAR_US
        table = [
            codec.lut_definition(index, exposure, 0, plane, clear=1, wait_for_trigger=int(index == 0))
            for index, (exposure, plane) in enumerate(zip(exposures, planes, strict=True))
        ]
        commands = [codec.STOP, settings.pulse]
        if table != self._table:
            commands += table
        self._table = []
        for command in (*commands, codec.lut_configuration(len(table), len(footage.index))):
            self._link.ask(command)
        self._table = table

    def play(self, footage: Footage) -> None:
        """Start the table, send the frames, and return once the table has run out."""
        dmd = self._dmd
        self._link.ask(codec.START)
        end = dmd.clock.now() + dmd.settings.longest_run(footage.frames)
        self._window.play(self._frames(footage))
        self._show_black()
        dmd.wait(max(0.0, end - dmd.clock.now()))
        self._link.ask(codec.STOP)

    def _frames(self, footage: Footage) -> Iterator[Frame]:
        settings = self._dmd.settings
        field = footage.scan.field
        layout = settings.layout(field)
        marker = footage.framing.marker(field)[0]
        if settings.flip_x:
            marker = marker[::-1]
        for picture in footage.pictures():
            patterns = picture.patterns.flipped(settings.flip_y, settings.flip_x)
            yield pack(picture._replace(patterns=patterns), marker, layout)
