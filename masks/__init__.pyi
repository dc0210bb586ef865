from .errors import InputError, InstrumentError, TriggerError
from .huffman.alphabets import find_alphabets, from_alphabet
from .huffman.canonical import fibonacci, h5, irrational, outer, pell
from .huffman.correlation import autocorrelation
from .huffman.golay import golay
from .huffman.measures import Measures, cross_measures, measure, noise_gain
from .huffman.projections import project, twin
from .huffman.short import barker, quasi, quasi_8x8
from .optimisation.designer import design
from .optimisation.probes import airy, probe
from .patterns.tiles import Patterns
from .scans.response import Response
from .scans.scan import Block, Scan
from .scans.series import Series
from .scans.status import ReadingStatus
from .specs.masks import make_mask

__all__ = [
    "Block",
    "InputError",
    "InstrumentError",
    "Measures",
    "Patterns",
    "ReadingStatus",
    "Response",
    "Scan",
    "Series",
    "TriggerError",
    "airy",
    "autocorrelation",
    "barker",
    "cross_measures",
    "design",
    "fibonacci",
    "find_alphabets",
    "from_alphabet",
    "golay",
    "h5",
    "irrational",
    "make_mask",
    "measure",
    "noise_gain",
    "outer",
    "pell",
    "probe",
    "project",
    "quasi",
    "quasi_8x8",
    "twin",
]
