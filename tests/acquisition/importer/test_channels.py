"""Text gives the values that were written, under their own names, or a refusal."""

import random
from decimal import Decimal

import numpy as np
import pytest

from huffghost.acquisition import list_channels
from huffghost.acquisition.importer.files.channels import read_recording
from huffghost.masks import InputError

from support.paths import DATA

FAULTS = DATA / "faults"
SPEC = """#F a.spec
#O0 Two Theta  Sample y

#S 1  ascan tth 0 2 2 1
#L Two Theta  Epoch  Photo diode
0 11 5
1 13 9
2 14 7
#C aborted

#S 2  a2scan tth 0 2 sy 5 1 2 1
#L Two Theta  Sample y  Photo diode  I0
0 5 8 90
@A 1 2 3 4 \\
 5 6 7 8
1 3 2 70
2 1 6 80
"""


@pytest.fixture
def read(tmp_path):
    def run(text, saved_as="utf-8", **options):
        (tmp_path / "a.txt").write_bytes(text.encode(saved_as))
        return read_recording(tmp_path / "a.txt", **options)

    return run


def found(recording):
    return {(name, unit): values.tolist() for name, unit, values in recording.channels}


@pytest.mark.parametrize(("file", "name"), [("units_both.csv", "1"), ("units_value.csv", "v")])
def test_units_in_cells_leave_the_readings(file, name):
    assert found(read_recording(FAULTS / file)) == {(name, "mV"): [512, 430, 611, 702]}


@pytest.mark.parametrize(
    ("file", "name", "mean"), [("units_time.csv", "Signal", 5.97), ("scan.spec", "Diode", 6.5)]
)
def test_names_stay_with_their_columns(file, name, mean):
    means = {channel["name"]: channel["mean"] for channel in list_channels(FAULTS / file)["channels"]}
    assert means[name] == pytest.approx(mean, abs=0.005)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time:40,light:611\ntime:60,light:702", {("light", ""): [611, 702]}),
        ("Gain: 20\nt=40,v=611\nt=60,v=702", {("v", ""): [611, 702]}),
        ("Time: 40 ms Light: 611 lx\nTime: 60 ms Light: 702 lx", {("Light", "lx"): [611, 702]}),
        ("+611.0E-03VDC,+40.000SECS\n+702.0E-03VDC,+60.000SECS", {("1", "VDC"): [0.611, 0.702]}),
        (
            "+6.0E-03VDC,+4.0SECS,+00001RDNG#\n+7.0E-03VDC,+6.0SECS,+00002RDNG#",
            {("1", "VDC"): [0.006, 0.007]},
        ),
        ("512 mV\n1.2 V\n0\n30 µV", {("1", "V"): [0.512, 1.2, 0, 30e-6]}),
        ("512 mV,1.2 V,30 mV", {("1", "V"): [0.512, 1.2, 0.03]}),
        ("t,v\n0,512 furlongs\n20,430 furlongs", {("v", "furlongs"): [512, 430]}),
        ("# Time (s) Diode (V)\n# ------\n0 5\n1 3", {("Diode", "V"): [5, 3]}),
        ("// t a b\n0 5 1\n1 3 0", {("a", ""): [5, 3], ("b", ""): [1, 0]}),
        ("## t a b\n0 5 1\n1 3 0", {("a", ""): [5, 3], ("b", ""): [1, 0]}),
        ("#N,a,b\n0,5,1\n1,3,0", {("a", ""): [5, 3], ("b", ""): [1, 0]}),
        ("Time (s),0,1,2\nDiode (V),5,3,4\nI0,9,7,8", {("Diode", "V"): [5, 3, 4], ("I0", ""): [9, 7, 8]}),
        ("d,5,3,4,\nI0,9,7,8,6", {("d", ""): [5, 3, 4, np.nan], ("I0", ""): [9, 7, 8, 6]}),
        ("t,v\n0,5e-3\n20,6e-3", {("v", ""): [0.005, 0.006]}),
        ("t = 40 v = 611\nt = 60 v = 600", {("v", ""): [611, 600]}),
        ("t,v\n0,5.5\n,3.5\n2,4.5", {("v", ""): [5.5, 3.5, 4.5]}),
        ("<t>,0,1,2\nd,5,3,4", {("d", ""): [5, 3, 4]}),
        ("a,5,1\nb,3,0\nc,4,7", {("1", ""): [5, 3, 4], ("2", ""): [1, 0, 7]}),
        ("x (mm),y (mm),d\n1,0,5\n2,0,3\n2,1,4\n1,1,9", {("d", ""): [5, 3, 4, 9]}),
        ("Time,Signal,Spare\n0,1,\n1,2,\n2,3,", {("Signal", ""): [1, 2, 3]}),
    ],
)
def test_forms_of_text(text, expected, read):
    np.testing.assert_equal(found(read(text)), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((FAULTS / "blank_signal.csv").read_text(), "Signal is empty"),
        ("Time,Signal\n0,OVLD\n1,OVLD\n2,OVLD", "Signal is empty"),
        ("x,y,diode\n1,0,\n2,0,\n2,1,\n1,1,", "diode is empty"),
        ("Time (s)\n0\n1\n2", "no readings"),
        ("5 mV\n6 mA\n7 mV", "mixes the units"),
        ("5 MV\n6 V\n7 V", "mixes the units"),
        ("5 mV\n6\n7 mV\n8 mV", "line 2"),
        ("t=1,v=5\nt=2,w=6\nt=3,v=7", "line 2"),
        ("t,v\n0,5\n1,3\nt,v\n0,7\n1,2", "2 scans"),
        ("# Run 1\n5\n3\n# Run 2\n7\n2", "2 scans"),
        ("time: 0\nlight: 5\ntime: 20\nlight: 3", "separate lines"),
        ("0,512,mV\n20,1.2,V\n40,611,mV", "line 2: the unit changes"),
        ("#t,a\n0,5\n1,3\n#t,b\n0,7\n1,2", "2 scans"),
        ("0,NDCV+5.1E+0\n1,NDCV+5.0E+0\n2,NDCV+5.5E+0", "last column"),
        ("Signal,Time\n,0\n,1\n,2", "Signal is empty"),
        ("t,v\n0,512\n20,030\n40,611", "decimal comma"),
        (SPEC, "(?s)2 scans.*ascan.*a2scan.*--scan"),
    ],
)
def test_doubtful_text_is_refused(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)


