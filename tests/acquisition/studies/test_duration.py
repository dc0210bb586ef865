"""`estimate` against two references that share nothing with it: emulators' clocks, and sums done by hand.

A driver also waits by some of its own figures, such as the period of a fly scan. An emulated run follows
such a wait even when it is wrong, so only the sums can catch that.
"""

import math

import numpy as np
import pytest

from huffghost.acquisition import describe_scan, estimate, run_experiment

DLPC900 = {"driver": "dlpc900", "cell": 8}
ALP4 = {"driver": "alp4", "cell": 8}
DISPLAY = {"driver": "display", "resolution": [60, 80], "refresh_rate": 50, "latency": 2, "settle": 0.005}
PLATE = {"pitch": 0.5, "tiles": [[-10.0, -5.0], [-5.0, -5.0]], "backlash": 0.25}
GRBL = {"driver": "grbl", "port": "COM1", "speed": 2.0, "acceleration": 10.0, **PLATE}
EPICS = {"driver": "epics", "x_motor": "T:m1", "y_motor": "T:m2", "speed": 2.0, **PLATE}
KEITHLEY = {"driver": "keithley6485", "port": "COM2", "baud": 9600, "trigger_line": 1}
SR830 = {"driver": "sr830", "port": "COM2", "baud": 9600, "time_constant": 0.001, "triggered": True}
STREAM = {"driver": "stream", "port": "COM2", "baud": 19200}
SERIAL = {"driver": "serial", "port": "COM2", "baud": 9600}
VISA = {"driver": "visa", "resource": "USB0::0x1313::0x8078::P1::INSTR"}
NIDAQ = {"driver": "nidaq", "trigger": "PFI0"}

CHARACTER = 10 / 9600
"""Seconds on a serial line at 9600 baud, 8N1."""
XGA_PICTURE = 768 * 128 / 40e6
"""Seconds to upload 768 rows of 128 bytes at the default `usb_rate`."""
ALP_ALLOWANCE = 0.005
"""What `estimate` allows for the calls round each upload. No figure is published; the emulator has none."""


def raster(mode, exposure, side=4, **tables):
    """One exposure for each of side x side cells."""
    scan = {"mask": None, "patterns": "raster", "mode": mode, "exposure": exposure}
    return {"image": np.random.default_rng(0).random((side, side)), "scan": scan, **tables}


def plate(modulator, **tables):
    """Two tiles, each at 4 x 4 positions."""
    scan = {"mask": "fibonacci:3", "mode": "step", "exposure": 0.01}
    return {"image": np.ones((2, 2)), "scan": scan, "modulator": modulator, **tables}


def grbl_move(x, y):
    """Seconds from rest to rest at 2 mm/s and 10 mm/s². The two ramps take 0.4 mm between them."""
    length = math.hypot(x, y)
    if length < 0.4:
        return 2 * math.sqrt(length / 10)
    return length / 2 + 2 / 10


def motors_move(x, y):
    """Seconds for two motors that move together, each at 2 mm/s."""
    return max(x, y) / 2


def plate_travel(move):
    """Cells are 0.5 mm. A move backwards goes 0.25 mm too far, and returns."""
    along_rows = 24 * move(0.5, 0)
    to_next_rows = 6 * (move(1.5 + 0.25, 0.5) + move(0.25, 0))
    to_second_tile = move(5 - 1.5, 1.5 + 0.25) + move(0, 0.25)
    return along_rows + to_next_rows + to_second_tile


EMULATED = {
    "dlpc900 step": raster("step", 0.001, side=3, modulator=DLPC900),
    "dlpc900 fly": raster("fly", 0.001, side=8, modulator=DLPC900),
    "alp4 step": raster("step", 0.001, modulator=ALP4),
    "alp4 fly": raster("fly", 0.001, side=8, modulator=ALP4),
    "display step": raster("step", 0.02, modulator=DISPLAY),
    "grbl step": plate(GRBL),
    "keithley step": raster("step", 0.02, side=6, detector=KEITHLEY),
    "keithley fly": raster("fly", 0.01, side=8, detector=KEITHLEY),
    "sr830 step": raster("step", 0.002, detector=SR830),
    "sr830 fly": raster("fly", 0.002, side=8, detector=SR830, modulator={"settle": 0.01}),
    "stream step": raster("step", 0.01, detector=STREAM),
    "stream fly": raster("fly", 0.01, detector=STREAM),
    # `estimate` cannot know the length of a reply and takes 12 characters, which this object gives.
    "serial step": raster("step", 0.01, detector=SERIAL) | {"image": np.full((4, 4), 0.513671875)},
    "visa step": raster("step", 0.002, detector=VISA),
}
NOT_ESTIMATED = {
    # The way from home, at (-1, -1), to the first position, at (-11, -6).
    "grbl step": grbl_move(10.25, 5.25) + grbl_move(0.25, 0.25),
}
NOT_EMULATED = {"alp4 step": 16 * ALP_ALLOWANCE, "alp4 fly": ALP_ALLOWANCE}


