"""From the bytes of a text file to plain lines, and a sample of those that shows a table's layout."""

import codecs
import re
from collections.abc import Callable, Iterator

from ...errors import InputError
from .cells import is_damaged
from .tags import without_units

BLANK = ' \t,;|"'
"""A line of these alone is empty, as a spreadsheet writes it."""
SAMPLE_LINES = 200
"""About as many lines are sampled, or kept for messages. A choice."""
_CHUNK_CHARACTERS = 2**16
"""The text that is split into lines at once. A choice, which bounds the memory."""
_LEAST_WORDLESS = 0.25
"""If this share of the lines has no words, those lines are the table. A choice."""

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_HEAD_BYTES = 4096
# Plain characters are half zero bytes in UTF-16, three quarters in UTF-32, and none in other encodings.
# Each threshold lies between two of those.
_ZEROS_IN_UTF16 = 0.25
_ZEROS_IN_UTF32 = 0.6

# Western words have at most two accented letters in a run, and none of the signs that start Japanese ones.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|[\ufffdƒˆ‰‹Œ]|[^\0-\x7f][¡-¯¶-¿]|[¡-¯¶-¿][^\0-\x7f]")

_NUMPY_REPR = re.compile(r"n(?:p|umpy)\.(?:float|u?int)\d*\(([^()]*)\)")
# A whole text such as `mask = np.array([[1, 2], [3, 4]])` or `m = [1 2; 3 4];`.
_LITERAL = re.compile(
    r"\s*+(?:\w++ *+= *+)?(?:(?:np\.|numpy\.)?array\()?(\[[\d\s.,;eE+\-\[\]]*\])\)?;?\s*", re.A
)
# Full-width digits and signs, typographic minus signs, other spaces, and marks that show nothing.
_PLAIN = str.maketrans(
    {chr(0xFEE0 + ord(plain)): plain for plain in "0123456789+-.,;"}
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\xa0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\x1a\ufeff\u200b", "")
)
_WORDLESS = re.compile(r"""(?:[\d\s.,;|"'+\-]|(?<=[\d.])e|nan|inf(?:inity)?)++""", re.I | re.A)


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Text in `encoding`. By default in UTF-8, UTF-16 or UTF-32, marked or not, or else in Windows-1252."""
    if encoding is not None:
        return _decode_as(raw, encoding)
    for mark, marked in _MARKS:
        if raw.startswith(mark):
            return raw.decode(marked, errors="replace")
    head = raw[:_HEAD_BYTES]
    zeros = head.count(0)
    if zeros > _ZEROS_IN_UTF16 * len(head):
        bits = 32 if zeros > _ZEROS_IN_UTF32 * len(head) else 16
        zeros_come_first = head[::2].count(0) > head[1::2].count(0)
        order = "be" if zeros_come_first else "le"
        return raw.decode(f"utf-{bits}-{order}", errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _decode_as(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except (LookupError, ValueError) as error:
        raise InputError(
            f"the text cannot be read with --encoding {encoding}: {error}. "
            "Give the file's code page, such as cp1251, cp932, gbk, big5 or cp949."
        ) from error


def is_misdecoded(raw: bytes, text: str) -> bool:
    """Whether `text` was read as Windows-1252, and is unlike any language that uses that code page."""
    head = text[:_CHUNK_CHARACTERS]
    return _NOT_WESTERN.search(head) is not None and head == raw[: len(head)].decode("cp1252", "replace")


def is_comment(line: str) -> bool:
    """Whether a line starts with `#` or `%`, other than as a spreadsheet's error does."""
    line = line.lstrip()
    return line.startswith(("#", "%")) and not is_damaged(re.split(r"[\s,;|]", line, maxsplit=1)[0])


def normalised(text: str) -> str:
    """The text with plain digits, signs, spaces and line ends, and with a pasted array as rows."""
    text = _NUMPY_REPR.sub(r"\1", text.translate(_PLAIN))
    # Python's csv module doubles the CR on Windows unless the file is opened with care.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    literal = _LITERAL.fullmatch(text)
    if literal is None or re.match(r"(?:\[\s*){3}", literal[1]):
        return text
    # In an array pasted from Python or MATLAB, brackets or semicolons end the rows, and line ends do not.
    rows = re.split(r"[\];]", re.sub(r"[\s\[,]", " ", literal[1]))
    return "\n".join("\t".join(row.split()) for row in rows if row.strip())


def chunks(text: str) -> Iterator[str]:
    """Runs of whole lines, so that a long file is never held line by line."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK_CHARACTERS)
        if end < 0:
            end = len(text)
            if text.endswith("\n"):
                end -= 1
        yield text[start:end]
        start = end + 1


def _sample(lines: list[str]) -> list[str]:
    """Evenly spaced lines, in order, among which is the last."""
    stride = max(1, len(lines) // SAMPLE_LINES)
    return lines[::-stride][::-1]


def _filled(chunk: str) -> list[str]:
    return [line for line in chunk.split("\n") if line.strip(BLANK)]


def _is_wordless(line: str) -> bool:
    """Whether a line holds numbers and separators alone. An `n` there is part of nan or inf."""
    return _WORDLESS.fullmatch(line) is not None and re.search(r"[\dnN]", line) is not None


def uncommented(line: str) -> str:
    """A row of numbers without the `# remark` after it. Any other line as it is."""
    before, mark, _ = line.partition("#")
    if mark and before[-1:].isspace() and _is_wordless(without_units(before)):
        return before
    return line


def last_title(text: str, bare: Callable[[str], str] = str) -> str:
    """The last line of words near the top. `bare` takes off the words that a row may have."""
    title = ""
    for line in _filled(text[:_CHUNK_CHARACTERS]):
        if _is_wordless(bare(line)):
            break
        title = line
    return title


def likely_rows(text: str) -> list[str]:
    """Lines from all over the text that show its layout."""
    sample = _sample([line for chunk in chunks(text) for line in _sample(_filled(chunk))])
    sample = [uncommented(line) for line in sample if not is_comment(line)]
    wordless = [line for line in sample if _is_wordless(without_units(line))]
    # The numbers in titles must not outvote a small table, but rows may all have words, such as dates.
    ends_in_numbers = wordless[-1:] == sample[-1:]
    if ends_in_numbers or len(wordless) >= _LEAST_WORDLESS * len(sample):
        return wordless
    return sample
