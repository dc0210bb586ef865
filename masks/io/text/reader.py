"""Sorting the lines of a text into a table's header, rows and footer."""

import bisect
import re

import numpy as np

from ...errors import InputError
from .cells import is_damaged, number, numeric, split
from .lines import BLANK, SAMPLE_LINES, is_comment, uncommented
from .tags import Tags, is_unit

MARGIN_LINES = 4096
"""The margin is kept for this many rows, since it may name a channel in each. A choice."""
_SUMMARY = re.compile(
    r"\W*(?:(?:grand )?total|sum(?:me)?|mean|average|avg|median|std(?:\.? ?dev)?|stdev|sd|sigma|rms|count"
    r"|standard deviation|min(?:imum)?|max(?:imum)?|mittelwert|gesamt|moyenne|somme|media|promedio|suma)\W*",
    re.I,
)
"""The names that people and programs give to a row of statistics under a table."""
_ROWS_BEFORE_SUMMARY = 4
"""In a table with fewer rows, or fewer than it has columns, such a name may be a channel's. A choice."""


def _heading_key(line: str) -> str:
    """A heading without its numbers, so that `Run 2` repeats `Run 1`. Empty if it starts with no word."""
    if re.match(r"\W*[^\W\d_]", line) is None:
        return ""
    return re.sub(r"\d+", "0", line.strip())