def test_one_scan_of_several_is_chosen(read):
    assert found(read(SPEC, scan="1")) == {("Photo diode", ""): [5, 9, 7]}
    assert found(read(SPEC, scan="2")) == {("Photo diode", ""): [8, 2, 6], ("I0", ""): [90, 70, 80]}
    with pytest.raises(InputError, match="no scan '3'"):
        read(SPEC, scan="3")
    blocks = "# Run 1\n# a b\n5 1\n3 0\n# Run 2\n# b a\n7 4\n2 8\n"
    assert found(read(blocks, scan="2")) == {("b", ""): [7, 2], ("a", ""): [4, 8]}
    with pytest.raises(InputError, match="different headings"):
        read(blocks, scan="all")


def test_blocks_are_joined_on_request_or_with_a_notice(read):
    assert found(read("v\n5\n3\nv\n7\n2", scan="all")) == {("v", ""): [5, 3, 7, 2]}
    assert "2 blocks" in read("# v\n5\n3\n# v\n7\n2", count=4).skipped[0]


def test_the_count_settles_decimal_commas(read):
    text = "Messung 3\nSpannung (V)\n1,52\n0,75\n2,31\n1,18\n"
    assert found(read(text, count=4)) == {("Spannung", "V"): [1.52, 0.75, 2.31, 1.18]}
    with pytest.raises(InputError, match="decimal comma"):
        read(text, count=5)
    with pytest.raises(InputError, match="decimal comma"):
        read("Run 3\n0,52\n1,75\n2,31\n3,18\n", count=4)


@pytest.mark.parametrize(
    ("name", "page"), [("Сигнал", "cp1251"), ("電圧", "cp932"), ("电压", "gbk"), ("전압", "cp949")]
)
def test_another_code_page_is_pointed_out(name, page, read):
    text = f"t;{name}\n0;5\n1;3\n"
    assert found(read(text, page, encoding=page)) == {(name, ""): [5, 3]}
    with pytest.raises(InputError, match="--encoding"):
        read(text, page).channel(name)
    assert not read(text).skipped
    assert not read("t;Größe (µV)\n0;5\n1;3\n", "cp1252").skipped


