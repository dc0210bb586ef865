from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from huffghost.masks import InputError
from huffghost.masks.io.text.dialects import AmbiguousCommaError
from huffghost.masks.io.text.grids import parse_grid
from huffghost.masks.io.text.lines import decode
from huffghost.masks.io.text.tables import parse_table

ENCODINGS = [
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "utf-32-le",
    "utf-32-be",
    "cp1252",
]
DIALECTS = [(s, d) for s in ("\t", ";", "|", ",", ", ", " ", "   ") for d in ".," if d not in s]
TITLES = [
    "",
    "Maske für 5 µm",
    "# made 2024-03-01 12:00",
    "Run 3",
    "Exported 12 03 2024 by lab 7\n",
    "Gain: 20",
]
shapes = st.tuples(st.integers(1, 5), st.integers(1, 5))
tables = arrays(int, shapes, elements=st.integers(-2000, 2000)) | arrays(
    float, shapes, elements=st.floats(allow_nan=False, allow_infinity=False)
)


@settings(max_examples=150)
@given(
    tables,
    st.sampled_from(DIALECTS),
    st.sampled_from(ENCODINGS),
    st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    st.sampled_from(TITLES),
    st.tuples(*[st.booleans()] * 3),
)
def test_a_table_comes_back_however_it_is_saved(values, dialect, encoding, end, title, habits):
    (separator, decimal), (quoted, trailing, gap) = dialect, habits
    form = '"{}"' if quoted else "{}"
    rows = [separator.join(form.format(v).replace(".", decimal) for v in row) for row in values.tolist()]
    rows = [row + separator * trailing for row in rows]
    rows[1:1] = [separator * (values.shape[1] - 1)] * gap
    text = decode("\n".join([title, *rows, ""]).replace("\n", end).encode(encoding))
    np.testing.assert_array_equal(parse_table(text, "t", decimal).values, values)
    try:
        np.testing.assert_array_equal(parse_table(text, "t").values, values)
    except AmbiguousCommaError:
        assert all(row.count(",") <= values.shape[1] for row in rows)
        assert decimal == "," or values.shape[1] == 2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("100,200,300\n400,500,600", [[100, 200, 300], [400, 500, 600]]),
        ("1,123.5\n2,124.5", [[1, 123.5], [2, 124.5]]),
        ("313,1 500,2", [313.1, 500.2]),
        ("1 200 300", [1, 200, 300]),
        ("1,\n2,\n3,", [1, 2, 3]),
        ("x,y\n1,2\n3,4", [[1, 2], [3, 4]]),
        ("0.5\n1,200.5\n3", [0.5, 1200.5, 3]),
        ("1.200,5;2\n3;1\xa0400,25", [[1200.5, 2], [3, 1400.25]]),
        ("0;1.200\n1;2.350", [[0, 1.2], [1, 2.35]]),
        ("0,5\n1,05", [0.5, 1.05]),
        ("１,−2\n3,4\n\x1a", [[1, -2], [3, 4]]),
        ("sep=;\n1;2\n3;4\n;\n;", [[1, 2], [3, 4]]),
        ("Samples,8192\nRate,100\nGain,2\n1,-2", [1, -2]),
        ("3 masks\n1\n2", [1, 2]),
        ("1\n2 # peak 7\n% note\n3", [1, 2, 3]),
        ("```\n1 2\n3 4\n```", [[1, 2], [3, 4]]),
        ("| a | b |\n|---|---|\n| 1 | 2 |", [1, 2]),
        ("[np.int64(1), np.float64(2.5), -3]", [1, 2.5, -3]),
        ("array([[1, 2,\n 3],\n [4, 5,\n 6]])", [[1, 2, 3], [4, 5, 6]]),
        ("H = [1 2; 3 4];", [[1, 2], [3, 4]]),
    ],
)
def test_forms_that_people_save(text, expected):
    assert parse_grid(text, "t").tolist() == expected


