"""What the drivers that are thin over another library share."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...masks import InputError, InstrumentError
from .instrument import CancelledError


@contextmanager
def library_faults(library: str, remedy: str = "") -> Iterator[None]:
    """Report whatever a library raises as a fault of the instrument. Vendors' errors share no base class."""
    try:
        yield
    except (InputError, InstrumentError, CancelledError):
        raise
    except Exception as error:
        reason = str(error).strip().rstrip(".") or type(error).__name__
        raise InstrumentError(f"{library} failed: {reason}. {remedy}".strip()) from error
