"""The `huffghost` command. Each command imports what it needs when it runs, so that `--help` is quick."""

from typing import Annotated

import typer

from . import importer, masks, paper, plate, preview, results, scans, setup, studies
from .terminal import reporting, say

app = typer.Typer(
    help="Computational ghost imaging with scanned Huffman masks. Start with: huffghost demo",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
COMMANDS = [
    scans.demo,
    scans.run,
    scans.resume,
    scans.watch,
    results.reconstruct,
    results.info,
    results.report_,
    scans.replay,
    importer.import_,
    setup.init,
    setup.check,
    setup.show,
    preview.preview,
    setup.calibrate,
    studies.estimate,
    studies.compare,
    masks.mask,
    plate.plate,
    paper.paper,
]
for command in COMMANDS:
    # A function whose name is taken, as `import` is, ends in an underscore.
    app.command(command.__name__.rstrip("_"))(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"huffghost {version('huffghost')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    with reporting():
        app(arguments, prog_name="huffghost")
