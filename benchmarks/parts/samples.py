"""An object to scan, and the size of an image's errors."""

import numpy as np
from matplotlib.cbook import get_sample_data
from PIL import Image


def portrait() -> Image.Image:
    """The photograph that comes with matplotlib, in 8-bit grey."""
    with Image.open(str(get_sample_data("grace_hopper.jpg", asfileobj=False))) as image:
        return image.convert("L")


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
