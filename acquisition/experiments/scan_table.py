"""The keys of the experiment file's [scan] table."""

from typing import Annotated, Literal

from ...masks.settings import AsTuple, Settings


class ScanTable(Settings):
    field: Annotated[tuple[int, int], AsTuple]
    """[rows, cols] of cells in the image."""
    mask: str | None = None
    """A mask such as "fibonacci:11", a set such as "golay:32", or a file that holds either."""
    patterns: str | None = None
    """In place of a mask: a name such as "walsh:zigzag", a stack's file, or a folder of images."""
    encoding: Literal["pair", "single", "split", "signed"] | None = None
    """How signed values are shown. By default "pair", or "single" for patterns that are never negative."""
    edges: Literal["full", "wrap", "open"] = "full"
    """Where the mask goes at the field's edges."""
    pedestal: Literal["footprint", "field"] = "footprint"
    """Whether the field outside the mask is dark, or held at kappa."""
    kappa: int | None = None
    """The pedestal, in the mask's units. By default the mask's largest magnitude."""
    mode: Literal["step", "fly"] | None = None
    """By default "fly" where all the instruments can, but a stage flies only when told to."""
    exposure: float = 0.001
    """Seconds that each pattern is read for."""
    repeats: int = 1
    """Passes over all positions. They are stored apart and averaged in the image."""
    calibration: str | None = None
    """A file made by `huffghost calibrate`."""
    measured: str | None = None
    """A file of the light behind each tile of a real plate, or a saved fit. The scan file stores it."""
    oversample: int | None = None
    """Pixels to a cell in `measured`. By default 1."""
    dark_every: int = 0
    """Positions between dark exposures, which are subtracted. 0 takes none."""
    reference_every: int = 0
    """Positions between exposures of one fixed pattern, which follow the source. 0 takes none."""
    cell_size: float | None = None
    """The side of a cell at the object, in metres, which gives images their scale."""
