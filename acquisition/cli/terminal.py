"""What every command shares: notices, results, errors and exit codes."""

import json
import logging
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from ..session.console import ending_as_ctrl_c

ScanFile = Annotated[Path, typer.Argument(metavar="SCAN.h5", help="A scan file.")]
ExperimentFile = Annotated[Path, typer.Argument(metavar="EXP.toml", help="An experiment file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Use simulated devices with the same limits.")]
Emulate = Annotated[bool, typer.Option("--emulate", help="Connect the real drivers to emulators.")]

EXIT_FAILED = 1
"""An instrument or the disk failed."""
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130
"""What a shell reports after Ctrl-C: 128 + SIGINT."""


def _printable(text: str) -> str:
    """Text from a file or an instrument must not steer the terminal."""
    shown = []
    for character in text:
        if character.isprintable() or character in "\n\t":
            shown.append(character)
        else:
            shown.append(repr(character).strip("'"))
    return "".join(shown)


def say(text: str, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    # A Windows console or a pipe may lack characters such as µ.
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = _printable(text).encode(encoding, "replace").decode(encoding)
    print(text, file=stream, flush=True)


def _say_failure(text: str, error: BaseException) -> None:
    """`text`, then the notes that were added to `error` on its way up."""
    notes = getattr(error, "__notes__", [])
    say("\n".join([text, *notes]), error=True)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"note: {record.getMessage()}", error=True)


@contextmanager
def reporting() -> Iterator[None]:
    """Print notices, and turn an expected failure into a message and an exit code."""
    logger = logging.getLogger("huffghost")
    notices = _Notices()
    logger.addHandler(notices)
    try:
        with ending_as_ctrl_c():
            yield
    except Exception as error:
        from ...masks import InputError, InstrumentError

        if not isinstance(error, InputError | InstrumentError | OSError | MemoryError):
            raise
        text = str(error)
        if isinstance(error, MemoryError):
            text = f"not enough memory. {text}"
        _say_failure(f"error: {text}", error)
        if isinstance(error, InputError):
            sys.exit(EXIT_BAD_INPUT)
        sys.exit(EXIT_FAILED)
    finally:
        logger.removeHandler(notices)


@contextmanager
def scanning() -> Iterator[list[Any]]:
    """The callbacks for a command that sends documents, and a last word if it is interrupted."""
    from rich.console import Console

    from ..session.progress import ProgressBar

    try:
        with closing(ProgressBar(Console(stderr=True))) as bar:
            yield [bar]
    except KeyboardInterrupt as error:
        _say_failure(str(error) or "interrupted", error)
        raise typer.Exit(EXIT_INTERRUPTED) from None


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _words(value: Any) -> str:
    """A value as a person would write it."""
    if isinstance(value, Mapping):
        parts = [f"{key.replace('_', ' ')} {_words(item)}" for key, item in value.items() if item != ""]
        return ", ".join(parts)
    if isinstance(value, list | tuple):
        is_shape = all(isinstance(item, int) for item in value)
        separator = " x " if is_shape else ", "
        return separator.join(map(_words, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    if value is None:
        return "-"
    return str(value)


def _lines(value: Any) -> list[str]:
    """A list of sentences or records takes a line for each. Anything else takes one line."""
    if isinstance(value, list) and not all(isinstance(item, int | float) for item in value):
        return [_words(item) for item in value]
    return [_words(value)]


def report(facts: Mapping[str, Any], as_json: bool) -> None:
    """Print a function's results: as JSON, or one to a line."""
    if as_json:
        say(json.dumps(_finite(facts), indent=2))
        return
    width = max(map(len, facts)) + 2
    next_line = "\n" + " " * width
    for key, value in facts.items():
        label = key.replace("_", " ").ljust(width)
        text = next_line.join(_lines(value)) or "none"
        say(label + text)
