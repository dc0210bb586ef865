"""Tables of numbers in text, however they were saved."""

import bisect
import codecs
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, choose
from .cells import is_damaged, number, numeric, split
from .dialects import AmbiguousCommaError, find_dialect

__all__ = ["AmbiguousCommaError", "Table", "decode", "is_comment", "number", "parse_table"]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMPY_REPR = re.compile(r"n(?:p|umpy)\.(?:float|u?int)\d*\(([^()]*)\)")
_LITERAL = re.compile(
    r"\s*+(?:\w++ *+= *+)?(?:(?:np\.|numpy\.)?array\()?(\[[\d\s.,;eE+\-\[\]]*\])\)?;?\s*", re.A
)
_PLAIN = str.maketrans(
    {chr(0xFEE0 + ord(plain)): plain for plain in "0123456789+-.,;"}
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\xa0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\x1a\ufeff\u200b", "")
)
_WORDLESS = re.compile(r"""(?:[\d\s.,;|"'+\-]|(?<=[\d.])e|nan|inf(?:inity)?)++""", re.I | re.A)
_BLANK = ' \t,;|"'
_SAMPLE_LINES = 200
_CHUNK_CHARACTERS = 2**16


def decode(raw: bytes) -> str:
    """Text from bytes in UTF-8, UTF-16 or UTF-32, marked or not, or else in Windows-1252."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    head = raw[:4096]
    if head.count(0) > len(head) // 4:
        bits = 32 if head.count(0) > len(head) * 0.6 else 16
        order = "be" if head[::2].count(0) > head[1::2].count(0) else "le"
        return raw.decode(f"utf-{bits}-{order}", errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


@dataclass(frozen=True)
class Table:
    """The block of numbers in a text file, and the words round it."""

    values: np.ndarray
    """Shape (rows, columns). NaN marks an empty cell."""
    columns: tuple[int, ...]
    """Where each column of `values` stands in a line, counting from 0."""
    header: tuple[tuple[str, ...], ...]
    """The cells of the lines above the numbers."""
    margin: tuple[tuple[str, ...], ...]
    """The cells to the left of the numbers, where some instruments put their settings."""
    decimal: str
    footer: tuple[tuple[str, ...], ...] = ()
    """The cells of the lines below the numbers."""
    beside: tuple[tuple[int, str], ...] = ()
    """The line number and text of the first cells that share a line with the numbers, outside `columns`."""
    gaps: tuple[int, ...] = ()
    """The numbers of the first empty lines that were skipped among the rows."""


def parse_table(text: str, name: str, decimal: str | None = None) -> Table:
    """Find the separator, the decimal mark and the numbers in `text`. `name` is used in messages.

    >>> parse_table("Run 3\\n\\na;b\\n1,5;2\\n3;4\\n", "run.csv").values.tolist()
    [[1.5, 2.0], [3.0, 4.0]]
    """
    if decimal is not None:
        choose("decimal mark", decimal, ".,")
    text = _normalised(text)
    rows, title = _likely_rows(text)
    separator, decimal = find_dialect(rows, title, name, decimal)
    shapes = Counter(shape for row in rows if (shape := numeric(split(row, separator), decimal)))
    if not shapes:
        raise InputError(f"{name} holds no table of numbers.")
    # Most rows decide which columns hold numbers. On a tie the wider row wins over a title or a count.
    columns = max(shapes, key=lambda shape: (shapes[shape] * len(shape), len(shape)))
    reader = _Reader(name, separator, decimal, columns, max_cells=max(len(text), 2**16))
    for chunk in _chunks(text):
        reader.read(chunk)
    return reader.table()


def is_comment(line: str) -> bool:
    """Whether a line starts with `#` or `%`, other than as a spreadsheet's error does."""
    line = line.lstrip()
    return line.startswith(("#", "%")) and not is_damaged(re.split(r"[\s,;|]", line, maxsplit=1)[0])


