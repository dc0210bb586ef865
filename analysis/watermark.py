"""Hiding a Huffman array in an image, and finding it again."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d

from ..masks.errors import InputError
from .linear.arrays import real_array


def _checked(image: ArrayLike, mask: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    image, mask = real_array(image, "image"), real_array(mask, "mask")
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
    marked = image.copy()
    marked[tuple(slice(c, c + size) for c, size in zip(corner, mask.shape, strict=True))] += strength * mask
    return marked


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
    # Mirroring keeps the image's borders from looking like sharp edges.
    mirrored = np.pad(image - image.mean(), [(0, size) for size in image.shape], "symmetric")
    spectrum = np.fft.fftn(mirrored)
    power = np.abs(spectrum) ** 2
    for axis, size in enumerate(image.shape):
        power = uniform_filter1d(power, max(3, size // 4), axis, mode="wrap")
    template = np.fft.fftn(mask, mirrored.shape, range(mask.ndim)).conj()
    match = np.fft.ifftn(spectrum * template / (power + 1e-9 * power.mean() + 1e-300)).real
    inside = match[tuple(slice(size - n + 1) for size, n in zip(image.shape, mask.shape, strict=True))]
    corner = np.unravel_index(inside.argmax(), inside.shape)
    return tuple(map(int, corner)), float(inside.max() / (match.std() or 1))
