"""The window of the `display` driver, run as a script. It ends with its input, and so with its parent."""

import importlib
import json
import os
import queue
import signal
import statistics
import threading
import time
from typing import Any


class ScreenError(Exception):
    """A fault that is passed on to the user."""


def choose_screen(names: list[str], wanted: int | str | None) -> int:
    """The number of the screen that `monitor` means. The main screen is first, and never the default.

    >>> choose_screen(["eDP-1", "HDMI-1"], None)
    1
    """
    found = [k for k, name in enumerate(names) if (k > 0 if wanted is None else wanted in (k, name))]
    if len(found) != 1:
        what = "besides the main one" if wanted is None else f"that match monitor = {wanted!r}"
        listed = ", ".join(f"{k} ({name})" for k, name in enumerate(names)) or "none"
        raise ScreenError(
            f"there are {len(found)} screens {what}. Extend the desktop onto the modulator, "
            f"and set monitor to its number or name. Screens present: {listed}."
        )
    return found[0]


class Window:
    """A window that covers one screen, or a rectangle of the desktop."""

    def __init__(self, glfw: Any, request: dict[str, Any]) -> None:
        self.glfw, self.notices = glfw, []
        monitors = glfw.get_monitors()
        names = [glfw.get_monitor_name(monitor).decode(errors="replace") for monitor in monitors]
        corner, wanted = request["corner"], request["monitor"]
        if corner and wanted is None:
            wanted = next((k for k, m in enumerate(monitors) if self._holds(m, *corner)), 0)
        number = choose_screen(names, wanted)
        self.name, monitor = names[number], monitors[number]
        mode = glfw.get_video_mode(monitor)
        self.rate = mode.refresh_rate
        if min(mode.bits) < 8:
            raise ScreenError(f"screen {self.name!r} has under 8 bits a colour. Set it to 24-bit colour.")
        for hint in ("DECORATED", "AUTO_ICONIFY", "FOCUSED", "FOCUS_ON_SHOW", "SAMPLES", "VISIBLE"):
            glfw.window_hint(getattr(glfw, hint), 0)
        glfw.window_hint(glfw.FLOATING, 1)
        if corner:
            (top, left), (rows, cols) = corner, request["size"]
            if not (
                self._holds(monitor, top, left) and self._holds(monitor, top + rows - 1, left + cols - 1)
            ):
                raise ScreenError(
                    f"{rows}x{cols} pixels at corner = {corner} do not lie within screen {self.name!r}, "
                    f"which has {mode.size.height}x{mode.size.width}. Check corner and resolution."
                )
            self.handle = glfw.create_window(cols, rows, "huffghost", None, None)
            glfw.set_window_pos(self.handle, left, top)
            glfw.show_window(self.handle)
        else:
            glfw.window_hint(glfw.REFRESH_RATE, self.rate or glfw.DONT_CARE)
            self.handle = glfw.create_window(*mode.size, "huffghost", monitor, None)
            try:
                glfw.set_gamma(monitor, 1.0)
            except glfw.GLFWError as error:
                self.notices.append(f"the graphics card's gamma table could not be made linear: {error}")
        glfw.set_input_mode(self.handle, glfw.CURSOR, glfw.CURSOR_HIDDEN)
        glfw.make_context_current(self.handle)
        glfw.swap_interval(1)
        self.gl: Any = importlib.import_module("OpenGL.GL")
        self.gl.glDisable(self.gl.GL_DITHER)
        self.gl.glPixelStorei(self.gl.GL_UNPACK_ALIGNMENT, 1)
        self.image: tuple[list[int], list[int], bytes] = [0, 0], [1, 1], b"\0"
        self.swap = statistics.median(self._timed_swap() for _ in range(15))
        self.geometry = self._geometry()
        if corner and (place := list(glfw.get_window_pos(self.handle))[::-1]) != corner:
            raise ScreenError(f"the desktop put the window at {place}, not {corner}. Use monitor instead.")
        glfw.set_window_refresh_callback(self.handle, lambda _: self.draw())

    def _holds(self, monitor: Any, row: int, col: int) -> bool:
        (left, top), size = self.glfw.get_monitor_pos(monitor), self.glfw.get_video_mode(monitor).size
        return 0 <= row - top < size.height and 0 <= col - left < size.width

    def _timed_swap(self) -> float:
        start = time.perf_counter()
        self.glfw.poll_events()
        self.draw()
        return time.perf_counter() - start

    def _geometry(self) -> tuple[Any, ...]:
        glfw = self.glfw
        hidden = glfw.get_window_attrib(self.handle, glfw.ICONIFIED)
        return self.size, glfw.get_window_pos(self.handle), len(glfw.get_monitors()), hidden

    @property
    def size(self) -> tuple[int, int]:
        return self.glfw.get_framebuffer_size(self.handle)[::-1]

    def draw(self) -> None:
        """Return once the buffers have been swapped."""
        gl, ((top, left), (rows, cols), pixels) = self.gl, self.image
        gl.glClear(gl.GL_COLOR_BUFFER_BIT)
        # OpenGL counts rows from the bottom.
        upturned = b"".join(pixels[row * cols : (row + 1) * cols] for row in reversed(range(rows)))
        gl.glWindowPos2i(left, self.size[0] - top - rows)
        gl.glDrawPixels(cols, rows, gl.GL_LUMINANCE, gl.GL_UNSIGNED_BYTE, upturned)
        self.glfw.swap_buffers(self.handle)
        # Some drivers only queue the swap; drawing on the new back buffer has to wait for it.
        gl.glClear(gl.GL_COLOR_BUFFER_BIT)
        gl.glFinish()

    def show(self, header: dict[str, Any], pixels: bytes) -> None:
        if self._geometry() != self.geometry:
            raise ScreenError(f"the window on {self.name!r} was moved or hidden, or a screen came or went.")
        self.image = header["origin"], header["shape"], pixels
        self.draw()


def _listen(messages: queue.SimpleQueue[Any]) -> None:
    with open(0, "rb", closefd=False) as pipe:
        while (line := pipe.readline()).endswith(b"\n"):
            header = json.loads(line)
            rows, cols = header.get("shape", (0, 0))
            if len(pixels := pipe.read(rows * cols)) == rows * cols:
                messages.put((header, pixels))
    messages.put(None)
    # The main thread may be stuck in the graphics driver.
    time.sleep(1.5)
    os._exit(1)


def _serve(glfw: Any, messages: queue.SimpleQueue[Any], replies: Any) -> None:
    window = None
    while True:
        try:
            message = messages.get(timeout=0.05)
        except queue.Empty:
            message = ()
        if message is None:
            return
        reply = {}
        try:
            if window:
                glfw.poll_events()
            if not message:
                continue
            if window:
                window.show(*message)
            else:
                glfw.init()
                window = Window(glfw, message[0])
                reply = {key: getattr(window, key) for key in ("name", "size", "rate", "swap", "notices")}
        except ScreenError as error:
            reply = {"error": str(error)}
        except glfw.GLFWError as error:
            reply = {"error": f"no window can be shown: {error}. Run from a desktop session with OpenGL."}
        if message:
            print(json.dumps(reply), file=replies, flush=True)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(messages,), daemon=True).start()
    with open(os.dup(1), "w") as replies:
        # Graphics drivers print, and that must stay out of the replies.
        os.dup2(2, 1)
        glfw: Any = importlib.import_module("glfw")
        glfw.ERROR_REPORTING = "raise"
        try:
            _serve(glfw, messages, replies)
        finally:
            glfw.terminate()


if __name__ == "__main__":
    main()
