"""The light of every exposure of a scan, for direct sums."""

from functools import lru_cache


@lru_cache(maxsize=2)
def light_of(scan):
    """With shape (exposure, rows, cols), from 0 to 1. It is kept, since tests sum one scan many times."""
    light = scan.patterns(range(len(scan))).frames() / scan.encoding.top
    light.flags.writeable = False
    return light
