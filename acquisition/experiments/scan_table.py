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
    """How a signed mask H becomes light. "pair" shows kappa + H, then kappa - H. "single" shows only the
    first. "split" shows H's positive part, then its negative part. "signed" is for imported differences.
    By default "pair", or "single" for patterns that are never negative."""
    edges: Literal["full", "wrap", "open"] = "full"
    """With "full" the mask visits every position that overlaps the field. With "wrap" it wraps round, and
    with "open" it stays inside, for an object that runs on past the field."""
    pedestal: Literal["footprint", "field"] = "footprint"
    """Outside the mask, "footprint" leaves the field dark and "field" lights it at kappa."""
    kappa: int | None = None
    """The constant that is added to keep the light from being negative. By default the largest |H|."""
    mode: Literal["step", "fly"] | None = None
    """With "step" the computer asks for each reading; with "fly" the modulator sets the pace. By default
    "fly" if all the instruments can, but "step" on a stage."""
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
    """Positions between exposures of one fixed pattern, which correct the source's drift. 0 takes none."""
    cell_size: float | None = None
    """The side of a cell at the object, in metres, which gives images their scale."""
