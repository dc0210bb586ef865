"""One scan of a text file that may hold several: a SPEC file, or a table whose heading comes again."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

from ...errors import InputError
from .lines import is_comment, normalised
from .tables import Table, parse_table

_SPEC_SCAN = re.compile(r"^#S[ \t]+(\d+)\b.*", re.M)
_SPEC_LABELS = re.compile(r"^#L[ \t]+(\S.*)", re.M)
_SPEC_SPECTRUM = re.compile(r"^@A(?:.*\\\n)*.*", re.M)
_WORD = re.compile(r"[^\W\d]\w*")
_SHOWN = 12
"""The most scans that a message names. A choice."""


def parse_scan(text: str, name: str, decimal: str | None, scan: str | None, count: int | None) -> Table:
    """The table of one scan: a SPEC scan's number, a block's number from 1, or "all" to join blocks.

    Blocks under comments are also joined if together they have `count` readings. `restarts` then shows it.
    """
    if "#L" in text and _SPEC_LABELS.search(plain := normalised(text)):
        return _spec_table(plain, name, scan)
    table = parse_table(text, name, decimal)
    if not table.restarts and scan in (None, "all", "1"):
        return table
    if scan is None and _is_in_segments(table):
        return table
    lines = normalised(text).split("\n")
    starts = [0, *(place - 1 for place, _ in table.restarts), len(lines)]
    if scan == "all" or (scan is None and _is_one_run(table, count)):
        _check_same_names(lines, starts, table, name)
        return table
    titles = {str(number): f"from line {start + 1}" for number, start in enumerate(starts[:-1], 1)}
    number = int(_chosen(titles, scan, name, ", or join them with --scan all"))
    start = starts[number - 1]
    # Empty lines stand in for the earlier blocks, so that messages give the file's own line numbers.
    return parse_table("\n" * start + "\n".join(lines[start : starts[number]]), name, table.decimal)


def _is_in_segments(table: Table) -> bool:
    """LabVIEW writes one long acquisition in segments, each under its own heading."""
    return any(line[0].startswith("#X_Value") for line in table.header)


def _is_one_run(table: Table, count: int | None) -> bool:
    under_comments = all(is_comment(heading) for _, heading in table.restarts)
    return under_comments and count in (len(table.values), table.values.size)


def _check_same_names(lines: list[str], starts: list[int], table: Table, name: str) -> None:
    """Refuse to join blocks unless each has the words of the first one's last heading, in their order."""
    words = _WORD.findall(" ".join(table.header[-1]))
    for start, end in pairwise(starts[1:]):
        if words and not any(_WORD.findall(line) == words for line in lines[start:end]):
            raise InputError(
                f"the blocks of {name} have different headings, from line {start + 1}. "
                "Choose one with --scan NUMBER."
            )


def _chosen(titles: dict[str, str], scan: str | None, name: str, other_remedy: str = "") -> str:
    if scan is None and len(titles) == 1:
        return next(iter(titles))
    if scan in titles:
        return scan
    lines = [f"  {key}: {title[:60]}" for key, title in list(titles.items())[:_SHOWN]]
    if len(titles) > _SHOWN:
        lines.append(f"  ... up to {list(titles)[-1]}")
    fault = f"{name} holds {len(titles)} scans:"
    if scan is not None:
        fault = f"{name} has no scan {scan!r}. It holds:"
    raise InputError("\n".join([fault, *lines, f"Choose one with --scan NUMBER{other_remedy}."]))


def _spec_table(text: str, name: str, scan: str | None) -> Table:
    """A SPEC scan, whose header is its `#S` line and the names in its `#L` line."""
    heads = list(_SPEC_SCAN.finditer(text))
    uses = Counter(head[1] for head in heads)
    seen: Counter[str] = Counter()
    spans = {}
    titles = {}
    for head, following in zip(heads, [*heads[1:], None], strict=False):
        seen[head[1]] += 1
        # A number that is used again becomes 3.1, 3.2 and so on, as in PyMca.
        key = head[1] if uses[head[1]] == 1 else f"{head[1]}.{seen[head[1]]}"
        spans[key] = (head.start(), following.start() if following else len(text))
        titles[key] = head[0][head.end(1) - head.start() :].strip()
    if not heads:
        spans = {"1": (0, len(text))}
        titles = {"1": ""}
    key = _chosen(titles, scan, name)
    start, end = spans[key]
    block = _SPEC_SPECTRUM.sub(lambda spectrum: "\n" * spectrum[0].count("\n"), text[start:end])
    headings = _SPEC_LABELS.findall(block)
    if len(headings) != 1:
        raise InputError(f"scan {key} of {name} has {len(headings)} #L lines of names, but needs one.")
    rows = "\n" * text.count("\n", 0, start) + re.sub(r"(?m)^#.*", "", block)
    table = parse_table(rows, f"scan {key} of {name}", ".")
    width = table.columns[-1] + 1
    # Two spaces separate the names, which may hold single ones. Some programs write only one.
    names = re.split(r"\s{2,}|\t", headings[0].strip())
    if len(names) != width:
        names = headings[0].split()
    if len(names) != width or table.header or table.restarts:
        raise InputError(
            f"the #L line in scan {key} of {name} does not name its {width} columns. Correct it."
        )
    header = (("#S", key, *titles[key].split()), tuple(names))
    return replace(table, header=header)
