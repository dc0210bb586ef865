"""The preview's window under Xvfb, worked with the mouse as a user would."""

import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from huffghost.acquisition import preview
from huffghost.acquisition.focusing import window
from huffghost.devices import Bench

from support.xvfb import xvfb  # noqa: F401

pytestmark = pytest.mark.skipif(not shutil.which("xdotool"), reason="needs xdotool")
OBJECT = np.random.default_rng(2).random((8, 12))


def wait_until(condition):
    end = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)


def test_a_drag_zooms_the_scan_of_an_emulated_dmd(experiment, xvfb, monkeypatch, tmp_path):  # noqa: F811
    pytest.importorskip("tkinter")
    monkeypatch.setenv("DISPLAY", xvfb)
    made = {}
    for cls in (window.PreviewWindow, Bench):

        def init(self, *arguments, original=cls.__init__, **keywords):
            original(self, *arguments, **keywords)
            made[type(self)] = self

        monkeypatch.setattr(cls, "__init__", init)

    def xdotool(*words):
        subprocess.run(["xdotool", *map(str, words)], check=True)

    def panel():
        return made[window.PreviewWindow]._image

    def pixel(axes, point):
        """With no window manager, the figure's top left corner is the screen's."""
        x, y = axes.transData.transform(point)
        return round(x), round(axes.figure.bbox.height - y)

    def shows(image):
        if window.PreviewWindow not in made:
            return False
        values = panel()._values
        return values.shape == image.shape and np.allclose(values, image) and not panel().axes.figure.stale

    def drag():
        # From the top left of the cell in row 1 and column 7 to the bottom right of row 5, column 9.
        start = pixel(panel().axes, (6.6, 0.4))
        end = pixel(panel().axes, (9.4, 5.6))
        xdotool("mousemove", *start, "mousedown", 1, "mousemove", *end, "mouseup", 1)
        wait_until(lambda: shows(OBJECT[1:6, 7:10]))

    def user():
        try:
            wait_until(lambda: shows(OBJECT))
            drag()
            back = made[window.PreviewWindow]._widgets[0].ax
            xdotool("mousemove", *pixel(back, (0.5, 0.5)), "click", 1)
            wait_until(lambda: shows(OBJECT))
            drag()
        finally:
            del made[window.PreviewWindow]
            xdotool("mousemove", 100, 100, "key", "q")

    path = experiment(OBJECT, modulator={"driver": "alp4", "cell": 4, "flip_x": True})
    lines = []
    with ThreadPoolExecutor(1) as thread:
        working = thread.submit(user)
        preview(path, window=True, emulate=True, out=tmp_path / "last.npy", say=lines.append)
    working.result()
    np.testing.assert_allclose(np.load(tmp_path / "last.npy"), OBJECT[1:6, 7:10], atol=1e-9)
    # The field starts at mirror (368, 488). Flipped, columns 7 to 9 are its cells 2 to 4.
    assert lines[2].endswith("field = [5, 3]\n[modulator]\norigin = [372, 496]\ncell = 4")
    assert made[Bench]._now.sum() == 0