@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!", "#N/A", "approx 5", "(5)", "5-"])
@pytest.mark.parametrize("shape", [(1, 3), (3, 1), (3, 2), (3, 3)])
def test_a_damaged_cell_is_never_dropped(cell, shape):
    for place in np.ndindex(shape):
        cells = np.full(shape, "1.5", object)
        cells[place] = cell
        with pytest.raises(InputError, match=f"line {place[0] + 1}|column {place[1] + 1}"):
            parse_grid("\n".join(map(",".join, cells)), "t")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        ("only words", "no table"),
        ("1,5\n2,5", "two columns"),
        ("Voltage, mV\n1,5\n2,5", "two columns"),
        ("1\t2\n3\t1,200", "thousands"),
        ("1;2\n3;1.200", "thousands"),
        ("1\n1.200\n3", "thousands"),
        ("x,2,3\n4,5,6\n7,8,9", "line 1: 'x'"),
        ("1\noops\n3", "line 2: 'oops'"),
        ("1\n2\n3O", "line 3: '3O'"),
        ("1 2\n3 4\n5 6\n7 8 9", "line 4, has more"),
        (";1;2\n;3;4\n5;6;7", "line 3: '5'"),
        pytest.param("1 " * 5000 + "\n1" * 2000, "far fewer", id="ragged"),
    ],
)
def test_doubtful_files_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse_grid(text, "t")


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("one\n2\n3", "'one'"),
        ("1\n2\nthree", "'three'"),
        ("1,2,three", "'three'"),
        ("1\n\n3", "line 2"),
        ('""\n2\n3', "line 1"),
        (",2,3", "empty cell"),
        ("0,1,2\n5,6,7", "first row"),
        ("# comment\n1 2\n\n3 4\n\n", None),
    ],
)
def test_what_is_left_out_is_named(text, notice, caplog):
    parse_grid(text, "t")
    assert notice in caplog.text if notice else not caplog.text


@pytest.mark.parametrize(
    ("row", "below"),
    [("p{0},{0}", "Mean,3\nStd. dev,1.4"), (";{0}", "TOTAL:;15"), ("{0};", "15;Sum"), ("mean,{0}", "max,5")],
)
def test_a_row_of_statistics_is_no_reading(row, below):
    text = "\n".join(row.format(value) for value in range(1, 6))
    table = parse_table(f"{text}\n{below}\n", "t")
    assert table.values.ravel().tolist() == [1, 2, 3, 4, 5]
    assert len(table.footer) == len(below.splitlines())
    with pytest.raises(InputError, match="line 6"):
        parse_table(f"{text}\n{below}\n{text}", "t")


def test_the_words_round_an_export_are_kept():
    table = parse_table("Scope 5\nLength,3,,0.0,1.5\nUnit,V,,0.1,\n,,,0.2,3.5\n,,,0.3,4.5\nEnd", "t")
    np.testing.assert_array_equal(table.values, [[0, 1.5], [0.1, np.nan], [0.2, 3.5], [0.3, 4.5]])
    assert (table.columns, table.header, table.footer) == ((3, 4), (("Scope 5",),), (("End",),))
    assert table.margin == (("Length", "3", ""), ("Unit", "V", ""))


def test_rows_may_start_with_a_date():
    table = parse_table("time,volts\n2024-03-01T12:00:00,1.5\n2024-03-01T12:00:01,2.5", "t")
    assert table.values.tolist() == [[1.5], [2.5]]


@pytest.mark.parametrize(("separator", "decimal", "end"), [(",", ".", ""), (";", ",", ";"), (" ", ".", " ")])
def test_long_exports_keep_every_value_and_line_number(separator, decimal, end):
    values = np.random.default_rng(0).normal(size=(9000, 2))
    lines = ["title", *(f"{a}{separator}{b}{end}".replace(".", decimal) for a, b in values.tolist())]
    lines.insert(4000, "")
    table = parse_table("\r\n".join(lines), "t")
    np.testing.assert_array_equal(table.values, values)
    assert table.gaps == (4001,)
    lines[8000] = f"1{separator}2-3"
    with pytest.raises(InputError, match="line 8001: '2-3'"):
        parse_table("\n".join(lines), "t")


pieces = st.sampled_from([*"01\n\n\r\t ,;|.\"'-+e#%[]()\0x", "200", "nan", "inf", "n/a", "1e999"])


@settings(max_examples=150)
@given(st.binary().map(decode) | st.text() | st.lists(pieces, max_size=30).map("".join))
def test_any_text_gives_an_array_or_an_input_error(text):
    with suppress(InputError):
        assert parse_grid(text, "t").size


@pytest.mark.parametrize("piece", ["1", " ", '"', "[", "np.int64(", "1e", "a", ",", "\n", ".1"])
def test_long_runs_of_one_piece_end(piece):
    with suppress(InputError):
        parse_grid(piece * 50_000 + "x\n1", "t")
