"""How fast patterns become DMD data: DLPC900 images and ALP pictures. Exits 1 if an image takes 0.25 s."""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from huffghost.devices.core.layout import Layout
from huffghost.devices.dmd.alp4.codec import pack
from huffghost.devices.dmd.alp4.settings import Alp4Settings
from huffghost.devices.dmd.base import DmdSettings
from huffghost.devices.dmd.dlpc900.settings import Dlpc900Settings
from huffghost.masks import Patterns, Scan

LIMIT = 0.25
USB_RATE = 63e3


def best(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def block(settings: DmdSettings, field: tuple[int, int], count: int) -> tuple[Patterns, Layout]:
    """Consecutive exposures from where the mask lies wholly within the field."""
    scan = Scan(field, "fibonacci:11", levels=settings.levels)
    _, rows, cols, exposures = scan.shape
    start = (rows // 2 * cols + cols // 2) * exposures
    return scan.patterns(start + np.arange(count)), settings.layout(field)


def merge_frames(patterns: Patterns, layout: Layout) -> np.ndarray:
    """The baseline: whole frames merged into 24-bit pixels, with no run-length coding yet."""
    words = np.zeros(layout.resolution, np.uint32)
    for plane, frame in enumerate(layout.frames(patterns)):
        words |= frame.astype(np.uint32) << plane
    return words


def pack_frames(patterns: Patterns, layout: Layout) -> list[np.ndarray]:
    return [np.packbits(layout.frames(patterns[k : k + 8]), axis=2) for k in range(0, len(patterns), 8)]


def main() -> int:
    print("DLPC900: 24 planes of fibonacci:11 (or of random cells), the field filling 1080x1920 mirrors")
    slowest = 0.0
    for name, cell in (("planes", 12), ("planes", 1), ("share", 12), ("random", 4)):
        grey = "share" if name == "share" else "planes"
        settings = Dlpc900Settings.parse({"grey": grey, "cell": cell}, "benchmark")
        patterns, layout = block(settings, (1080 // cell, 1920 // cell), 24)
        if name == "random":
            patterns = Patterns.from_frames(
                np.random.default_rng(0).integers(2, size=(24, *layout.field), dtype=np.uint8), 1
            )
        seconds, plain = (
            best(partial(settings.images, patterns)),
            best(partial(merge_frames, patterns, layout)),
        )
        size, slowest = len(settings.images(patterns)[0][0]), max(slowest, seconds)
        print(
            f"  {name:6} cell {cell:2}: {seconds:.4f} s, {seconds / plain:.3f} of a per-pixel numpy pass, "
            f"{seconds * USB_RATE / size:.3f} of the least USB time of its {size / 1e3:.1f} kB"
        )
    print("ALP: a full block of fibonacci:11, the field filling the DMD")
    for size, grey, cell in (
        ((768, 1024), "planes", 8),
        ((768, 1024), "share", 12),
        ((1080, 1920), "planes", 12),
    ):
        alp = Alp4Settings.parse({"grey": grey, "cell": cell, "resolution": size}, "benchmark")
        count = alp.max_block(Scan((1, 1), "fibonacci:3"))
        patterns, layout = block(alp, (size[0] // cell, size[1] // cell), count)
        rate = count / best(partial(pack, patterns, layout))
        plain = 64 / best(partial(pack_frames, patterns[:64], layout))
        print(
            f"  {size} {grey:6} cell {cell:2}: {rate:,.0f} pictures/s, {rate / plain:.1f} times whole frames"
        )
    return int(slowest >= LIMIT)


if __name__ == "__main__":
    sys.exit(main())
