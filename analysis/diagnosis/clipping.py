"""Readings that pile up at the end of a detector's range, although nothing flagged them."""

import numpy as np

FEWEST_TIES = 4
"""Fewer equal readings at the top could be chance."""
FEWEST_LEVELS = 64
"""Readings with fewer different values tie everywhere, so ties at the top say nothing."""
PILE_UP = 4
"""The top must hold this multiple of the readings on any level just below it. This is a choice."""
LADDER = 9
"""The number of levels, from the top down, that are examined. This is a choice."""
SPAN = 1e9
"""Depths below the top are whole numbers with the readings' range as this, so rounding breaks no tie."""
CREEPING = SPAN / 100
"""Levels at the top that are closer than if all were spread over this depth are creeping up to it."""
DISTINCT = 0.8
"""If this share of the other readings have a value of their own, ties do not come by chance."""
CONVERTER_DEPTH = SPAN / 10
"""A converter's steps are fine, so its ladder lies within this depth. An object's few grey levels do not."""
CONVERTER_GAPS = 3
"""Readings on a converter's ladder are fewer than this many steps apart, on average. This is a choice."""
CONVERTER_TOLERANCE = 0.05
"""The share of a step by which a level may miss a whole step, as it does when saved with few digits."""


def _is_converter_ladder(depths: np.ndarray) -> bool:
    """Whether the levels just below the top lie on the small, equal steps of a digitiser."""
    if depths[LADDER] >= CONVERTER_DEPTH:
        return False
    steps = depths[1:LADDER] / np.diff(depths).min()
    if steps[-1] >= CONVERTER_GAPS * LADDER:
        return False
    return np.allclose(steps, np.rint(steps), rtol=0, atol=CONVERTER_TOLERANCE)


def clipping_level(values: np.ndarray) -> float | None:
    """The highest reading of one channel, if readings pile up there as they do at the end of a range."""
    if not np.isfinite(values).all():
        values = values[np.isfinite(values)]
    if len(values) == 0:
        return None
    sign = 1.0
    if values.sum() < 0:
        sign = -1.0
        values = -values
    top = values.max()
    if np.count_nonzero(values == top) < FEWEST_TIES or np.ptp(values) == 0:
        return None
    below_top = (top - values) / np.ptp(values)
    depths, counts = np.unique(np.rint(below_top * SPAN), return_counts=True)
    if len(depths) < FEWEST_LEVELS or counts[0] < PILE_UP * counts[1:LADDER].max():
        return None
    # Blur makes readings creep up to a plateau, where clipping cuts through them.
    if depths[LADDER] < CREEPING * LADDER / len(depths):
        return None
    # A flat object also gives ties, but with neither distinct values nor a converter's steps below them.
    distinct = np.count_nonzero(counts == 1) > DISTINCT * counts[1:].sum()
    if distinct or _is_converter_ladder(depths):
        return float(sign * top)
    return None
