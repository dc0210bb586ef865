"""The image that a scan file holds as its default plot."""

from ...masks.errors import log
from ..images.corrections import CorrectedReadings
from ..images.plates import PlateChoice
from ..images.stored import open_scan
from ..images.warnings import diagnose_readings, verdict_of
from ..storage import layout
from ..storage.drafts import PATIENCE
from ..storage.raw import RawFile

IMAGE_PIECE = 2**20
"""The values of an image written at a time, so that one mapped from disk is never all in memory."""


def store_image(raw: RawFile) -> None:
    """Once the readings are safe, fill the default plot and warn of faults. Neither can fail the scan."""
    raw.sync()
    try:
        stored = open_scan(raw.path)
        result = stored.reconstruct(scratch=raw.path.parent)
    except Exception as error:
        log.warning("The readings are saved, but no image could be made from them: %s", error)
        return
    for name, values in ((layout.IMAGE, result.image), (layout.ERRORS, result.uncertainty)):
        if values is None:
            continue
        flat = values.reshape(-1)
        for start in range(0, flat.size, IMAGE_PIECE):
            raw.write(name, start, flat[start : start + IMAGE_PIECE])
    # The method's name goes last: it tells a reader that the image is whole.
    raw.sync()
    raw.write(layout.METHOD, 0, result.method.encode())
    raw.catch_up(PATIENCE)
    plate = PlateChoice().for_scan(stored)
    for warning in diagnose_readings(CorrectedReadings(stored), plate, verdict_of(result)).warnings:
        log.warning("%s", warning)
