"""Hiding a Huffman array in an image, and finding it again."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d

from ..masks.errors import InputError
from .linear.arrays import real_array

SMOOTHING_DIVISOR = 4
NARROWEST_SMOOTHING = 3
"""The power spectrum is averaged over the image's size / 4 frequencies, and at least 3, since it scatters."""
LEAST_POWER = 1e-9
"""This share of the mean power is added at each frequency, so that an empty one does not magnify rounding."""
BLANK_POWER = 1e-300
"""Added as well, so that a blank image causes no division by zero."""


def _checked(image: ArrayLike, mask: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    image = real_array(image, "image")
    mask = real_array(mask, "mask")
    if image.ndim != mask.ndim or not mask.ndim or np.greater(mask.shape, image.shape).any():
        raise InputError(f"a mask of shape {mask.shape} does not fit in an image of shape {image.shape}.")
    if not (np.isfinite(image).all() and np.isfinite(mask).all() and mask.any()):
        raise InputError("the image and the mask must be finite, and the mask must not be all zeros.")
    return image, mask


def embed_watermark(
    image: ArrayLike, mask: ArrayLike, corner: Sequence[int], strength: float = 1.0
) -> np.ndarray:
    """A float copy of `image` with `strength * mask` added, the mask's first cell at index `corner`.

    Nothing is clipped, so the result can leave the range of the image's type.

    >>> embed_watermark([5, 5, 5, 5], [1, 1, -1], [1]).tolist()
    [5.0, 6.0, 6.0, 4.0]
    """
    image, mask = _checked(image, mask)
    last = np.subtract(image.shape, mask.shape)
    if len(corner) != image.ndim or not all(0 <= c <= end for c, end in zip(corner, last, strict=True)):
        raise InputError(
            f"corner must lie between the origin and {tuple(last.tolist())}, not at {tuple(corner)}."
        )
    covered = tuple(slice(start, start + size) for start, size in zip(corner, mask.shape, strict=True))
    marked = image.copy()
    marked[covered] += strength * mask
    return marked


def _match(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The whitened matched filter: the inverse transform of I conj(M) / P, on a grid of twice the image.

    I and M are the spectra of the image and the mask, and P is |I|^2 averaged over nearby frequencies.
    """
    # Mirroring keeps the image's borders from looking like sharp edges.
    mirrored = np.pad(image - image.mean(), [(0, size) for size in image.shape], "symmetric")
    spectrum = np.fft.fftn(mirrored)
    power = np.abs(spectrum) ** 2
    for axis, size in enumerate(image.shape):
        width = max(NARROWEST_SMOOTHING, size // SMOOTHING_DIVISOR)
        power = uniform_filter1d(power, width, axis, mode="wrap")
    power = power + LEAST_POWER * power.mean() + BLANK_POWER
    template = np.fft.fftn(mask, mirrored.shape, range(mask.ndim)).conj()
    return np.fft.ifftn(spectrum * template / power).real


def locate_watermark(image: ArrayLike, mask: ArrayLike) -> tuple[tuple[int, ...], float]:
    """The corner at which `mask` best matches `image`, and how many standard deviations the match stands out.

    An unmarked image scores up to about 5 by chance, and more if it has a few sharp details on a smooth
    ground. The correlation is weighted against the image's own spectrum, since most of a photograph
    lies in frequencies that would drown the mark.

    >>> from huffghost.masks import make_mask
    >>> mask, noise = make_mask("fibonacci:11"), np.random.default_rng(0).integers(0, 32, (40, 40))
    >>> locate_watermark(embed_watermark(noise, mask, (4, 17)), mask)[0]
    (4, 17)
    """
    image, mask = _checked(image, mask)
    match = _match(image, mask)
    last = np.subtract(image.shape, mask.shape)
    inside = match[tuple(slice(end + 1) for end in last)]
    corner = np.unravel_index(inside.argmax(), inside.shape)
    spread = match.std() or 1.0  # A blank image scores 0.
    return tuple(map(int, corner)), float(inside.max() / spread)
