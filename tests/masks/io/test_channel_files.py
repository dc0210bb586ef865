"""Workbooks, TDMS and WAV files, written by other libraries than those that read them where possible."""

import datetime
import sys
import wave

import numpy as np
import pytest

from huffghost.masks import InputError, make_mask
from huffghost.masks.io import arrays
from huffghost.masks.io.channel_files import read_channels

START = datetime.datetime(2024, 3, 1, 23, 59, 59)
READINGS = [512.25, 430, 611.5, 702]


def save_workbook(path, **sheets):
    pytest.importorskip("python_calamine")
    if path.suffix == ".xlsx":
        book = pytest.importorskip("openpyxl").Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
    elif path.suffix == ".xls":
        xlwt = pytest.importorskip("xlwt")
        book = xlwt.Workbook()
        dated = xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm:ss")
        for name, rows in sheets.items():
            sheet = book.add_sheet(name)
            for at, row in enumerate(rows):
                for place, cell in enumerate(row):
                    sheet.write(at, place, cell, *[dated] * isinstance(cell, datetime.datetime))
    else:
        book = open_document(sheets)
    book.save(str(path))
    return path


def open_document(sheets):
    book = pytest.importorskip("odf.opendocument").OpenDocumentSpreadsheet()
    from odf import table, text

    for name, rows in sheets.items():
        sheet = table.Table(name=name)
        book.spreadsheet.addElement(sheet)
        for row in rows:
            line = table.TableRow()
            sheet.addElement(line)
            for value in row:
                if isinstance(value, str):
                    cell = table.TableCell(valuetype="string")
                    cell.addElement(text.P(text=value))
                elif isinstance(value, datetime.datetime):
                    cell = table.TableCell(valuetype="date", datevalue=value.isoformat())
                else:
                    cell = table.TableCell(valuetype="float", value=value)
                line.addElement(cell)
    return book


@pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".ods"])
def test_a_sheet_with_a_title_dates_and_numbers_as_text(tmp_path, suffix):
    times = [START + datetime.timedelta(seconds=2 * step) for step in range(4)]
    rows = [
        ["Run 3, bench 2"],
        ["Gain", 10],
        [],
        ["When", "Diode (V)"],
        *zip(times, [512.25, " 430", "611,5", 702], strict=True),
    ]
    table = read_channels(save_workbook(tmp_path / f"run{suffix}", Notes=[["By day"]], Data=rows))
    assert table.values[:, -1].tolist() == READINGS
    assert table.header[-1][table.columns[-1]] == "Diode (V)"
    assert float(dict(table.margin[-1:])["sample interval"]) == pytest.approx(2)


def test_one_column_keeps_its_whole_heading(tmp_path):
    rows = [["Diode voltage (V)"], *zip(READINGS)]
    table = read_channels(save_workbook(tmp_path / "run.xlsx", Data=rows))
    assert table.values.tolist() == [[value] for value in READINGS]
    assert table.header[-1][0] == "Diode voltage (V)"


def test_text_that_is_named_as_a_workbook_is_still_read(tmp_path):
    path = tmp_path / "run.xls"
    path.write_text("0\t1,5\n1\t2,25\n")
    assert read_channels(path).values.tolist() == make_mask(str(path)).tolist() == [[0, 1.5], [1, 2.25]]


def test_messages_quote_cells_as_they_are(tmp_path):
    with pytest.raises(InputError, match="line 2: 'lamp off' is not a number"):
        read_channels(save_workbook(tmp_path / "run.xlsx", Data=[[1], ["lamp off"], [2]]))


def test_several_sheets_need_a_name_and_serve_as_masks(tmp_path):
    mask = [[1, -2, 0], [3, 4, -1]]
    path = save_workbook(
        tmp_path / "masks.xlsx", First=[[1, 2], [3, 4]], Second=[[], *([None, *r] for r in mask)]
    )
    with pytest.raises(InputError, match=r"First \(4 numbers\), Second \(6 numbers\).*--variable"):
        read_channels(path)
    assert make_mask(f"{path},variable=Second").tolist() == mask
    with pytest.raises(InputError, match="unknown sheet"):
        read_channels(path, "Third")


def test_doubtful_huge_and_damaged_workbooks_are_refused(tmp_path):
    path = tmp_path / "run.xlsx"
    with pytest.raises(InputError, match="decimals or thousands"):
        read_channels(save_workbook(path, Data=[["1,234"], ["2,345"]]))
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"] = book.active["XFD40000"] = 1
    book.save(path)
    with pytest.raises(InputError, match="40,000 rows and 16,384 columns, past the limit"):
        read_channels(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="cannot be read"):
        read_channels(path)


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.xlsx", "python_calamine", "workbooks"), ("a.tdms", "nptdms", "tdms")]
)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=rf"pip install .*\[{extra}\]"):
        read_channels(tmp_path / name)


def test_tdms_groups_units_and_interval(tmp_path):
    nptdms = pytest.importorskip("nptdms")
    path = tmp_path / "run.tdms"
    waveform = {"unit_string": "V", "wf_increment": 0.25}
    with nptdms.TdmsWriter(str(path)) as writer:
        for half in np.reshape(READINGS, (2, 2)):
            writer.write_segment([nptdms.ChannelObject("Scan", "Diode", half, waveform)])
        writer.write_segment([nptdms.ChannelObject("Log", "a", np.arange(3.0))])
        writer.write_segment([nptdms.ChannelObject("Log", "b", np.arange(2.0))])
    table = read_channels(path, "Scan")
    assert table.header == (("Time [s]", "Diode [V]"),)
    assert table.values.T.tolist() == [[0, 0.25, 0.5, 0.75], READINGS]
    assert read_channels(path, "Log/b").values.tolist() == [[0], [1]]
    for name, message in [
        (None, "several groups: Scan, Log"),
        ("Log", "different lengths"),
        ("x", "unknown"),
    ]:
        with pytest.raises(InputError, match=message):
            read_channels(path, name)


def save_wav(path, frames, width):
    with wave.open(str(path), "wb") as file:
        file.setparams((len(frames[0]), width, 8000, 0, "NONE", ""))
        for value in np.ravel(frames).tolist():
            # Only 8-bit samples are stored without a sign.
            stored = value + 128 if width == 1 else value
            file.writeframes(stored.to_bytes(width, "little", signed=width > 1))
    return path


@pytest.mark.parametrize("width", [1, 2, 3, 4])
@pytest.mark.parametrize("channels", [1, 2])
def test_wav_samples_are_the_converters_counts(tmp_path, width, channels):
    top = 2 ** (8 * width - 1)
    frames = np.array([[top - 1, 5], [-top, -7], [3, 0]])[:, :channels]
    table = read_channels(save_wav(tmp_path / "a.wav", frames, width))
    assert table.values[:, 1:].tolist() == frames.tolist()
    assert table.values[:, 0] == pytest.approx([0, 1 / 8000, 2 / 8000])


def test_a_wav_file_that_is_cut_short_huge_or_something_else(tmp_path, caplog):
    path = save_wav(tmp_path / "a.wav", [[1], [2], [3]], 2)
    path.write_bytes(path.read_bytes()[:-2])
    assert read_channels(path).values[:, 1].tolist() == [1, 2]
    assert "cut short" in caplog.text
    with path.open("ab") as file:
        file.truncate(arrays.MAX_BYTES // 4 + 8)
    with pytest.raises(InputError, match="past the limit"):
        read_channels(path)
    path.write_text("1\n2\n3\n" * 9)
    with pytest.raises(InputError, match="not a WAV file"):
        read_channels(path)
