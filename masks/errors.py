"""The errors that every layer raises, and the wording that they share."""

import difflib
import importlib
import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

log = logging.getLogger("huffghost")

_LIKENESS = 0.5
"""How alike a name must be to be suggested. A choice, below difflib's 0.6 because many names are short."""


class InputError(ValueError):
    """The user asked for something that cannot be done. Commands exit with 2."""


class InstrumentError(RuntimeError):
    """An instrument is absent, silent or reports a fault. Commands exit with 1."""


class TriggerError(InstrumentError):
    """A block's readings do not match its patterns one to one. The fly plan takes the block again."""


@contextmanager
def held_notices() -> Iterator[list[logging.LogRecord]]:
    """Collect this thread's notices instead of showing them."""
    notices: list[logging.LogRecord] = []
    thread = threading.get_ident()

    def hold(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            notices.append(record)
        return record.thread != thread

    log.addFilter(hold)
    try:
        yield notices
    finally:
        log.removeFilter(hold)


def unknown(what: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not one of `choices`, with the nearest one suggested."""
    options = sorted(choices)
    nearest = difflib.get_close_matches(str(name).lower(), options, n=1, cutoff=_LIKENESS)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {what} {name!r}.{hint} Choose from: {', '.join(options) or 'none'}.")


def choose(what: str, name: object, choices: Iterable[str]) -> None:
    """Refuse `name` unless it is one of `choices`."""
    options = list(choices)
    if name not in options:
        raise unknown(what, name, options)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    # Importing pymmcore-plus turns on the debug messages of every library in the user's program.
    root = logging.getLogger()
    level = root.level
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the package {module}, which could not be loaded ({error}).\n"
            f'Install it from the huffghost folder with: pip install ".[{extra}]"'
        ) from error
    finally:
        root.setLevel(level)
