"""Readings in, images out. Arrays only: no files and no devices."""

from .demodulation import demodulate
from .methods.border import border_pedestal
from .methods.table import METHODS as METHODS
from .own_solver import linear_problem
from .reconstruction import Reconstruction, reconstruct
from .tomography import back_project
from .watermark import embed_watermark, locate_watermark

__all__ = [
    "Reconstruction",
    "back_project",
    "border_pedestal",
    "demodulate",
    "embed_watermark",
    "linear_problem",
    "locate_watermark",
    "reconstruct",
]
