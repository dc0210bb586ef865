"""A meter on an emulated bench, for the tests of the serial and VISA drivers."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

from huffghost.devices import Bench
from huffghost.devices.core.registry import emulator
from huffghost.masks import Block, Patterns, Scan


def scan_of(exposure):
    return Scan((2, 2), "fibonacci:3", exposure=exposure)


@contextmanager
def emulated(driver, flaws=None, **keys):
    """The driver, open. `light` holds a level in percent, and `fly` plays levels for a block of `count`."""
    bench = Bench(np.ones((2, 2)), **(flaws or {}))
    settings = driver.Settings.parse({"timeout": 0.2, **keys}, "test")
    with (
        emulator(driver)(dict(settings), bench.bucket) as connection,
        driver(settings=settings, clock=bench.clock, **connection) as bucket,
    ):

        def arm(count, exposure=0.01):
            bench.exposure = exposure
            bucket.prepare(Block(scan_of(exposure), np.zeros(count, int), count)).wait(5)
            bucket.kickoff().wait(5)

        def fly(levels, count=None, exposure=0.01):
            arm(count or len(levels), exposure)
            frames = np.multiply.outer(levels, np.ones((2, 2), int))
            bench.play(Patterns.from_frames(frames, 100), 0, exposure)
            bucket.complete().wait(5)
            return bucket.read()["bucket"]["value"]

        yield SimpleNamespace(
            bench=bench,
            bucket=bucket,
            far=connection["backend"],
            light=lambda level: bench.show(Patterns.uniform((2, 2), level, 100)),
            arm=arm,
            fly=fly,
        )
