"""The preview's window: the image, the figures to watch while turning a knob, and a rectangle to zoom to."""

import math
import textwrap
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from matplotlib.backend_bases import MouseButton
from matplotlib.figure import Figure
from matplotlib.widgets import Button, RectangleSelector

from ...masks import InputError
from ..live.figure_window import FigureWindow
from ..live.panels import FAINT, ImagePanel, Panel, steady_limits
from .frames import Frame
from .region import Region
from .scanner import Scanner

# These are choices.
HISTORY = 100
"""The frames in the plot of sharpness."""
PLOT_MARGIN = 0.02
"""The share that its scale adds either way, so that a steady figure looks steady."""
DRAWING_SHARE = 0.25
"""The most of the time that goes on drawing, during which the scan gets less of the processor."""
LEAST_DRAG = 5
"""Pixels. A smaller rectangle is taken for a click."""
SLOW_FRAME = 2.0
"""Seconds after which a frame's progress is shown."""
VIRTUAL_FRAME = 0.1
"""The real seconds that a frame takes at least on a virtual clock, which would otherwise fill a core."""
_ALARM = "#c00000"
_WARNING_WIDTH = 125


class PreviewWindow:
    """Shows a scanner's frames. `on_region` is called when the user has chosen another region.

    It raises InputError if there is no display.
    """

    def __init__(self, scanner: Scanner, title: str, on_region: Callable[[], None]) -> None:
        self._scanner = scanner
        self._on_region = on_region
        self._first_bin = scanner.current.region.bin
        self._earlier: list[Region] = []
        self._arrived: deque[Frame] = deque(maxlen=HISTORY)
        """The scanning thread leaves its frames here, since only the window's own thread may draw."""
        self._history: deque[float] = deque(maxlen=HISTORY)
        self._ending = threading.Event()
        self._rest_until = 0.0
        self._drawn_at = 0.0

        figure = Figure(figsize=(9, 5.6))
        self._window = FigureWindow(figure, title)
        rig = scanner.rig
        self._image = ImagePanel(
            figure.add_axes((0.08, 0.19, 0.46, 0.7)),
            "Drag a rectangle to zoom the scan",
            rig.experiment.scan.cell_size,
            quantity=rig.bucket.settings.unit,
        )
        self._add_plot(figure.add_axes((0.71, 0.53, 0.27, 0.36)))
        self._add_texts(figure.add_axes((0, 0, 1, 1), zorder=-1))
        self._widgets = [
            self._button(figure.add_axes((0.71, 0.19, 0.12, 0.06)), "Back", self._back),
            self._button(figure.add_axes((0.85, 0.19, 0.13, 0.06)), "Whole field", self._whole),
            self._selector(),
        ]
        """Matplotlib's widgets work only while something holds them."""
        self._blank()

    def _add_plot(self, axes: Any) -> None:
        self._plot = Panel(axes, "Sharpness")
        (self._line,) = axes.plot([], [], marker=".", markersize=3, animated=True)
        axes.set(xlim=(1 - HISTORY, 2), ylim=(0, 1))
        axes.set_xlabel("frames ago", fontsize=9)
        axes.set_xticks([-75, -50, -25, 0], ["75", "50", "25", "0"])
        axes.set_navigate(False)

    def _add_texts(self, axes: Any) -> None:
        axes.set_axis_off()
        axes.set_navigate(False)
        style = {"parse_math": False, "animated": True}
        self._figures = {}
        for name, height in {"sharpness": 0.39, "headroom": 0.34, "rate": 0.29}.items():
            axes.text(0.66, height, name.capitalize(), fontsize=10, color=FAINT)
            self._figures[name] = axes.text(0.76, height, "", fontsize=11, **style)
        self._warning = axes.text(0.02, 0.095, "", fontsize=9, color=_ALARM, va="top", **style)

    def _button(self, axes: Any, label: str, action: Callable[[], None]) -> Button:
        button = Button(axes, label, useblit=False)
        button.on_clicked(lambda event: action())
        return button

    def _selector(self) -> RectangleSelector:
        selector = RectangleSelector(
            self._image.axes,
            self._dragged,
            button=[MouseButton.LEFT],
            minspanx=LEAST_DRAG,
            minspany=LEAST_DRAG,
            spancoords="pixels",
            props={"edgecolor": "orange", "linewidth": 1.5, "fill": False},
        )
        # The image is animated, and would be drawn over anything that is not.
        for artist in selector.artists:
            artist.set_animated(True)
        return selector

    def _dragged(self, press: Any, release: Any) -> None:
        corners = [self._image.cell_at(event.xdata, event.ydata) for event in (press, release)]
        rows, cols = zip(*corners, strict=True)
        self._go_on_to(self._scanner.current.region.zoomed(rows, cols))

    def _whole(self) -> None:
        field = self._scanner.current.region.field
        self._go_on_to(Region.of(field, None, math.gcd(self._first_bin, *field)))

    def _back(self) -> None:
        if self._earlier:
            self._look_at(self._earlier.pop())
        else:
            self._whole()

    def _go_on_to(self, region: Region) -> None:
        present = self._scanner.current.region
        if region != present and self._look_at(region):
            self._earlier.append(present)

    def _look_at(self, region: Region) -> bool:
        """Returns whether the instruments can."""
        try:
            self._scanner.look_at(region)
        except InputError as error:
            self._warn(f"The region stays as it is: {error}")
            self._window.refresh()
            return False
        self._on_region()
        self._blank()
        self._window.refresh()
        return True

    def _warn(self, text: str) -> None:
        self._warning.set_text(textwrap.fill(text, _WARNING_WIDTH, max_lines=3))

    def _place(self, image: np.ndarray, message: str = "") -> None:
        region = self._scanner.current.region
        self._image.show(
            image, corner=(region.rows.start, region.cols.start), binning=region.bin, message=message
        )

    def _blank(self) -> None:
        """Show nothing of the region before, whose sharpness does not compare with this one's."""
        self._place(np.full(self._scanner.current.region.shape, np.nan), "Waiting for the first frame")
        self._image.note(self._caption())
        self._history.clear()
        self._line.set_data([], [])
        self._plot.note("")
        self._warn("")
        for text in self._figures.values():
            text.set_text("")
        self._drawn_at = time.monotonic()

    def _caption(self) -> str:
        region = self._scanner.current.region
        return f"region {region}, bin {region.bin}"

    def _show(self, frames: list[Frame]) -> None:
        """The last of these frames, and the sharpness of all."""
        frame = frames[-1]
        self._place(frame.summed)
        if frame.overloads:
            self._image.note("THE DETECTOR IS OVERLOADED", _ALARM)
        else:
            self._image.note(self._caption())
        for name, words in frame.figures().items():
            self._figures[name].set_text(words)
        self._figures["headroom"].set_color(_ALARM if frame.is_near_overload else "black")
        self._warn(frame.warning or "")

        self._history.extend(np.nan if each.sharpness is None else each.sharpness for each in frames)
        history = np.array(self._history)
        self._line.set_data(np.arange(1 - len(history), 1), history)
        if np.isfinite(history).any():
            best = np.nanmax(history)
            self._plot.note(f"best here {best:#.4g}")
            span = np.array([np.nanmin(history) * (1 - PLOT_MARGIN), best * (1 + PLOT_MARGIN)])
            limits = steady_limits(span, self._plot.axes.get_ylim())
            if limits != self._plot.axes.get_ylim():
                self._plot.axes.set_ylim(limits)

    def _draw(self) -> None:
        began = time.monotonic()
        if began < self._rest_until:
            return
        arrived = [self._arrived.popleft() for _ in range(len(self._arrived))]
        if frames := [frame for frame in arrived if frame.region == self._scanner.current.region]:
            self._show(frames)
            self._drawn_at = began
        elif began - self._drawn_at > SLOW_FRAME:
            self._image.note(f"{self._caption()}: {self._scanner.progress:.0%} of the next frame")
        else:
            return
        self._window.refresh()
        self._rest_until = began + (time.monotonic() - began) / DRAWING_SHARE

    def run(self, frames: int | None, deliver: Callable[[Frame], None]) -> None:
        """As `Scanner.run`, until the window is closed. The scan has ended when this returns or raises."""
        bench = self._scanner.rig.bench

        def received(frame: Frame) -> None:
            deliver(frame)
            self._arrived.append(frame)
            if bench and not bench.settings.real_time:
                self._ending.wait(VIRTUAL_FRAME)

        with ThreadPoolExecutor(1, thread_name_prefix="preview") as thread:
            try:
                scanning = thread.submit(self._scanner.run, frames, received)
                self._window.run(lambda: self._window.close() if scanning.done() else self._draw())
            finally:
                self._scanner.stop()
                self._ending.set()
        scanning.result()
