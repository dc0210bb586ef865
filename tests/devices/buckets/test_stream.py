import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from huffghost.devices import Bench
from huffghost.devices.buckets.stream import StreamBucket
from huffghost.devices.buckets.stream_codec import decode, encode, readings
from huffghost.devices.emulators.buckets.stream import StreamBoard, _sealed
from huffghost.masks import Block, InputError, InstrumentError, Patterns, TriggerError

from support.meters import emulated, scan_of
from support.paths import ROOT
from support.script import Script

WORDS = st.lists(st.integers(0, 65535), min_size=1, max_size=9)
AVR = Path("/usr/share/arduino/hardware/arduino/avr")
"""Where Debian puts the Arduino core."""
ARDUINO = """
#include <cstdint>
#include <cstdio>
#include <cstring>
enum { A0, INPUT, RISING };
int incoming = -1, level = 100;
unsigned long now = 0;
void (*edge)();
struct {
  void begin(long) {}
  bool available() { return incoming >= 0; }
  int read() { int c = incoming; incoming = -1; return c; }
  void write(const uint8_t *text, int length) { fwrite(text, 1, length, stdout); }
} Serial;
unsigned long micros() { return now; }
int analogRead(int) { now += 112; return level; }
void pinMode(int, int) {}
int digitalPinToInterrupt(int pin) { return pin; }
void attachInterrupt(int, void (*handler)(), int) { edge = handler; }
#include "stream.ino"
int main() {
  setup();
  for (int c; (c = getchar()) != EOF;) {
    if (c == '^') edge();
    else if (c == '!') level = 1023;
    else { incoming = c; loop(); }
  }
}
"""


def board(flaws=None):
    return emulated(StreamBucket, flaws, port="COM1")


@given(WORDS)
def test_frames_match_the_emulators_and_are_read_back(words):
    assert _sealed("123456789").endswith("29B1")  # the published check value of this CRC
    frame = _sealed("R" + "".join(f"{word:04X}" for word in words))
    assert encode("R", *words) == frame
    assert decode(frame, "R", len(words)) == words


@given(WORDS, st.integers(0, 99), st.text("0123456789ABCDEFRa \xff", max_size=2))
def test_a_changed_lost_or_added_character_is_refused(words, place, other):
    frame = encode("R", *words)
    place %= len(frame)
    assume(other != frame[place])
    with pytest.raises(ValueError):
        decode(frame[:place] + other + frame[place + 1 :], "R", len(words))


@given(st.text())
def test_other_text_is_refused(text):
    with pytest.raises(ValueError):
        decode(text, "R", 2)


def test_numbers_wrap_round():
    assert readings([encode("R", 65535, 1), encode("R", 0, 2)], 1, 65535).tolist() == [[1], [2]]


def test_the_conversation_of_a_step_and_a_block():
    with board({"saturation": 3.9}) as rig:
        rig.light(50)
        assert rig.bucket.measure(0.1).tolist() == [16384]
        assert rig.fly([25, 100], exposure=0.0015).tolist() == [8192, np.inf]
        assert [frame[:-4] for frame in rig.far.heard[-3:]] == ["T0001000186A0", "A000003E8", "S"]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda frames: [frames[0].replace("2", "3"), *frames[1:]], "bad checksum"),
        (lambda frames: frames[::2], "number 2 where 1 was due"),
        (lambda frames: frames[:-1], "3 triggers for 2 readings"),
    ],
)
def test_a_damaged_block_can_be_taken_again(damage, words):
    with board() as rig:
        rig.far.damage = damage
        with pytest.raises(TriggerError, match=words):
            rig.fly([25, 50, 75])
        rig.far.damage = list
        assert rig.fly([25, 50, 75]).tolist() == [8192, 16384, 24576]


def test_a_block_larger_than_the_ports_buffer_is_drained_as_it_plays():
    with board() as rig:
        assert rig.fly([25, 50] * 4000).tolist() == [8192, 16384] * 4000


def test_a_pause_a_missed_trigger_silence_and_unplugging():
    with board() as rig:
        rig.arm(3)
        rig.bucket.pause()
        with pytest.raises(TriggerError, match="1 readings arrived for 2"):
            rig.fly([25], 2)
        for fault, words in (
            (lambda: setattr(rig.far, "silent", True), "no reply"),
            (rig.far.unplug, "gone"),
        ):
            rig.far.silent = False
            rig.arm(1)
            fault()
            with pytest.raises(InstrumentError, match=words):
                rig.bucket.complete().wait(5)


