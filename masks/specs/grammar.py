"""The grammar of mask and pattern names: `family:argument[,key=value...]`, or a file."""

import inspect
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ..arguments import from_text
from ..errors import InputError, choose
from ..io.arrays import SUFFIXES

T = TypeVar("T")
MAX_LENGTH = 4096
"""Characters in a spec: the longest path that Linux takes."""
_FILE = re.compile(rf"(.*?(?:{'|'.join(map(re.escape, SUFFIXES))}))\s*(?:,(.*))?", re.I | re.S)


@dataclass(frozen=True)
class Spec:
    """A parsed name. A file has the family `file`, and its path as the argument."""

    text: str
    family: str
    argument: str
    options: dict[str, str]

    def build(
        self,
        what: str,
        families: Mapping[str, Callable[..., T]],
        *context: Any,
        through: Callable[..., T] = lambda make, *context: make(*context),
    ) -> T:
        """Call the family's function with the argument, `context`, and the options as keywords.

        The function's keyword-only parameters are the options that exist, and the type of each
        default is the type of the option. `through(make, *context)` makes the call, and its own
        keyword-only parameters are options of every family.
        """
        choose(f"{what} family", self.family, families)
        function = families[self.family]
        general = _defaults(through)
        defaults = _defaults(function) | general
        open_ended = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(function).parameters.values())
        try:
            options: dict[str, Any] = {}
            for key, value in self.options.items():
                if not open_ended:
                    choose("option", key, defaults)
                options[key] = from_text(key, value, type(defaults.get(key, 0.0)))
            shared = {key: options.pop(key) for key in general if key in options}
            return through(partial(function, self.argument, **options), *context, **shared)
        except InputError as error:
            raise InputError(f"{what} {self.text}: {error}") from error


def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def parse_spec(text: str, folder: Path | str = ".") -> Spec:
    """Split a name into its parts. A file's path is taken relative to `folder`.

    >>> parse_spec("Fibonacci:7, b=4").options
    {'b': '4'}
    """
    text = text.strip()
    if len(text) > MAX_LENGTH:
        raise InputError(f"a mask or pattern name is past the limit of {MAX_LENGTH} characters.")
    if file := _FILE.fullmatch(text):
        family = "file"
        argument = str(Path(folder) / _expanded(file[1]))
        rest = file[2] or ""
    else:
        head, _, rest = text.lower().partition(",")
        family, _, argument = (part.strip() for part in head.partition(":"))
        if "." in family:
            raise InputError(f"{text} is not a type of file that can be read. Use {', '.join(SUFFIXES)}.")
    return Spec(text, family, argument, _options(rest, text))


def parse_folder(text: str, folder: Path | str = ".") -> Spec | None:
    """A name that is the path of a folder, in the family `file`. None for any other name."""
    text = text.strip()
    for name, rest in [(text, ""), text.partition(",")[::2]]:
        path = Path(folder) / _expanded(name.strip())
        if name and os.path.isdir(path):
            return Spec(text, "file", str(path), _options(rest, text))
    return None


def _options(items: str, text: str) -> dict[str, str]:
    """The `key=value,...` part of the spec `text`."""
    options: dict[str, str] = {}
    if not items.strip():
        return options
    for item in items.split(","):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value) or key.lower() in options:
            raise InputError(f"in {text}, {item.strip()!r} must be key=value, and each key may come once.")
        options[key.lower()] = value
    return options


def _expanded(path: str) -> str:
    # Unlike Path.expanduser, this leaves alone a name such as Excel's "~$mask.csv".
    if "\0" in path:
        return path
    return os.path.expanduser(path)
