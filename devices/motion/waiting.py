"""Waiting on ophyd's signals and motors, and reporting their faults."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ophyd.utils import OpException

from ...masks import InputError, InstrumentError

# Seconds between looks at a motor or signal. A choice: it is also how late a pause is noticed.
POLL = 0.02
_CONTROL_PACKAGES = ("ophyd", "caproto", "epics")


@contextmanager
def ophyd_faults() -> Iterator[None]:
    """Report what ophyd and its control layers raise as an instrument's fault."""
    try:
        yield
    except (InputError, InstrumentError):
        raise
    except Exception as error:
        # Their errors share no base class, and the packages are optional, so they are known by their module.
        package = type(error).__module__.partition(".")[0]
        if package in _CONTROL_PACKAGES or isinstance(error, OpException | TimeoutError):
            raise InstrumentError(str(error) or type(error).__name__) from error
        raise


def await_event(done: threading.Event, timeout: float, wait: Callable[[float], None]) -> bool:
    """Whether `done` is set within `timeout` real seconds. `wait` is the instrument's, so a pause ends it."""
    deadline = time.monotonic() + timeout
    while not done.wait(POLL):
        wait(0)
        if time.monotonic() > deadline:
            return False
    return True
