"""Scrolling on an emulated ALP, beside uploading each picture. Exits 1 if a target is missed.

Durations are read from the emulator's clock, which counts the bytes on the wire and the frames shown.
"""

import logging
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from parts.killing import killed
from scipy.ndimage import gaussian_filter

from huffghost.acquisition import StoredScan, estimate, load_experiment, resume, run_experiment
from huffghost.devices.dmd.alp4.codec import pack
from huffghost.devices.dmd.alp4.strips import cut
from huffghost.plans.fly import block_length

LEAST_SHARE = 0.6
ESTIMATE_WITHIN = 0.1
LEAST_LEAD = 2.0
"""The computer must prepare frames this many times as fast as the controller takes them."""
EQUAL = 1e-9
"""Images are equal if they differ by less than this, with the object between 0 and 1."""

SAMPLED_BLOCKS = 4
"""Emulating every picture of the large scan takes many minutes. A few of its blocks give the pace."""

EXPERIMENT = """
[scan]
field = [{side}, {side}]
mask = "golay:{mask}"
edges = "open"
exposure = 50e-6

[modulator]
driver = "alp4"
cell = 2
usb_rate = 40e6
scroll = {scroll}

[detector]
driver = "sim"

[bench]
object = "object.npy"
"""


def blocks_of(file: Path) -> tuple[int, int]:
    """The exposures in a block, and the number of blocks."""
    experiment = load_experiment(file)
    modulator = experiment.instruments["modulator"].settings
    length, _ = block_length(experiment.scan, modulator, [experiment.instruments["detector"].settings])
    return length, len(experiment.scan) // length


def preparing(file: Path) -> float:
    """Processor seconds to turn one exposure into the bytes for the controller, over a block. Best of 3."""
    experiment = load_experiment(file)
    scan = experiment.scan
    settings = experiment.instruments["modulator"].settings
    layout = settings.layout(scan.field)
    length, _ = blocks_of(file)
    times = []
    for _ in range(3):
        began = time.process_time()
        patterns = scan.patterns(np.arange(length))
        if settings.scroll:
            for strip in cut(patterns, layout, scan.shape[1]):
                strip.pictures()
        else:
            pack(patterns, layout)
        times.append(time.process_time() - began)
    return min(times) / length


def clocked(stored: StoredScan) -> float:
    """The emulator's seconds for the whole scan, at the pace from the end of the first block on."""
    length, _ = blocks_of(stored.path.with_suffix(".toml"))
    ends = stored.times[stored.done()][length - 1 :]
    return (ends[-1] - ends[0]) / (len(ends) - 1) * len(stored.scan)


def compare(folder: Path, side: int, mask: int, whole: bool) -> bool:
    """Print both routes' figures, and say whether they meet the targets."""
    smooth = gaussian_filter(np.random.default_rng(0).random((side, side)), 2)
    sample = (smooth - smooth.min()) / np.ptp(smooth)
    np.save(folder / "object.npy", sample)
    print(f"golay:{mask} on {side}x{side} cells")
    print(f"  {'route':10}{'emulator':>12}{'exposure':>10}{'estimate':>12}{'computer leads by':>19}")
    scans = {}
    met = []
    for route, scroll in (("pictures", "false"), ("scroll", "true")):
        file = folder / f"{route}.toml"
        out = file.with_suffix(".h5")
        file.write_text(EXPERIMENT.format(scroll=scroll, side=side, mask=mask))
        if whole or route == "scroll":
            stored = run_experiment(file, out, emulate=True)
        else:
            stored = killed(file, out, SAMPLED_BLOCKS)
        scans[route] = stored
        seconds = clocked(stored)
        share = len(stored.scan) * stored.scan.exposure / seconds
        estimated = estimate(file)["duration"]
        lead = seconds / len(stored.scan) / preparing(file)
        print(f"  {route:10}{seconds:10.2f} s{share:10.1%}{estimated:10.2f} s{lead:13.0f} times", flush=True)
        met.append(abs(estimated / seconds - 1) < ESTIMATE_WITHIN)
        if route == "scroll":
            met += [share >= LEAST_SHARE, lead >= LEAST_LEAD]

    file = folder / "scroll.toml"
    _, blocks = blocks_of(file)
    half = killed(file, folder / "resumed.h5", blocks // 2)
    print(f"  killed after {half.done().sum():,} of {len(half.scan):,} exposures")
    scans["resumed"] = resume(half.path)
    wanted = scans["pictures"].readings[0]
    for route in ("scroll", "resumed"):
        stored = scans[route]
        apart = {
            "readings against pictures": (stored.readings[0] / wanted - 1)[np.isfinite(wanted)],
            "image against the object": stored.image - sample,
        }
        if whole:
            apart["image against pictures"] = stored.image - scans["pictures"].image
        for name, difference in apart.items():
            largest = np.nanmax(np.abs(difference))
            print(f"  {route:10}{name}: {largest:.1e} over {np.isfinite(difference).sum():,} values")
            met.append(largest < EQUAL and stored.complete)
    return all(met)


def main() -> int:
    logging.disable(logging.WARNING)
    met = []
    for side, mask, whole in ((382, 64, False), (112, 16, True)):
        with tempfile.TemporaryDirectory() as folder:
            met.append(compare(Path(folder), side, mask, whole))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
