"""What to tell a user whose set of masks does not act as one delta function."""

import numpy as np

from ..errors import InputError, log
from ..huffman.correlation import summed_autocorrelation
from ..huffman.measures import relative

LEAST_MERIT = 100
"""A choice: below it, side lobes put an error of over a tenth into the correlation of a white object."""
_MOST_CHANNELS = 4
"""The longest last axis that may be an image's colours, or a few masks as MATLAB stacks them."""


def _merit(masks: np.ndarray) -> float:
    squares = summed_autocorrelation(relative(masks)) ** 2
    peak = squares.max()
    return float(peak / max(squares.sum() - peak, np.finfo(float).eps))


def check_complementary(masks: np.ndarray, label: str) -> None:
    """Give a notice if the autocorrelations of a set are far from adding to a delta.

    Such a set is refused if its shape suggests that the last axis, not the first, is the one that counts.
    """
    if len(masks) == 1:
        return
    merit = _merit(masks)
    if masks.ndim == 3 and masks.shape[2] <= _MOST_CHANNELS < min(masks.shape[:2]):
        doubt = (
            f"{label} has shape {masks.shape}, as if its last axis counted masks or colours. "
            "Save one mask with two axes, or a set as (count, rows, cols)."
        )
        if merit < LEAST_MERIT:
            raise InputError(doubt)
        log.warning("%s It is taken as %d masks.", doubt, len(masks))
    if merit < LEAST_MERIT:
        log.warning(
            "The autocorrelations of the %d masks of %s are far from adding to a delta: the merit is %.3g. "
            "One correlation will not give a sharp image, as it does with a Golay pair such as golay:32.",
            len(masks),
            label,
            merit,
        )
