"""The window of the `display` driver, run as a script. It ends with its input, and so with its parent."""

import ctypes
import importlib
import json
import math
import os
import queue
import signal
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TextIO

BITS_PER_COLOUR = 8
KEEP_DISPLAY_ON = 0x80000002
"""ES_CONTINUOUS | ES_DISPLAY_REQUIRED, for Windows' SetThreadExecutionState."""
# The values below are choices.
TIMED_SWAPS = 15
"""The swaps whose median time shows whether they wait for the frame: a quarter of a second at 60 Hz."""
POLL = 0.05
"""Seconds between looks at the desktop's events. A desktop takes a window that ignores them for hung."""
EXIT_TIME = 1.5
"""Seconds that the main thread gets to close the window once the input has ended."""

Message = tuple[dict[str, Any], bytes]
"""A header, and the pixels that follow it."""


class ScreenError(Exception):
    """A fault that is passed on to the user."""


def choose_screen(names: list[str], wanted: int | str | None) -> int:
    """The number of the screen that `monitor` means. The main screen is first, and never the default.

    >>> choose_screen(["eDP-1", "HDMI-1"], None)
    1
    """
    if wanted is None:
        found = list(range(1, len(names)))
        what = "besides the main one"
    else:
        found = [number for number, name in enumerate(names) if wanted in (number, name)]
        what = f"that match monitor = {wanted!r}"
    if len(found) != 1:
        listed = ", ".join(f"{number} ({name})" for number, name in enumerate(names)) or "none"
        raise ScreenError(
            f"there are {len(found)} screens {what}. Extend the desktop onto the modulator, "
            f"and set monitor to its number or name. Screens present: {listed}."
        )
    return found[0]


def hold_off_screen_saver() -> Callable[[], None]:
    """Keep the screens awake while this process lives and keeps calling the function returned.

    No setting of the desktop changes, so a killed process leaves nothing to undo.
    """
    if sys.platform == "win32":
        if not ctypes.windll.kernel32.SetThreadExecutionState(ctypes.c_uint(KEEP_DISPLAY_ON)):
            raise OSError("Windows refused")
        return lambda: None
    if sys.platform == "darwin":
        subprocess.Popen(["caffeinate", "-d", "-w", str(os.getpid())], stdin=subprocess.DEVNULL)
        return lambda: None
    xlib = ctypes.CDLL("libX11.so.6")
    xlib.XOpenDisplay.restype = ctypes.c_void_p
    display = ctypes.c_void_p(xlib.XOpenDisplay(None))
    if not display:
        raise OSError("the X server refused a connection")

    def restart_idle_time() -> None:
        xlib.XResetScreenSaver(display)
        xlib.XFlush(display)

    return restart_idle_time


