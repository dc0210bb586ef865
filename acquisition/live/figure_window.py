"""A Tk window round a Matplotlib figure, with Matplotlib's toolbar."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ...masks.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SMALLEST = 480, 340
"""The least width and height in pixels, below which the toolbar does not fit."""
POLL_MS = 50
_DESKTOP_MARGIN = 80
"""Pixels of the screen's height that are left for a title bar and a task bar."""


def _tk_hint() -> str:
    if sys.platform == "win32":
        return 'Run the Python installer again, choose Modify, and tick "tcl/tk and IDLE".'
    if sys.platform == "darwin":
        return "Install it, as with: brew install python-tk"
    return "Install it, as with: apt install python3-tk"


def open_tk() -> Any:
    """A hidden Tk root, or an `InputError` that says what is missing, in words that can follow a colon."""
    try:
        import tkinter
    except ImportError as error:
        raise InputError(f"this Python has no Tk ({error}). {_tk_hint()}") from None
    try:
        root = tkinter.Tk(className="huffghost")
    except tkinter.TclError as error:
        raise InputError(f"there is no display ({error}). Use a desktop session or ssh -X.") from None
    root.withdraw()
    return root


class FigureWindow:
    """Shows `figure` with zoom, pan, save and the value under the pointer. Use it from one thread only.

    It raises `InputError` if there is no Tk or no display, so make it before any instrument moves. Add
    widgets such as `RectangleSelector` afterwards, since they need its canvas. `toolbar.mode` is empty
    unless the user is zooming or panning.

        figure = Figure(figsize=(7, 6))
        panel = ImagePanel(figure.add_subplot(), "Image")
        window = FigureWindow(figure, "Preview")

        def poll():
            if images:  # a deque that another thread fills
                panel.show(images.pop())
                window.refresh()

        window.run(poll)

    Artists of an axes that are marked `animated=True`, as a panel's are, are redrawn alone, several times
    faster than the figure. Changing anything else, such as an axis's limits, costs one whole drawing.
    """

    def __init__(self, figure: "Figure", title: str) -> None:
        self._root = open_tk()
        import matplotlib
        from matplotlib.backends.backend_tkagg import FigureCanvasTkAgg, NavigationToolbar2Tk  # pyright: ignore

        class Toolbar(NavigationToolbar2Tk):
            toolitems = tuple(item for item in NavigationToolbar2Tk.toolitems if item[0] != "Subplots")  # pyright: ignore

        self.figure = figure
        self._failure: BaseException | None = None
        self._background: Any = None
        self._pointer: Any = None
        width, height = map(round, figure.bbox.size)
        self._canvas = FigureCanvasTkAgg(figure, self._root)
        # Save offers the working folder, where the scan is, in place of the home folder.
        matplotlib.rcParams["savefig.directory"] = ""
        self.toolbar = Toolbar(self._canvas, self._root)
        self._canvas.get_tk_widget().pack(fill="both", expand=True)
        self._canvas.mpl_connect("draw_event", self._on_draw)
        self._canvas.mpl_connect("motion_notify_event", self._on_pointer)
        self._canvas.mpl_connect("figure_leave_event", lambda event: self._on_pointer(None))

        root = self._root
        root.title(f"{title} - huffghost")
        width = min(width, root.winfo_screenwidth())
        height = min(height + self.toolbar.winfo_reqheight(), root.winfo_screenheight() - _DESKTOP_MARGIN)
        root.geometry(f"{width}x{height}")
        root.minsize(*SMALLEST)
        root.protocol("WM_DELETE_WINDOW", self.close)
        root.report_callback_exception = self._on_failure
        keys = {"q": self.close, "<Escape>": self.close, "s": self.toolbar.save_figure}
        keys |= {"h": self.toolbar.home, "o": self.toolbar.zoom, "p": self.toolbar.pan}
        for key, action in keys.items():
            root.bind(key, lambda event, action=action: action())

    def run(self, poll: Callable[[], object], milliseconds: int = POLL_MS) -> None:
        """Show the window and call `poll` again and again, until the user or `close` closes it.

        An exception in `poll` or in a widget's callback, Ctrl-C included, closes it and is raised here.
        """

        def tick() -> None:
            poll()
            self._root.after(milliseconds, tick)

        self._root.deiconify()
        self._root.after(milliseconds, tick)
        try:
            self._root.mainloop()
        finally:
            for waiting in self._root.tk.splitlist(self._root.tk.call("after", "info")):
                self._root.tk.call("after", "cancel", waiting)
            self._root.destroy()
        if self._failure:
            raise self._failure

    def close(self) -> None:
        """Make `run` return."""
        # `run` cannot return while the Save dialog is open.
        self._root.withdraw()
        self._root.quit()

    def refresh(self) -> None:
        """Put the figure's changes on the screen."""
        if self.figure.stale or self._background is None:
            self._canvas.draw()
        else:
            self._canvas.restore_region(self._background)
            self._draw_animated()
            self._canvas.blit()
        # The value under a pointer that stands still has changed too.
        if self._pointer is not None:
            self.toolbar.mouse_move(self._pointer)
        self._root.update_idletasks()

    def _draw_animated(self) -> None:
        for axes in self.figure.axes:
            for artist in sorted(axes.get_children(), key=lambda artist: artist.get_zorder()):
                if artist.get_animated() and axes.get_visible():
                    axes.draw_artist(artist)

    def _on_draw(self, event: Any) -> None:
        if event.canvas.is_saving():
            # A saved figure has another size, and holds the animated artists.
            self._background = None
            return
        self._background = self._canvas.copy_from_bbox(self.figure.bbox)
        self._draw_animated()

    def _on_pointer(self, event: Any) -> None:
        self._pointer = event

    def _on_failure(self, kind: object, error: BaseException, traceback: object) -> None:
        self._failure = error
        self.close()
