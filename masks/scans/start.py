"""What a run's start document says about its scan, under the key "huffghost"."""

from collections.abc import Mapping
from typing import Any, Literal, NotRequired, TypedDict

START_KEY = "huffghost"


class ScanStart(TypedDict):
    """Written by the plans and the importer, and stored in every scan file. Its keys never change meaning."""

    scan: dict[str, Any]
    """The scan, from `Scan.to_dict`."""
    mode: Literal["step", "fly", "import"]
    index: str
    """The data key that holds each exposure's index."""
    bucket: str
    """The name of the device that measures the light."""
    reference: str | None
    """The name of the device that watches the source."""
    position: NotRequired[str]
    """The data key that holds each exposure's (row, col) in cells, where that is read back."""
    travel: NotRequired[str]
    """The data key that holds the (row, col) cells moved during each exposure, where the stage sweeps."""
    first: int
    """The index of the first exposure that the run is to take."""
    count: int
    """How many exposures the run is to take."""
    began: NotRequired[float]
    """When the run began by the modulator's clock, in seconds since the epoch. An import has none."""
    resumed: bool
    """Whether the run continues an earlier one, and so may add to an existing file."""


def scan_start(start: Mapping[str, Any]) -> ScanStart:
    """The scan's part of a start document. Other plans' documents lack it: test `START_KEY in start`."""
    return start[START_KEY]