class Window:
    """A window that covers one screen, or a rectangle of the desktop."""

    def __init__(self, glfw: Any, request: dict[str, Any]) -> None:
        self.glfw = glfw
        self.notices: list[str] = []
        corner = request["corner"]
        # GLFW before 3.4 cannot say which platform it runs on.
        self.on_wayland = hasattr(glfw, "get_platform") and glfw.get_platform() == glfw.PLATFORM_WAYLAND
        if corner and self.on_wayland:
            raise ScreenError(
                "Wayland lets no program place a window, so corner cannot be used. "
                "Use monitor instead, or log in to an X11 session."
            )
        monitor, self.name = self._find_monitor(request["monitor"], corner)
        mode = glfw.get_video_mode(monitor)
        self.rate = mode.refresh_rate
        if min(mode.bits) < BITS_PER_COLOUR:
            raise ScreenError(f"screen {self.name!r} has under 8 bits a colour. Set it to 24-bit colour.")

        # The window has no frame and no smoothing, stays on top, and leaves the keyboard to the terminal.
        for hint in ("DECORATED", "AUTO_ICONIFY", "FOCUSED", "FOCUS_ON_SHOW", "SAMPLES", "VISIBLE"):
            glfw.window_hint(getattr(glfw, hint), 0)
        glfw.window_hint(glfw.FLOATING, 1)
        if corner:
            self.handle = self._cover_rectangle(monitor, mode, corner, request["size"])
        else:
            self.handle = self._cover_screen(monitor, mode)
        glfw.set_input_mode(self.handle, glfw.CURSOR, glfw.CURSOR_HIDDEN)
        self.gl = self._start_opengl()
        self.keep_awake: Callable[[], None] = lambda: None
        # On Wayland the window is always full screen, and GLFW asks the desktop to stay awake for it.
        if not self.on_wayland:
            try:
                self.keep_awake = hold_off_screen_saver()
            except OSError as error:
                self.notices.append(f"the screen saver could not be held off ({error}). Turn it off.")

        # What is shown, on a black ground. At first it is one black pixel.
        self.origin = [0, 0]
        self.shape = [1, 1]
        self.zoom = 1
        self.pixels = b"\0"

        self.swap = statistics.median(self._timed_swap() for _ in range(TIMED_SWAPS))
        self.geometry = self._geometry()
        if corner:
            left, top = glfw.get_window_pos(self.handle)
            if [top, left] != corner:
                raise ScreenError(
                    f"the desktop put the window at {[top, left]}, not {corner}. Use monitor instead."
                )
        glfw.set_window_refresh_callback(self.handle, lambda _: self.draw())

    def _find_monitor(self, wanted: int | str | None, corner: list[int] | None) -> tuple[Any, str]:
        """The monitor and its name. With only a corner to go by, it is the one that holds the corner."""
        monitors = self.glfw.get_monitors()
        names = [self.glfw.get_monitor_name(monitor).decode(errors="replace") for monitor in monitors]
        if corner and wanted is None:
            holding = (number for number, monitor in enumerate(monitors) if self._holds(monitor, *corner))
            wanted = next(holding, 0)
        number = choose_screen(names, wanted)
        return monitors[number], names[number]

    def _cover_rectangle(self, monitor: Any, mode: Any, corner: list[int], size: list[int]) -> Any:
        top, left = corner
        rows, cols = size
        bottom = top + rows - 1
        right = left + cols - 1
        if not (self._holds(monitor, top, left) and self._holds(monitor, bottom, right)):
            raise ScreenError(
                f"{rows}x{cols} pixels at corner = {corner} do not lie within screen {self.name!r}, "
                f"which has {mode.size.height}x{mode.size.width}. Check corner and resolution."
            )
        handle = self.glfw.create_window(cols, rows, "huffghost", None, None)
        self.glfw.set_window_pos(handle, left, top)
        self.glfw.show_window(handle)
        return handle

    def _cover_screen(self, monitor: Any, mode: Any) -> Any:
        glfw = self.glfw
        # Asking for the present size and rate leaves the screen's mode as it is.
        glfw.window_hint(glfw.REFRESH_RATE, self.rate or glfw.DONT_CARE)
        handle = glfw.create_window(*mode.size, "huffghost", monitor, None)
        try:
            glfw.set_gamma(monitor, 1.0)
        except glfw.GLFWError as error:
            self.notices.append(f"the graphics card's gamma table could not be made linear: {error}")
        return handle

    def _start_opengl(self) -> Any:
        self.glfw.make_context_current(self.handle)
        # Each swap waits for the start of a frame.
        self.glfw.swap_interval(1)
        gl: Any = importlib.import_module("OpenGL.GL")
        # Dithering would change grey levels, and by default OpenGL expects rows padded to four bytes.
        gl.glDisable(gl.GL_DITHER)
        gl.glPixelStorei(gl.GL_UNPACK_ALIGNMENT, 1)
        return gl

    def _holds(self, monitor: Any, row: int, col: int) -> bool:
        """Whether this pixel of the desktop lies on the monitor."""
        left, top = self.glfw.get_monitor_pos(monitor)
        size = self.glfw.get_video_mode(monitor).size
        return 0 <= row - top < size.height and 0 <= col - left < size.width

    def _timed_swap(self) -> float:
        start = time.perf_counter()
        self.glfw.poll_events()
        self.draw()
        return time.perf_counter() - start

    def _geometry(self) -> tuple[Any, ...]:
        glfw = self.glfw
        hidden = glfw.get_window_attrib(self.handle, glfw.ICONIFIED)
        position = None
        # Wayland tells no program where its window is, and asking is an error.
        if not self.on_wayland:
            position = glfw.get_window_pos(self.handle)
        return self.size, position, len(glfw.get_monitors()), hidden

    @property
    def size(self) -> tuple[int, int]:
        """Rows and columns of real pixels, whatever scaling the desktop applies."""
        cols, rows = self.glfw.get_framebuffer_size(self.handle)
        return rows, cols

    def draw(self) -> None:
        """Return once the buffers have been swapped."""
        gl = self.gl
        top, left = self.origin
        rows, cols, *colours = self.shape
        gl.glClear(gl.GL_COLOR_BUFFER_BIT)
        # OpenGL counts rows from the bottom, and the pixels come in that order.
        gl.glWindowPos2i(left, self.size[0] - top - rows * self.zoom)
        gl.glPixelZoom(self.zoom, self.zoom)
        form = gl.GL_RGBA if colours else gl.GL_LUMINANCE
        gl.glDrawPixels(cols, rows, form, gl.GL_UNSIGNED_BYTE, self.pixels)
        self.glfw.swap_buffers(self.handle)
        # Some drivers only queue the swap; drawing on the new back buffer has to wait for it.
        gl.glClear(gl.GL_COLOR_BUFFER_BIT)
        gl.glFinish()

    def show(self, header: dict[str, Any], pixels: bytes) -> None:
        if self._geometry() != self.geometry:
            raise ScreenError(f"the window on {self.name!r} was moved or hidden, or a screen came or went.")
        self.origin = header["origin"]
        self.shape = header["shape"]
        self.zoom = header["zoom"]
        self.pixels = pixels
        self.draw()


