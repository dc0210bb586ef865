"""IOCs on loopback for the EPICS drivers. They need caproto."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

from ....masks.errors import require


@contextmanager
def _connect(module: str, kind: str, settings: dict[str, Any], view: Any) -> Iterator[dict[str, Any]]:
    require("caproto", "epics")
    with getattr(import_module(f".{module}", __package__), kind)(view, settings) as ioc:
        yield {"backend": ioc}


connect_stage = partial(_connect, "motors", "StageIoc")
connect_axis = partial(_connect, "motors", "AxisIoc")
connect_bucket = partial(_connect, "records", "DetectorIoc")
connect_shutter = partial(_connect, "records", "ShutterIoc")
