"""Take the manual's screenshot of the live window, part way through a simulated scan. It needs a display.

Usage: xvfb-run -s "-screen 0 1280x800x24" python docs/figures/screenshot.py
"""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ImageGrab

from huffghost.acquisition import open_scan, run_experiment
from huffghost.acquisition.live.figure_window import FigureWindow
from huffghost.acquisition.live.picture import Picture
from huffghost.acquisition.live.snapshots import follow

EXPERIMENT = """
[scan]
field = [48, 64]
mask = "fibonacci:11"
mode = "step"
cell_size = 60e-6
[modulator]
driver = "sim"
[detector]
driver = "sim"
[bench]
read_noise = 0.01
"""
LAST_EXPOSURE = 5250
POINTER = 760, 200


def stop_part_way(name: str, document: Any) -> None:
    if name == "event" and np.max(document["data"]["modulator_index"]) >= LAST_EXPOSURE:
        raise RuntimeError("far enough")


def photograph(path: Path, out: Path) -> None:
    picture = Picture(open_scan(path))
    picture.show(next(follow(path)))
    window = FigureWindow(picture.figure, path.name)

    def grab() -> None:
        canvas = window.toolbar.canvas.get_tk_widget()
        canvas.event_generate("<Motion>", x=POINTER[0], y=POINTER[1])
        window.refresh()
        canvas.update()
        left = canvas.winfo_rootx()
        top = canvas.winfo_rooty()
        box = (left, top, left + canvas.winfo_width(), top + canvas.winfo_toplevel().winfo_height())
        ImageGrab.grab(box).save(out, optimize=True)
        window.close()

    window.run(grab, milliseconds=1000)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        experiment = Path(folder, "experiment.toml")
        experiment.write_text(EXPERIMENT)
        with suppress(RuntimeError):
            run_experiment(experiment, Path(folder, "scan.h5"), callbacks=[stop_part_way])
        photograph(Path(folder, "scan.h5"), Path(__file__).parents[1] / "window.png")