class Reader:
    """Takes a text chunk by chunk. Its `blocks` are the rows, and the rest is as in `Table`."""

    def __init__(
        self,
        name: str,
        separator: str,
        decimal: str,
        columns: tuple[int, ...],
        tags: Tags | None,
        max_cells: int,
    ) -> None:
        self.name = name
        self.separator = separator
        self.decimal = decimal
        self.columns = columns
        self.inside = frozenset(columns)
        self.tags = tags
        self.max_cells = max_cells
        self.blocks: list[np.ndarray] = []
        self.header: list[tuple[str, ...]] = []
        self.footer: list[tuple[str, ...]] = []
        self.margin: list[tuple[str, ...]] = []
        self.beside: list[tuple[int, str]] = []
        self.gaps: list[int] = []
        self.restarts: list[tuple[int, str]] = []
        self.headings: set[str] = set()
        self.units: dict[int, str] = {}
        """The first unit in each column that holds the unit of the number before it."""
        self.last_row = 0
        """The number of the last line that was a row."""
        self.place = 0
        """The number of the line last read, from 1."""
        self.count = 0
        """The rows so far."""
        self.empty: int | None = None
        """The first empty line since the last row or heading."""
        self.stray: tuple[int, str] | None = None
        """The line and word that start the footer. They are a mistake if another row follows."""
        self.suspect: tuple[int, str] | None = None
        """The line and word that spoil what may be the first row."""

    def read(self, chunk: str) -> None:
        block = None
        within_table = self.count > 0 and not self.stray and not self.tags
        if within_table:
            block = self._plain(chunk)
        if block is None:
            lines = map(self._line, chunk.split("\n"))
            rows = [row for row in lines if row is not None]
            block = np.array(rows, float).reshape(-1, len(self.columns))
        else:
            self._note_gap()
            self.place += len(block)
            self.count += len(block)
            self.last_row = self.place
        self.blocks.append(block)

    def _plain(self, chunk: str) -> np.ndarray | None:
        """The rows of a chunk that holds full rows of bare numbers and nothing else, read by NumPy."""
        skips_columns = self.columns[-1] >= len(self.columns)
        if skips_columns or self.separator == self.decimal:
            return None
        allowed = f"0123456789eE+- \n{self.separator}{self.decimal}".encode()
        bare = chunk.isascii() and not chunk.encode().translate(None, allowed)
        if not bare or not chunk.strip(BLANK + "\n"):
            return None
        lines = chunk.replace(self.decimal, ".").replace(self.separator + "\n", "\n")
        lines = lines.removesuffix(self.separator).split("\n")
        delimiter = None if self.separator == " " else self.separator
        try:
            block = np.loadtxt(lines, delimiter=delimiter, ndmin=2)
        except ValueError:
            return None
        if block.shape != (len(lines), len(self.columns)):
            return None
        return block

    def _line(self, line: str) -> list[float | None] | None:
        """The values of a line that is a row of the table. Any other line is filed or refused."""
        self.place += 1
        if not line.strip(BLANK):
            self.empty = self.empty or self.place
            # CSV writers mark an empty cell in a single column like this, and it may be the first.
            if line == '""' and not (self.count or self.gaps):
                self.gaps.append(self.place)
            return None
        cells = split(uncommented(line), self.separator)
        if is_comment(line):
            if self.count == 0:
                self.header.append(tuple(cells))
                self.headings.add(_heading_key(line))
            else:
                self._restarts(line)
            return None
        written = cells
        if self.tags:
            written = self.tags.split(uncommented(line))
            cells = self.tags.bare(written)
        reached = bisect.bisect_left(self.columns, len(cells))
        wanted = [cells[column] for column in self.columns[:reached]]
        row = [number(cell, self.decimal) for cell in wanted]
        found = len(row) - row.count(None)
        words = [cell for cell, value in zip(wanted, row, strict=True) if cell and value is None]
        if self.count == 0 and (words or not found or self._is_label(cells, row)):
            self._above(written, words, found)
            self.headings.add(_heading_key(line))
        elif (words or not found) and self._restarts(line):
            return None
        elif words:
            self._below(cells, words[0], found)
        elif not found:
            self._below(cells, line.strip(), found)
        elif name := self._summary_name(cells):
            self.stray = self.stray or (self.place, name)
            self.footer.append(tuple(cells))
        else:
            self._accept(line, cells)
            if self.tags:
                self.tags.note(written, self.place)
            return row + [None] * (len(self.columns) - len(row))
        return None

    def _summary_name(self, cells: list[str]) -> str | None:
        """The word, such as "Mean", that marks a row as a statistic of the rows above it."""
        if self.count < max(_ROWS_BEFORE_SUMMARY, len(self.columns)):
            return None
        for at, cell in enumerate(cells):
            if at in self.inside or not _SUMMARY.fullmatch(cell):
                continue
            # A log may put the same word on every line.
            if all(cell != earlier for _, earlier in self.beside):
                return cell
        return None

    def _restarts(self, line: str) -> bool:
        """Whether a line below some rows repeats a heading, and so belongs to the head of another block."""
        key = _heading_key(line)
        repeated = bool(key) and key in self.headings
        if not (repeated or self._renames_columns(line)):
            return False
        if not self.restarts or self.restarts[-1][0] <= self.last_row:
            self.restarts.append((self.last_row + 1, line.strip()))
        self.stray = None
        self.footer.clear()
        return True

    def _renames_columns(self, line: str) -> bool:
        """Whether a line is the columns' heading again, with some of its names changed."""
        if not self.header or len(self.columns) < 2:
            return False
        cells = split(line, self.separator)
        heading = self.header[-1]
        shared = [cell for cell in cells if cell in heading and _heading_key(cell)]
        return len(cells) == len(heading) and bool(shared) and not numeric(cells, self.decimal)

    def _check_unit_columns(self, cells: list[str]) -> None:
        """Refuse units that have a column of their own, and change from row to row."""
        if len(cells) == len(self.columns):
            return
        for at, cell in enumerate(cells):
            if at - 1 in self.inside and is_unit(cell) and self.units.setdefault(at, cell) != cell:
                raise InputError(
                    f"{self.name}, line {self.place}: the unit changes from {self.units[at]} to {cell}. "
                    "Save the column in one unit, or with each unit in its number's cell."
                )

    def _is_label(self, cells: list[str], row: list[float | None]) -> bool:
        """Whether a line above the table only looks like a row of it, such as `Samples 8192` or `2024`."""
        if len(row) == len(self.columns) and None not in row:
            return False
        # A row that starts with its name may have a few empty cells.
        found = len(row) - row.count(None)
        if self.columns[0] > 0 and 2 * found > len(self.columns) > 2:
            return False
        numbers = numeric(cells, self.decimal)
        filled = [cell for cell in cells if cell]
        if len(numbers) < len(filled):
            return True
        # One number at the start of a line is a label, unless it is half of a row of two.
        half_row = len(row) == len(self.columns) == 2
        return numbers == (0,) and not half_row

    def _above(self, cells: list[str], words: list[str], found: int) -> None:
        self.header.append(tuple(cells))
        self.empty = None
        # Just above the table, a line that is mostly numbers is a row with a mistake, not a title.
        self.suspect = None
        if words and (found > len(words) or all(map(is_damaged, words))):
            self.suspect = (self.place, words[0])

    def _below(self, cells: list[str], word: str, found: int) -> None:
        # Words after the last number are a footer. Words between numbers are a mistake.
        self.stray = self.stray or (self.place, word)
        starts_like_a_number = re.fullmatch(r"[+-]?[.,]?\d\S*", self.stray[1])
        if found or is_damaged(word) or starts_like_a_number:
            raise self._not_a_number(*self.stray)
        self.footer.append(tuple(cells))

    def _accept(self, line: str, cells: list[str]) -> None:
        if self.stray:
            raise self._not_a_number(*self.stray)
        # An empty line sets a title apart from the table, but does not excuse a damaged number.
        if self.count == 0 and self.suspect and (self.empty is None or is_damaged(self.suspect[1])):
            raise self._not_a_number(*self.suspect)
        where = f"{self.name}, line {self.place},"
        if numeric(cells[self.columns[-1] + 1 :], self.decimal):
            raise InputError(f"{where} has more numbers than the other lines: {line[:60]!r}.")
        if self.count * len(self.columns) > self.max_cells:
            raise InputError(
                f"{where} has far fewer numbers than the longest line, which has {len(self.columns)}."
            )
        self._check_unit_columns(cells)
        self._note_gap()
        self.count += 1
        self.last_row = self.place
        if len(self.margin) < MARGIN_LINES and any(cells[: self.columns[0]]):
            self.margin.append(tuple(cells[: self.columns[0]]))
        if len(self.beside) < SAMPLE_LINES:
            self.beside += [
                (self.place, cell) for at, cell in enumerate(cells) if cell and at not in self.inside
            ]

    def _note_gap(self) -> None:
        if self.empty and self.count and len(self.gaps) < SAMPLE_LINES:
            self.gaps.append(self.empty)
        self.empty = None

    def _not_a_number(self, place: int, cell: str) -> InputError:
        return InputError(
            f"{self.name}, line {place}: {cell[:40]!r} is not a number. Correct or remove that line."
        )
