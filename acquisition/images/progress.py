"""A progress bar for a long solve, shown only on a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Progress = Callable[[float, float], None]
"""Called with the work done and the work in all."""

QUIET_SECONDS = 1.0
"""A solve that ends sooner shows nothing. A choice."""


@contextmanager
def solving(label: str) -> Iterator[Progress]:
    """A function to report progress to. The bar goes to standard error, and is wiped at the end."""
    # A windowed program on Windows has no standard error.
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.TextColumn(label), progress.BarColumn(), progress.TaskProgressColumn())
    bar = progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(label)
    began = time.monotonic()
    with ExitStack() as stack:

        def advance(done: float, total: float) -> None:
            bar.update(task, completed=done, total=total)
            if not bar.live.is_started and time.monotonic() - began >= QUIET_SECONDS:
                stack.enter_context(bar)

        yield advance