def test_a_booting_board_is_waited_for_and_a_stale_reading_refused():
    frames = ["boot", _sealed("I00010001"), _sealed("R00000005"), _sealed("R00010006")]
    script = Script(*([f"{frame}\n".encode()] for frame in frames))
    with script, StreamBucket(port=script.port, timeout=0.1) as bucket:
        assert bucket.measure(0.001).tolist() == [6]
    with Script([b"512\n"]) as other, pytest.raises(InstrumentError, match="no stream board.*'512'"):
        StreamBucket(port=other.port, timeout=0.2, boot_time=0.0).open()


def test_a_rate_that_the_baud_rate_cannot_carry_is_refused():
    bucket = StreamBucket(port="COM1", baud=115200)
    bucket.check_scan(scan_of(0.00122), True)
    with pytest.raises(InputError, match="115200 baud carries 823 readings a second"):
        bucket.check_scan(scan_of(0.00121), True)


@pytest.mark.parametrize("channels", [4, 6, 8])
def test_the_default_dead_time_suits_the_channels(channels):
    bench = Bench(np.ones((2, 2, channels)))
    frames = Patterns.from_frames(np.full((3, 2, 2), 50), 100)

    def fly(port, **keys):
        with StreamBucket(port=port, channels=channels, clock=bench.clock, **keys) as bucket:
            bench.exposure = 0.003
            bucket.prepare(Block(scan_of(0.003), np.zeros(3, int), 3)).wait(5)
            bucket.kickoff().wait(5)
            bench.play(frames, 0, 0.003)
            bucket.complete().wait(5)
            return bucket.read()["bucket"]["value"]

    with StreamBoard(bench.bucket, 500000) as far:
        assert fly(far.port).tolist() == [[16384] * channels] * 3
        with pytest.raises(TriggerError, match="raise dead_time"):
            fly(far.port, dead_time=0.0005)


def test_a_window_too_short_to_convert_every_channel_is_refused():
    with pytest.raises(InputError, match="Use 0.0016 to"):
        StreamBucket(port="COM1", channels=6, dead_time=0.001).check_scan(scan_of(0.0012), True)


@pytest.mark.skipif(
    not (shutil.which("avr-g++") and AVR.is_dir()), reason="needs arduino-core-avr, gcc-avr and avr-libc"
)
def test_the_avr_compiler_builds_the_sketch_for_an_uno(tmp_path):
    core = AVR / "cores" / "arduino"
    uno = ["-mmcu=atmega328p", "-DF_CPU=16000000L", "-Os", "-ffunction-sections", "-fdata-sections"]
    uno += ["-I", core, "-I", AVR / "variants" / "standard"]
    cpp = ["avr-g++", *uno, "-std=gnu++11", "-fno-exceptions", "-fno-threadsafe-statics"]
    c_files = ["wiring", "wiring_analog", "wiring_digital", "WInterrupts", "hooks"]
    cpp_files = ["main", "HardwareSerial", "HardwareSerial0", "Print", "abi"]
    sketch = ROOT / "examples" / "stream" / "stream.ino"

    def run(*command):
        subprocess.run(command, cwd=tmp_path, check=True)

    run("avr-gcc", *uno, "-c", *(core / f"{name}.c" for name in c_files))
    run(*cpp, "-c", *(core / f"{name}.cpp" for name in cpp_files))
    run(*cpp, "-Wall", "-Werror", "-include", "Arduino.h", "-x", "c++", "-c", sketch, "-o", "sketch.o")
    run(*cpp, "-Wl,--gc-sections", *tmp_path.glob("*.o"), "-o", "stream.elf")
    sizes = subprocess.check_output(["avr-size", tmp_path / "stream.elf"], text=True).splitlines()[1]
    code, data, zeroed = map(int, sizes.split()[:3])
    # An Uno has 32,256 bytes of flash beside its bootloader, and 2 KiB of RAM, half of it left for the stack.
    assert 0 < code + data <= 32256
    assert data + zeroed <= 1024


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
def test_the_sketch_speaks_the_protocol(tmp_path):
    (tmp_path / "board.cpp").write_text(ARDUINO)
    folder = ROOT / "examples" / "stream"
    subprocess.run(
        ["g++", "-Wall", "-Werror", "-I", folder, "board.cpp", "-o", "b"], cwd=tmp_path, check=True
    )
    sent = [encode("I"), encode("T", 9, 0, 500), encode("A", 0, 500), "^", "^^", "!^", encode("S"), "^"]
    sent += ["I0000", encode("X"), encode("A", 0, 99), ""]
    output = subprocess.check_output([tmp_path / "b"], input="\n".join(sent), text=True)
    bodies = "I00010001 R00091900 A000001F4 R00001900 R00011900 R0003FFFF S0004 E0001 E0002 E0003"
    assert output.split() == [_sealed(body) for body in bodies.split()]