@pytest.mark.parametrize("file", ["channels_in_rows.npy", "channels_in_columns.npy"])
def test_all_channels_and_ranges(file):
    expected = np.load(FAULTS / file)
    if "columns" in file:
        expected = expected.T
    recording = read_recording(FAULTS / file, count=16)
    for columns, rows in [(["all"], range(20)), (["1-20"], range(20)), (["3-4", 1], [2, 3, 0])]:
        np.testing.assert_array_equal([each.values for each in recording.select(columns)], expected[rows])
    with pytest.raises(InputError, match="1-20"):
        recording.select(["2-21"])


def written(rng, millivolts):
    """The columns of `millivolts` beside a clock, in a random form, and the options that read it."""
    separator = rng.choice([",", ", ", ";", "\t", " ", "|"])
    mark = rng.choice([mark for mark in ".," if mark not in separator])
    label = rng.choice(["", "", "{}=", "{}:", "{}: "])
    space = rng.choice([None, None, "", " "])
    mixed = space is not None and rng.random() < 0.5
    style = rng.choice(["{:f}", "{:+f}", "{:E}"])
    quote = rng.choice(["{}", "{}", '"{}"'])

    def cell(name, value, unit):
        if mixed and rng.random() < 0.5:
            value = value.scaleb(-3)
            unit = unit.removeprefix("m")
        text = label.format(name) + style.format(value).replace(".", mark)
        if space is not None:
            text += space + unit
        return quote.format(text)

    names = ["time", "diode", "lamp"][: len(millivolts) + 1]
    clock = [Decimal(20 * step) for step in range(len(millivolts[0]))]
    columns = [[cell("time", value, "ms") for value in clock]]
    for name, values in zip(names[1:], millivolts, strict=True):
        columns.append([cell(name, value, "mV") for value in values])
    if rng.random() < 0.2:
        lines = [separator.join([name, *cells]) for name, cells in zip(names, columns, strict=True)]
        has_heading = False
    else:
        lines = [separator.join(row) for row in zip(*columns, strict=True)]
        has_heading = rng.random() < 0.7
    options = {"count": rng.choice([None, len(clock)])}
    head = rng.choice([[], ["Run 3"], ["# 2024-03-01 12:00"], ["Gain: 20", ""], ["Опыт"], ["Range 10 V"]])
    if has_heading and separator == " " and mark == "." and rng.random() < 0.5:
        lines = ["#S 4 timescan", "#L " + "  ".join(names), *lines, "#S 5 timescan", "#L a  b", "1 2"]
        options["scan"] = "4"
    elif has_heading:
        heading = rng.choice(["", "# ", "#", "% ", "// "]) + separator.join(names)
        lines = [heading, *lines]
        if rng.random() < 0.3:
            lines = [*lines[:3], *lines]
            options["scan"] = rng.choice(["2", "2", None])
    text = rng.choice(["\n", "\r\n", "\r"]).join([*head, *lines, ""])
    return text, rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1251"]), options


def test_a_table_in_any_form_gives_its_values_or_a_refusal(read):
    trials = 300
    refused = 0
    for seed in range(trials):
        rng = random.Random(seed)
        rows = rng.randint(5, 9)
        places = rng.choice([0, 1, 3])
        table = [[Decimal(rng.randint(-99, 9999)).scaleb(-places) for _ in range(rows)] for _ in "ab"]
        table = table[: rng.randint(1, 2)]
        text, saved_as, options = written(rng, table)
        try:
            channels = read(text, saved_as, **options).channels
        except InputError:
            refused += 1
            continue
        assert len(channels) == len(table), text
        for place, (channel, expected) in enumerate(zip(channels, table, strict=True)):
            name = ["diode", "lamp"][place]
            assert channel.name == name or name not in text, text
            scale = {"V": 1000, "mV": 1, "": 1}[channel.unit]
            np.testing.assert_allclose(channel.values * scale, np.array(expected, float), 1e-12, err_msg=text)
    # A reader that refused everything would pass the rest.
    assert refused < trials / 3
