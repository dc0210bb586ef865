"""What every command shares: notices, results, errors and exit codes."""

import itertools
import json
import logging
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from ..report.words import Units, label, lines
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


def _encodable(text: str, stream: Any) -> str:
    """A Windows console or a pipe may lack characters such as µ."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if not "µ".encode(encoding, "ignore"):
        text = text.replace("µ", "u")
    return text.encode(encoding, "replace").decode(encoding)


def say(text: str, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    print(_encodable(_printable(text), stream), file=stream, flush=True)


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


def report(facts: Mapping[str, Any], as_json: bool, units: Units | None = None) -> None:
    """Print a function's results: as JSON, or one to a line with their `units`."""
    if as_json:
        say(json.dumps(_finite(facts), indent=2))
        return
    width = max(map(len, facts)) + 2
    next_line = "\n" + " " * width
    for key, value in facts.items():
        text = next_line.join(lines(value, units or {}, key)) or "none"
        say(label(key).ljust(width) + text)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    """Columns as wide as their longest entries. No entry is cut, however narrow the terminal."""
    from rich.cells import cell_len

    shown = [[_encodable(_printable(entry), sys.stdout) for entry in row] for row in rows]
    # A Chinese character is two columns wide.
    widths = [max(map(cell_len, column)) for column in itertools.zip_longest(*shown, fillvalue="")]
    for row in shown:
        padded = [entry + " " * (width - cell_len(entry)) for entry, width in zip(row, widths, strict=False)]
        say("  ".join(padded).rstrip())
