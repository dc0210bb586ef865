"""TOML as people type and save it."""

import re
import tomllib
from typing import Any

from ...masks import InputError
from ...masks.settings import lower_keys

MAX_BYTES = 2**21
MAX_KEY_DEPTH = 32
_HINTS = {
    r"[\u201c\u201d\u201e\u2018\u2019]": "Use straight quotes.",
    r'=\s*".*\\': "Write a Windows path with / or inside 'single quotes'.",
    r"=\s*[+-]?\d+,\d": "Use a decimal point, and put a list in [square brackets].",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*[+-]?\.\d": "Put a 0 before the decimal point.",
    r"=\s*[A-Za-z/]": 'Put text in "quotes".',
    r"^[^=\[]*$": "Begin a title or a remark with #.",
}


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """The top-level keys of a file, in lower case. `name` is used in messages."""
    lines = re.split(r"\r\n|\r|\n", text.replace("\xa0", " ").rstrip("\x1a"))
    # The parser takes quadratic time over a long dotted key.
    if any(
        line.partition("=")[0].count(".") > MAX_KEY_DEPTH and re.match(r"[\s\[]*[A-Za-z_\"']", line)
        for line in lines
    ):
        raise InputError(f"{name} has a key nested past the limit of {MAX_KEY_DEPTH} levels.")
    try:
        return lower_keys(tomllib.loads("\n".join(lines)), name)
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{name} is nested too deeply to be read.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1 if place else -1].strip()[:200]
        hint = next((hint for pattern, hint in _HINTS.items() if line and re.search(pattern, line)), "")
        raise InputError(f"{name} is not valid TOML: {error}\n    {line}\n{hint}".rstrip()) from None
