"""IOCs on loopback for the EPICS drivers. They need caproto."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from ....masks.errors import require


@contextmanager
def _connect(kind: str, settings: dict[str, Any], view: Any) -> Iterator[dict[str, Any]]:
    require("caproto", "epics")
    from . import records

    with getattr(records, kind)(view, settings) as ioc:
        yield {"backend": ioc}


connect_stage = partial(_connect, "StageIoc")
connect_axis = partial(_connect, "AxisIoc")
connect_bucket = partial(_connect, "DetectorIoc")
connect_shutter = partial(_connect, "ShutterIoc")
