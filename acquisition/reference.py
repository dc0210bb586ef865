"""The manual's page on the experiment file. Running this module prints it."""

from collections.abc import Iterator

from ..devices.core.registry import DRIVERS, driver
from ..devices.sim.bench import BenchSettings
from ..masks.settings import Settings
from .experiments.experiment import INSTRUMENTS, ScanTable
from .experiments.schema import PURPOSES, Key, keys

INTRODUCTION = """\
# The experiment file

One TOML file describes an experiment, and this page lists all its keys. Start with `init`, which writes a
file for your instruments with a comment on each key:

```sh
huffghost init experiment.toml --modulator alp4 --detector stream --reference sim --shutter serial
```

Only `[scan]`, `[modulator]` and `[detector]` are required. Each instrument's table names its `driver`, which
decides its other keys; [Instruments](instruments.md) covers wiring and limits. Times are in seconds, and
paths are relative to the file. The whole file is checked before anything moves. The
[glossary](glossary.md) explains cells, edges, pedestals, tiles and fly scans."""
CLOSING = """\
This page is generated from the settings classes. After changing one, run this in `docs/`:

```sh
python -m huffghost.acquisition.reference > experiment-file.md
```"""


def _default(key: Key) -> str:
    if key.required:
        return "required"
    if key.default:
        return f"`{key.default}`"
    return ""


def _common_base(classes: list[type[Settings]]) -> type[Settings]:
    """The nearest class that all of them derive from."""
    return next(base for base in classes[0].__mro__ if all(issubclass(cls, base) for cls in classes))


def _rows(rows: list[Key]) -> str:
    lines = ["| key | accepts | default | meaning |", "| --- | --- | --- | --- |"]
    for key in rows:
        cells = (f"`{key.name}`", key.accepts, _default(key), key.meaning)
        lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join(lines)


def _instrument(kind: str) -> Iterator[str]:
    """The keys that every driver of a kind takes, and then what each one adds or changes."""
    tables = [table for table in INSTRUMENTS if INSTRUMENTS[table] == kind]
    classes = {name: driver(kind, name).Settings for name in DRIVERS[kind]}
    shared = keys(_common_base(list(classes.values())))
    yield "## " + " and ".join(f"`[{table}]`" for table in tables)
    if len(tables) == 1:
        yield PURPOSES[tables[0]]
    else:
        yield " ".join(f"`[{table}]`: {PURPOSES[table]}" for table in tables)
    yield f"`driver` is one of {', '.join(f'`{name}`' for name in classes)}."
    if shared:
        yield "Every driver takes these keys. Its own table below adds to them or changes them."
        yield _rows(shared)
    for name, settings in classes.items():
        if own := [key for key in keys(settings) if key not in shared]:
            yield f"### {tables[0].capitalize()} `{name}`"
            yield _rows(own)


def reference_page() -> str:
    """The text of docs/experiment-file.md."""
    parts = [INTRODUCTION, "## `[scan]`", PURPOSES["scan"], _rows(keys(ScanTable))]
    for kind in dict.fromkeys(INSTRUMENTS.values()):
        parts += _instrument(kind)
    parts += ["## `[bench]`", PURPOSES["bench"], _rows(keys(BenchSettings)), CLOSING]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(reference_page(), end="")
