"""The preview as a user starts it, and what it says."""

import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...masks import InputError
from ...masks.arguments import checked_whole
from ...masks.errors import log
from ..experiments.experiment import Experiment, as_experiment
from ..images.export import check_output, save_image
from ..session.rig import assemble
from .commentary import Commentary
from .frames import Frame
from .region import Bounds, Region
from .scanner import Scanner

MAX_FRAMES = 10**9
"""A choice that refuses a slip of the keyboard."""


def _window(scanner: Scanner, commentary: Commentary, is_needed: bool) -> Any:
    """The window. If it cannot open, that is an error if it `is_needed`, and otherwise the result is None."""
    from .window import PreviewWindow

    try:
        return PreviewWindow(scanner, "Preview", commentary.region)
    except InputError as error:
        if is_needed:
            raise InputError(
                f"the preview's window cannot open: {error}\nTo do without it, give --no-window, or --frames "
                "and --out."
            ) from None
        log.warning("The preview goes on without a window: %s", error)
        return None


def _scan(
    scanner: Scanner,
    commentary: Commentary,
    frames: int | None,
    window: bool | None,
    on_frame: Callable[[Frame], object] | None,
) -> None:
    screen = None
    if window is not False:
        screen = _window(scanner, commentary, is_needed=bool(window))

    def deliver(frame: Frame) -> None:
        commentary.frame(frame, with_figures=screen is None)
        if on_frame:
            on_frame(frame)

    commentary.opening()
    scanner.rig.open()
    if screen is None:
        scanner.run(frames, deliver)
        return
    try:
        screen.run(frames, deliver)
    finally:
        # Tk ends the process if another thread's garbage collection is what frees it.
        screen = None
        gc.collect()


def _finish(scanner: Scanner, commentary: Commentary, out: Path | None, say: Callable[[str], None]) -> None:
    """Warn of anything that is wrong with the last frame, and write it to `out`."""
    frame = scanner.last
    if frame:
        commentary.warn(frame)
    if out is None:
        return
    if frame is None:
        log.warning("No frame was finished, so %s is not written.", out)
        return
    own = scanner.rig.experiment.scan
    cell_size = own.cell_size and own.cell_size * frame.region.bin
    scan = own.changed(series=None, cell_size=cell_size)
    save_image(out, frame.image, scan, channel_axis=scanner.rig.bucket.channel_axis)
    rows, cols = frame.region.shape
    say(f"Saved {out}: the region {frame.region} in {rows}x{cols} bins, each the mean of its cells' values.")


def preview(
    experiment: Experiment | Path | str,
    *,
    region: Bounds | None = None,
    bin: int = 1,
    frames: int | None = None,
    out: Path | str | None = None,
    window: bool | None = False,
    dry_run: bool = False,
    emulate: bool = False,
    on_frame: Callable[[Frame], object] | None = None,
    say: Callable[[str], None] = lambda text: None,
) -> Frame | None:
    """Scan again and again for focusing, writing no scan file. Returns the last frame, if there is one.

    `region` is "R0:R1,C0:C1" or ((R0, R1), (C0, C1)), in the field's cells with the ends left out, and `bin`
    is the cells to a side of each value. It ends after `frames`, when its `window` is closed, or at Ctrl-C,
    and leaves the modulator dark. `window=None` opens one if there is a display. `out` is a .npy, .tif or
    .png file for the last image. `on_frame` is called with each frame, and `say` with the lines that the
    command prints.

    A frame has `image`, `sharpness`, `headroom`, `overloads`, `rate` and `warning`. Each value of its image
    is the mean, over one bin, of the image that `run_experiment` would give.

        image = preview("experiment.toml", region="8:40,0:32", bin=2, frames=1, dry_run=True).image
    """
    experiment = as_experiment(experiment)
    first = Region.of(experiment.scan.field, region, bin)
    if frames is not None:
        frames = checked_whole("frames", frames, 1, MAX_FRAMES)
    if out is not None:
        out = Path(out)
        check_output(out)
    with assemble(experiment, dry_run, emulate) as rig:
        if out and out.suffix.lower() == ".png" and rig.bucket.channel_count > 1:
            raise InputError(
                "a PNG holds one image, but the detector has several channels. Use .tif or .npy."
            )
        scanner = Scanner(rig, first)
        commentary = Commentary(scanner, say)
        try:
            _scan(scanner, commentary, frames, window, on_frame)
        except KeyboardInterrupt:
            _finish(scanner, commentary, out, say)
            raise
    _finish(scanner, commentary, out, say)
    return scanner.last
