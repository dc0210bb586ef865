import shutil
import subprocess
import time

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image, ImageGrab

from huffghost.acquisition.live.figure_window import FigureWindow
from huffghost.acquisition.live.panels import ImagePanel, TracePanel

from support.xvfb import xvfb  # noqa: F401

VALUES = np.arange(48.0).reshape(6, 8)


def test_a_binned_region_is_read_out_in_the_cells_of_the_field():
    panel = ImagePanel(Figure().add_subplot(), "$x^", cell_size=0.5e-3)
    panel.show(np.where(VALUES == 1, np.nan, VALUES), corner=(10, 20), binning=2)
    assert panel.axes.get_xlim() == (9.75, 17.75) and panel.axes.get_ylim() == (10.75, 4.75)
    assert panel.axes.format_coord(11.5, 6) == "x = 11.5 mm, y = 6 mm (row 12, column 23)\nvalue 9"
    assert panel.axes.format_coord(11, 5).endswith("no value")
    assert "value" not in panel.axes.format_coord(9, 5)


def test_a_long_trace_keeps_its_spike():
    values = np.zeros(100_003)
    values[[54_321, -1]] = 7, -3
    panel = TracePanel(Figure().add_subplot(), "", len(values))
    panel.show(values)
    drawn = panel.axes.lines[0].get_ydata()
    low, high = panel.axes.get_ylim()
    assert len(drawn) < 25_000 and low <= drawn.min() == -3 and high >= drawn.max() == 7


@pytest.mark.skipif(not shutil.which("xdotool"), reason="needs xdotool")
def test_a_zoom_and_the_pointer_follow_new_images_and_the_picture_is_saved(xvfb, monkeypatch, tmp_path):  # noqa: F811
    dialogs = pytest.importorskip("tkinter.filedialog")
    monkeypatch.setenv("DISPLAY", xvfb)
    monkeypatch.setattr(dialogs, "asksaveasfilename", lambda **options: str(tmp_path / "saved.png"))
    figure = Figure(figsize=(5, 3))
    panel = ImagePanel(figure.add_subplot(), "Image")
    window = FigureWindow(figure, "test")
    end = time.monotonic() + 60

    def pixel(x, y):
        across, up = panel.axes.transData.transform((x, y))
        return round(across), round(figure.bbox.height - up)

    def xdotool(*words):
        subprocess.run(["xdotool", *map(str, words)], check=True)

    def until(condition):
        while not condition():
            assert time.monotonic() < end
            yield

    def user():
        panel.show(VALUES, limits=(0, 255))
        window.refresh()
        xdotool("mousemove", *pixel(1.5, 0.5), "key", "o", "mousedown", 1)
        xdotool("mousemove", *pixel(5.5, 3.5), "mouseup", 1)
        yield from until(lambda: panel.axes.get_xlim()[0] > 0)
        window.refresh()
        xdotool("mousemove", *pixel(3, 2))
        yield from until(lambda: window.toolbar.message.get() == "row 2, column 3\nvalue 19")

        panel.show(VALUES + 100, limits=(0, 255))
        assert not figure.stale
        window.refresh()
        assert panel.axes.get_xlim() == pytest.approx((1.5, 5.5), abs=0.05)
        assert window.toolbar.message.get().endswith("value 119")
        yield from until(lambda: ImageGrab.grab(xdisplay=xvfb).getpixel(pixel(3, 2)) == (119, 119, 119))

        xdotool("key", "s")
        yield from until((tmp_path / "saved.png").exists)
        with Image.open(tmp_path / "saved.png") as saved:
            assert saved.getpixel(pixel(3, 2))[:3] == (119, 119, 119)
        raise KeyboardInterrupt

    steps = user()
    with pytest.raises(KeyboardInterrupt):
        window.run(lambda: next(steps))
