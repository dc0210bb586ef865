"""TOML as people type and save it."""

import re
import tomllib
from typing import Any

from ...masks import InputError
from ...masks.settings import lower_keys

MAX_BYTES = 2**21
"""The largest TOML file that is read. A choice, far above any experiment or calibration."""
MAX_KEY_DEPTH = 32
"""The most dots in a key. The parser takes quadratic time over a long dotted key."""
SHOWN_CHARACTERS = 200
"""How much of a faulty line a message quotes."""
BACKSLASH_HINT = (
    "Inside double quotes, a backslash changes the letter after it. "
    "Write a Windows path with / or inside 'single quotes'."
)
_PER_SECOND = {
    "ns": 1e9,
    "us": 1e6,
    "µs": 1e6,
    "μs": 1e6,
    "ms": 1e3,
    "s": 1,
    "min": 1 / 60,
    "h": 1 / 3600,
}
_TIME = re.compile(r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*([a-zµμ]+)", re.IGNORECASE)
_UNIT_WORDS = {
    r"nanosec(ond)?s?|nsecs?": "ns",
    r"microsec(ond)?s?|[uµμ]secs?": "us",
    r"millisec(ond)?s?|msecs?": "ms",
    r"sec(ond)?s?": "s",
    r"min(ute)?s?": "min",
    r"hours?|hrs?": "h",
}
_HINTS = {
    r"[\u201c\u201d\u201e\u2018\u2019]": "Use straight quotes.",
    r'=\s*".*\\': BACKSLASH_HINT,
    r"=\s*[+-]?\d+,\d": "Use a decimal point, and put a list in [square brackets].",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*[+-]?\.\d": "Put a 0 before the decimal point.",
    r"=\s*[A-Za-z/]": 'Put text in "quotes".',
    r"=\s*[+-]?[\d.]+\s*[A-Za-zµμ%°]+\s*(#|$)": 'Write a number without its unit, and text in "quotes".',
    r"^[^=\[]*$": "Begin a title or a remark with #.",
}
"""A pattern in the line that the parser refused, and the advice for it. The first that fits is given."""


def seconds_hint(key: str, value: str) -> str:
    """The advice for a time that was written with a unit, such as "4 ms". Empty for any other text."""
    match = _TIME.fullmatch(value.strip()[:SHOWN_CHARACTERS])
    if not match:
        return ""
    unit = match[2].lower()
    for words, symbol in _UNIT_WORDS.items():
        if re.fullmatch(words, unit):
            unit = symbol
    if unit not in _PER_SECOND:
        return ""
    seconds = float(match[1]) / _PER_SECOND[unit]
    return f"Times are in seconds, with no unit and no quotes: write {key} = {seconds:.12g}"


def _hint(line: str) -> str:
    """The likely cause of the parser's refusing this line."""
    if not line:
        return ""
    key, _, value = line.partition("#")[0].partition("=")
    if hint := seconds_hint(key.strip(), value):
        return hint
    for pattern, hint in _HINTS.items():
        if re.search(pattern, line):
            return hint
    return ""


def _refused_line(lines: list[str], error: ValueError) -> str:
    place = re.search(r"at line (\d+)", str(error))
    # Without a line number, the fault is at the end of the file.
    line = lines[int(place[1]) - 1] if place else lines[-1]
    return line.strip()[:SHOWN_CHARACTERS]


def _is_too_deep(line: str) -> bool:
    key = line.partition("=")[0]
    return key.count(".") > MAX_KEY_DEPTH and bool(re.match(r"[\s\[]*[A-Za-z_\"']", line))


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """The top-level keys of a file, in lower case. `name` is used in messages."""
    # Text pasted from a web page has no-break spaces, and old editors end a file with Ctrl-Z.
    text = text.replace("\xa0", " ").rstrip("\x1a")
    lines = re.split(r"\r\n|\r|\n", text)
    if any(map(_is_too_deep, lines)):
        raise InputError(f"{name} has a key nested past the limit of {MAX_KEY_DEPTH} levels.")
    try:
        return lower_keys(tomllib.loads("\n".join(lines)), name)
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{name} is nested too deeply to be read.") from None
    except ValueError as error:
        line = _refused_line(lines, error)
        raise InputError(f"{name} is not valid TOML: {error}\n    {line}\n{_hint(line)}".rstrip()) from None