def _listen(messages: queue.SimpleQueue[Message | None]) -> None:
    """Queue each message from standard input, and None at its end."""
    with open(0, "rb", closefd=False) as pipe:
        while (line := pipe.readline()).endswith(b"\n"):
            header = json.loads(line)
            size = math.prod(header.get("shape", [0]))
            pixels = pipe.read(size)
            if len(pixels) == size:
                messages.put((header, pixels))
    messages.put(None)
    # The main thread may be stuck in the graphics driver.
    time.sleep(EXIT_TIME)
    os._exit(1)


def _serve(glfw: Any, messages: queue.SimpleQueue[Message | None], replies: TextIO) -> None:
    """Answer each message. The first opens the window, and each later one is shown in it."""
    window = None
    while True:
        if window:
            window.keep_awake()
        try:
            message = messages.get(timeout=POLL)
        except queue.Empty:
            if window:
                # Nobody waits for a reply now, so an error has nowhere to go.
                with suppress(ScreenError, glfw.GLFWError):
                    glfw.poll_events()
            continue
        if message is None:
            return
        header, pixels = message
        reply = {}
        try:
            if window:
                glfw.poll_events()
                window.show(header, pixels)
            else:
                glfw.init()
                window = Window(glfw, header)
                reply = {key: getattr(window, key) for key in ("name", "size", "rate", "swap", "notices")}
        except ScreenError as error:
            reply = {"error": str(error)}
        except glfw.GLFWError as error:
            reply = {"error": f"no window can be shown: {error}. Run from a desktop session with OpenGL."}
        print(json.dumps(reply), file=replies, flush=True)


def main() -> None:
    # Ctrl-C is for the scan, which then makes the screen dark.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    messages: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
    with open(os.dup(1), "w") as replies:
        # Graphics drivers print, and that must stay out of the replies.
        os.dup2(2, 1)
        glfw: Any = importlib.import_module("glfw")
        glfw.ERROR_REPORTING = "raise"
        # On Windows, importing numpy hangs while another thread waits on standard input, and PyOpenGL
        # imports it when it first needs it. So both are imported before that thread starts.
        importlib.import_module("numpy")
        importlib.import_module("OpenGL.GL")
        threading.Thread(target=_listen, args=(messages,), daemon=True).start()
        try:
            _serve(glfw, messages, replies)
        finally:
            glfw.terminate()


if __name__ == "__main__":
    main()