def _normalised(text: str) -> str:
    text = _NUMPY_REPR.sub(r"\1", text.translate(_PLAIN))
    # Python's csv module doubles the CR on Windows unless the file is opened with care.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    literal = _LITERAL.fullmatch(text)
    if literal is None or re.match(r"(?:\[\s*){3}", literal[1]):
        return text
    # In an array pasted from Python or MATLAB, brackets or semicolons end the rows, and line ends do not.
    rows = re.split(r"[\];]", re.sub(r"[\s\[,]", " ", literal[1]))
    return "\n".join("\t".join(row.split()) for row in rows if row.strip())


def _chunks(text: str) -> Iterator[str]:
    """Runs of whole lines, so that a long file is never held line by line."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK_CHARACTERS)
        end = len(text) - text.endswith("\n") if end < 0 else end
        yield text[start:end]
        start = end + 1


def _sample(lines: list[str]) -> list[str]:
    stride = max(1, len(lines) // _SAMPLE_LINES)
    return lines[::-stride][::-1]


def _filled(chunk: str) -> list[str]:
    return [line for line in chunk.split("\n") if line.strip(_BLANK)]


def _is_wordless(line: str) -> bool:
    return _WORDLESS.fullmatch(line) is not None and re.search(r"[\dnN]", line) is not None


def _uncommented(line: str) -> str:
    before, mark, _ = line.partition("#")
    return before if mark and before[-1:].isspace() and _is_wordless(before) else line


def _likely_rows(text: str) -> tuple[list[str], str]:
    """Lines from all over the text that show its layout, and the last line of words near the top."""
    sample = _sample([line for chunk in _chunks(text) for line in _sample(_filled(chunk))])
    sample = [_uncommented(line) for line in sample if not is_comment(line)]
    wordless = [line for line in sample if _is_wordless(line)]
    title = ""
    for line in _filled(text[:_CHUNK_CHARACTERS]):
        if _is_wordless(line):
            break
        title = line
    # The numbers in titles must not outvote a small table, but rows may all have words, such as dates.
    return wordless if 4 * len(wordless) >= len(sample) or wordless[-1:] == sample[-1:] else sample, title


class _Reader:
    """Sorts the lines of a text into header, rows and footer."""

    def __init__(
        self, name: str, separator: str, decimal: str, columns: tuple[int, ...], max_cells: int
    ) -> None:
        self.name, self.separator, self.decimal, self.columns = name, separator, decimal, columns
        self.max_cells, self.inside = max_cells, frozenset(columns)
        self.blocks: list[np.ndarray] = []
        self.header: list[tuple[str, ...]] = []
        self.footer: list[tuple[str, ...]] = []
        self.margin: list[tuple[str, ...]] = []
        self.beside: list[tuple[int, str]] = []
        self.gaps: list[int] = []
        self.place = self.count = 0
        self.empty: int | None = None
        self.stray: tuple[int, str] | None = None
        self.suspect: tuple[int, str] | None = None

    def read(self, chunk: str) -> None:
        block = self._plain(chunk) if self.count and not self.stray else None
        if block is None:
            rows = [row for line in chunk.split("\n") if (row := self._line(line)) is not None]
            block = np.array(rows, float).reshape(-1, len(self.columns))
        else:
            self._note_gap()
            self.place += len(block)
            self.count += len(block)
        self.blocks.append(block)

    def table(self) -> Table:
        if self.count == 0:
            raise InputError(f"{self.name} holds no table of numbers.")
        return Table(
            np.concatenate(self.blocks),
            self.columns,
            tuple(self.header),
            tuple(self.margin),
            self.decimal,
            tuple(self.footer),
            tuple(self.beside),
            tuple(self.gaps),
        )

    def _plain(self, chunk: str) -> np.ndarray | None:
        """The rows of a chunk that holds full rows of bare numbers and nothing else, read by NumPy."""
        if self.separator == self.decimal or self.columns[-1] >= len(self.columns):
            return None
        allowed = f"0123456789eE+- \n{self.separator}{self.decimal}".encode()
        if not chunk.isascii() or chunk.encode().translate(None, allowed) or not chunk.strip(_BLANK + "\n"):
            return None
        lines = chunk.replace(self.decimal, ".").replace(self.separator + "\n", "\n")
        lines = lines.removesuffix(self.separator).split("\n")
        try:
            block = np.loadtxt(lines, delimiter=None if self.separator == " " else self.separator, ndmin=2)
        except ValueError:
            return None
        return block if block.shape == (len(lines), len(self.columns)) else None

    def _line(self, line: str) -> list[float | None] | None:
        """The values of a line that is a row of the table. Any other line is filed or refused."""
        self.place += 1
        if not line.strip(_BLANK):
            self.empty = self.empty or self.place
            # CSV writers mark an empty cell in a single column like this, and it may be the first.
            if line == '""' and not (self.count or self.gaps):
                self.gaps.append(self.place)
            return None
        cells = split(_uncommented(line), self.separator)
        if is_comment(line):
            if self.count == 0:
                self.header.append(tuple(cells))
            return None
        wanted = [cells[column] for column in self.columns[: bisect.bisect_left(self.columns, len(cells))]]
        row = [number(cell, self.decimal) for cell in wanted]
        found = len(row) - row.count(None)
        words = [cell for cell, value in zip(wanted, row, strict=True) if cell and value is None]
        if self.count == 0 and (words or not found or self._is_label(cells, row)):
            self._above(cells, words, found)
        elif words or not found:
            self._below(cells, words[0] if words else line.strip(), found)
        else:
            self._accept(line, cells)
            return row + [None] * (len(self.columns) - len(row))
        return None

    def _is_label(self, cells: list[str], row: list[float | None]) -> bool:
        """Whether a line above the table only looks like a row of it, such as `Samples 8192` or `2024`."""
        if len(row) == len(self.columns) and None not in row:
            return False
        numbers = numeric(cells, self.decimal)
        half_row = len(row) == len(self.columns) == 2
        return len(numbers) < sum(map(bool, cells)) or (numbers == (0,) and not half_row)

    def _above(self, cells: list[str], words: list[str], found: int) -> None:
        self.header.append(tuple(cells))
        self.empty = None
        # Just above the table, a line that is mostly numbers is a row with a mistake, not a title.
        like_a_row = words and (found > len(words) or all(map(is_damaged, words)))
        self.suspect = (self.place, words[0]) if like_a_row else None

    def _below(self, cells: list[str], word: str, found: int) -> None:
        # Words after the last number are a footer. Words between numbers are a mistake.
        self.stray = self.stray or (self.place, word)
        if found or is_damaged(word) or re.fullmatch(r"[+-]?[.,]?\d\S*", self.stray[1]):
            raise self._not_a_number(*self.stray)
        self.footer.append(tuple(cells))

    def _accept(self, line: str, cells: list[str]) -> None:
        if self.stray:
            raise self._not_a_number(*self.stray)
        if self.count == 0 and self.suspect and (self.empty is None or is_damaged(self.suspect[1])):
            raise self._not_a_number(*self.suspect)
        where = f"{self.name}, line {self.place},"
        if numeric(cells[self.columns[-1] + 1 :], self.decimal):
            raise InputError(f"{where} has more numbers than the other lines: {line[:60]!r}.")
        if self.count * len(self.columns) > self.max_cells:
            raise InputError(
                f"{where} has far fewer numbers than the longest line, which has {len(self.columns)}."
            )
        self._note_gap()
        self.count += 1
        if len(self.margin) < _SAMPLE_LINES and any(cells[: self.columns[0]]):
            self.margin.append(tuple(cells[: self.columns[0]]))
        if len(self.beside) < _SAMPLE_LINES:
            self.beside += [
                (self.place, cell) for at, cell in enumerate(cells) if cell and at not in self.inside
            ]

    def _note_gap(self) -> None:
        if self.empty and self.count and len(self.gaps) < _SAMPLE_LINES:
            self.gaps.append(self.empty)
        self.empty = None

    def _not_a_number(self, place: int, cell: str) -> InputError:
        return InputError(
            f"{self.name}, line {place}: {cell[:40]!r} is not a number. Correct or remove that line."
        )