@pytest.mark.parametrize("name", EMULATED)
def test_the_duration_is_within_a_tenth_of_the_emulators_clock(name, experiment, tmp_path):
    file = experiment(**EMULATED[name])
    stored = run_experiment(file, tmp_path / "s.h5", emulate=True)
    clocked = describe_scan(stored.path)["duration"]
    expected = clocked - NOT_ESTIMATED.get(name, 0) + NOT_EMULATED.get(name, 0)
    assert estimate(file)["duration"] == pytest.approx(expected, rel=0.1)


BY_HAND = {
    "no instrument": (raster("fly", 0.01, modulator={"settle": 0.005}), 16 * 0.015),
    "no instrument, step": (raster("step", 0.01, modulator={"settle": 0.005}), 16 * 0.015),
    "a late detector is read again": (raster("step", 0.01, detector={"lag": 2}), 16 * 3 * 0.01),
    # An image has 1080 rows of at least 4 bytes, which is 68 reports of 1 ms. Each of 17 entries takes two.
    "dlpc900 fly": (raster("fly", 0.05, modulator=DLPC900 | {"settle": 0.01}), 16 * 0.06 + 0.068 + 0.034),
    # A picture is held for 1 ms before it is read.
    "alp4 step": (EMULATED["alp4 step"], 16 * (ALP_ALLOWANCE + XGA_PICTURE + 0.001 + 0.001)),
    "alp4 fly": (EMULATED["alp4 fly"], ALP_ALLOWANCE + 64 * (XGA_PICTURE + 0.001)),
    # Settling and exposure take 25 ms, so two frames of 20 ms. The latency is two more.
    "display step": (EMULATED["display step"], 16 * 4 * 0.02),
    "grbl step": (plate(GRBL), plate_travel(grbl_move) + 32 * 0.01),
    "epics step": (plate(EPICS), plate_travel(motors_move) + 32 * 0.01),
    "a shutter closes for each move": (
        plate(EPICS, shutter={"driver": "sim", "delay": 0.2}),
        plate_travel(motors_move) + 32 * (0.01 + 2 * 0.2),
    ),
    # READ? and CR, then a reading of 14 bytes.
    "keithley step": (raster("step", 0.04, detector=KEITHLEY), 16 * (0.04 + (6 + 14) * CHARACTER)),
    # Arming is given 0.1 s, and the block's commands are about 180 characters.
    "keithley fly": (EMULATED["keithley fly"], 0.1 + 64 * 0.01 + (180 + 64 * 14) * CHARACTER),
    # Two RC stages reach 99.9% in 9.2 time constants. The query has 14 characters, and its replies 11.
    "sr830 step": (
        raster("step", 0.002, detector=SR830 | {"time_constant": 0.03}),
        16 * (9.2 * 0.03 + (14 + 11) * CHARACTER),
    ),
    # A stored point has 15 bytes, and the block's commands are about 80 characters.
    "sr830 fly": (EMULATED["sr830 fly"], 64 * 0.012 + (80 + 64 * 15) * CHARACTER),
    # A frame is a letter, words of four digits, a checksum of four and LF: three words out and two back.
    "stream step": (EMULATED["stream step"], 16 * (0.01 + (18 + 14) * 10 / 19200)),
    # Readings travel as the block plays, and the last is waited for. Arming is 14 + 14, and stopping 6 + 10.
    "stream fly": (EMULATED["stream fly"], 17 * 0.01 + 44 * 10 / 19200),
    "serial step": (EMULATED["serial step"], 16 * (0.01 + (6 + 12) * CHARACTER)),
    # A PM100 takes 3 ms for one average.
    "visa step": (EMULATED["visa step"], 16 * (0.002 + 0.003)),
    "epics detector": (raster("step", 0.5, detector={"driver": "epics", "pv": "T:counts"}), 16 * 0.5),
    "the last scan of a series starts at 20 s": (
        raster("step", 0.1, series={"driver": "time", "count": 3, "step": 10.0}),
        20 + 16 * 0.1,
    ),
    "nidaq step": (raster("step", 0.01, detector=NIDAQ), 16 * 0.01),
    # The driver waits one more exposure and 10 ms, for a trigger too many.
    "nidaq fly": (raster("fly", 0.01, detector=NIDAQ), 17 * 0.01 + 0.01),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_the_duration_is_within_a_twentieth_of_a_sum_by_hand(name, experiment):
    tables, seconds = BY_HAND[name]
    assert estimate(experiment(**tables))["duration"] == pytest.approx(seconds, rel=0.05)
