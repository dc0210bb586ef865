import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from huffghost.devices import Bench, SerialBucket
from huffghost.devices.buckets.replies import parse_reply
from huffghost.devices.emulators.buckets.serial import LineMeter
from huffghost.masks import InstrumentError

from support.script import Script


def converse(*replies, count=1, **settings):
    settings = {"timeout": 0.3, "boot_time": 0.0, **settings}
    with Script([b"0\n"], *replies) as meter, SerialBucket(port=meter.port, **settings) as bucket:
        return [bucket.measure(1e-4).tolist() for _ in range(count)]


@given(
    st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=4),
    st.sampled_from([",", ", ", ";", " ", "\t"]),
    st.sampled_from(["{!r}", "{:+.17E}", "{:.17e}A", "{!r} mV"]),
)
def test_any_printed_numbers_are_read_back(values, separator, form):
    assert parse_reply(separator.join(map(form.format, values)))[0].tolist() == values


@given(st.text())
def test_any_text_is_numbers_or_none(text):
    reply = parse_reply(text)
    assert reply is None or len(reply[0]) >= 1


@pytest.mark.parametrize("line", ["Ready v1.2", "1.2.3", "1.5E", "1.5E-", "", "12\xff4", "ERR 5"])
def test_a_banner_or_a_damaged_reply_is_not_a_reading(line):
    assert parse_reply(line) is None


@pytest.mark.parametrize(
    "line", ["ERR: 5", "Error=5", "E1: 3", "NACK-1", "A0:", "A0", "A0 512", "12:30", "CH 1: 5", "*", "NDCA1"]
)
def test_a_code_or_a_label_is_not_a_reading(line):
    assert parse_reply(line) is None


@given(
    st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=3),
    st.sampled_from([",", ", ", " ", "\t"]),
    st.sampled_from(["*{0:.17E}", "NDCA{0:+.17E}", "A{1}: {0!r}", "ch{1}={0!r}", "V = {0!r} mV"]),
    st.integers(0, 99),
)
def test_a_prefix_or_label_adds_no_number(values, separator, form, channel):
    line = separator.join(form.format(value, channel) for value in values)
    assert parse_reply(line)[0].tolist() == values


def test_prefixes_that_mean_overload_and_a_label_that_changes():
    replies = [[b"ODCA+1.999E-09\n"], [b"*OVER\n"], [b"A0: 512\n"]]
    assert converse(*replies, count=3) == [[np.inf], [np.inf], [512]]
    with pytest.raises(InstrumentError, match="not in 'A0'"):
        converse([b"A0: 512\n"], [b"Temp: 21\n"], count=2, retries=0)


@pytest.mark.parametrize("query", ["READ?", "1"])
def test_an_echo_is_not_a_reading(query):
    script = Script(*([f"{query}\r\n".encode(), 0.01, b"%d\r\n" % value] for value in (0, 7, 1)))
    with script, SerialBucket(port=script.port, query=query, timeout=0.3, retries=0) as bucket:
        assert [bucket.measure(1e-4)[0] for _ in range(2)] == [7, 1]


def test_a_reading_that_equals_the_query_and_a_prompt_after_it():
    assert converse([b"1\n=>\n"], [b"2\n2\n"], count=2, query="1", retries=0) == [[1], [2]]


def test_an_echo_with_no_line_end():
    class Echoing(Script):
        def receive(self, data):
            self.send(data + b"512\r\n")

    with Echoing() as meter, SerialBucket(port=meter.port, query="A0", terminator="") as bucket:
        assert bucket.measure(1e-4).tolist() == [512]


def test_a_meter_that_needs_setup_before_it_answers():
    class Local(Script):
        def line(self, text):
            self.heard.append(text)
            if text == "READ?" and "SYST:REM" in self.heard:
                self.send(b"+1.5E+00\r\n")

    keys = {"setup": ["SYST:REM"], "timeout": 0.2, "boot_time": 0.0}
    with Local() as meter, SerialBucket(port=meter.port, **keys) as bucket:
        assert bucket.measure(1e-4).tolist() == [1.5]
    assert meter.heard.count("SYST:REM") == 1


