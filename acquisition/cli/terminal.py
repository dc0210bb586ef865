"""What every command shares: notices, results, errors and exit codes."""

import json
import logging
import math
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

ScanFile = Annotated[Path, typer.Argument(metavar="SCAN.h5", help="A scan file.")]
ExperimentFile = Annotated[Path, typer.Argument(metavar="EXP.toml", help="An experiment file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Use simulated devices with the same limits.")]
Emulate = Annotated[bool, typer.Option("--emulate", help="Connect the real drivers to emulators.")]


def _printable(text: str) -> str:
    """Text from a file or an instrument must not steer the terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else repr(c)[1:-1] for c in text)


def say(text: str, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(_printable(text).encode(encoding, "replace").decode(encoding), file=stream, flush=True)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"note: {record.getMessage()}", error=True)


@contextmanager
def reporting() -> Iterator[None]:
    """Print notices, and turn an expected failure into a message and an exit code."""
    logger, notices = logging.getLogger("huffghost"), _Notices()
    logger.addHandler(notices)
    # Unwinding as for Ctrl-C leaves the modulator dark.
    terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except Exception as error:
        from ...masks import InputError, InstrumentError

        if not isinstance(error, InputError | InstrumentError | OSError | MemoryError):
            raise
        text = f"not enough memory. {error}" if isinstance(error, MemoryError) else str(error)
        say("\n".join([f"error: {text}", *getattr(error, "__notes__", [])]), error=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        logger.removeHandler(notices)
        signal.signal(signal.SIGTERM, terminate)


@contextmanager
def scanning() -> Iterator[list[Any]]:
    """The callbacks for a command that sends documents, and a last word if it is interrupted."""
    from rich.console import Console

    from ..session.progress import ProgressBar

    try:
        with closing(ProgressBar(Console(stderr=True))) as bar:
            yield [bar]
    except KeyboardInterrupt as error:
        say("\n".join([str(error) or "interrupted", *getattr(error, "__notes__", [])]), error=True)
        raise typer.Exit(130) from None


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _words(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(
            f"{key.replace('_', ' ')} {_words(item)}" for key, item in value.items() if item != ""
        )
    if isinstance(value, list | tuple):
        return (" x " if all(isinstance(item, int) for item in value) else ", ").join(map(_words, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else "-" if value is None else str(value)


def report(facts: Mapping[str, Any], as_json: bool) -> None:
    """Print a function's results: as JSON, or one to a line."""
    if as_json:
        return say(json.dumps(_finite(facts), indent=2))
    width = max(map(len, facts)) + 2
    for key, value in facts.items():
        several = isinstance(value, list) and not all(isinstance(item, int | float) for item in value)
        lines = [_words(item) for item in value] if several else [_words(value)]
        say(key.replace("_", " ").ljust(width) + (("\n" + " " * width).join(lines) or "none"))