def test_a_slow_answer_to_setup_is_not_a_reading():
    assert converse([0.3, b"1\n"], [0.2, b"5\n"], setup=["*OPC?"], timeout=1.0) == [[5]]


def test_a_spare_line_does_not_shift_a_slow_meter():
    replies = [[0.05, b"1\n"], [b"99\n", 0.05, b"2\n"], [0.05, b"2\n"], [0.05, b"3\n"]]
    assert converse(*replies, count=3) == [[1], [2], [3]]


def test_a_meter_that_is_always_late_is_never_read_one_behind():
    replies = [[0.5, b"1\n"], [0.5, b"1\n"], [b"2\n"]]
    assert converse(*replies, count=2, timeout=0.2) == [[1], [2]]


def test_replies_in_pieces_with_any_line_end():
    replies = [[b"+1.2", 0.03, b"3E-09\r"], [b"2\r", 0.03, b"\n"], [b"3\n\r"], [b"\n4\n"]]
    assert converse(*replies, count=4) == [[1.23e-9], [2], [3], [4]]


def test_a_board_that_boots_late_and_prints_a_banner():
    script = Script([], [b"\xff\x00Meter 2.1\r\n", b"7\r\n"], [], [b"8\r\n"])
    with script, SerialBucket(port=script.port, timeout=0.2, query="R", setup=["GAIN 2"]) as bucket:
        assert "Meter 2.1" in bucket.identity
        assert bucket.measure(1e-4).tolist() == [8]
    assert script.heard == ["R", "R", "GAIN 2", "R"]


def test_a_late_reply_is_not_taken_for_the_next_exposure():
    assert converse([0.4, b"1\n"], [0.05, b"1\n"], [b"2\n"], count=2) == [[1], [2]]


def test_garbled_replies_are_retried_a_bounded_number_of_times():
    assert converse([b"1.#2\n"], [b"5\n"], timeout=0.1) == [[5]]
    with pytest.raises(InstrumentError, match=r"'\?' on port .* not a number. It was asked 2 times"):
        converse([b"?\n"], [b"?\n"], [b"5\n"], retries=1, timeout=0.1)


def test_overloads_columns_and_units():
    assert converse([b"+9.9E37\n"], [b"1023\n"], [b"1022\n"], count=3, overload=1023) == [
        [np.inf],
        [np.inf],
        [1022],
    ]
    assert converse([b"1,2,3\n"], column=1, channels=2) == [[2, 3]]
    with pytest.raises(InstrumentError, match="gives 2 values, not 1"):
        converse([b"1,5\n"], retries=0)
    with pytest.raises(InstrumentError, match="not in 'mV'"):
        converse([b"900 mV\n"], [b"1.1 V\n"], count=2, retries=0)


def test_absent_silent_and_unplugged_meters_are_named(tmp_path):
    with pytest.raises(InstrumentError, match=r"(?s)bucket: port .*absent cannot be opened.*Serial ports"):
        SerialBucket(port=str(tmp_path / "absent")).open()
    with Script() as meter, pytest.raises(InstrumentError, match="with nothing"):
        SerialBucket(port=meter.port, timeout=0.05, boot_time=0.0).open()
    with Script([b"0\n"]) as meter, SerialBucket(port=meter.port) as bucket:
        meter.unplug()
        with pytest.raises(InstrumentError, match="unplugged"):
            bucket.measure(0.05)


def test_the_emulator_works_on_a_loopback_socket():
    meter = LineMeter(Bench(np.ones((2, 2)), dark=0.25).bucket, {"query": "READ?"}, use_socket=True)
    with meter, SerialBucket(port=meter.port) as bucket:
        assert meter.port.startswith("socket://127.0.0.1:")
        assert [bucket.measure(1e-4)[0] for _ in range(5)] == [0.25] * 5
