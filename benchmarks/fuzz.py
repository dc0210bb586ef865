"""Feed a parser with atheris (`pip install atheris`). Anything but a result or its own refusal is a fault.

python benchmarks/fuzz.py text|grammar|replies [SECONDS]
"""

import contextlib
import logging
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["huffghost"]):
    from huffghost.acquisition import list_channels
    from huffghost.devices.buckets import replies, stream_codec
    from huffghost.devices.dmd.dlpc900 import codec as dlpc900_codec
    from huffghost.devices.motion import grbl_codec
    from huffghost.masks import InputError, InstrumentError, Scan, make_mask

SEEDS = {
    "text": [
        "Time (s),Signal (V)\n0.1,5.12\n0.2,4.3e-1\n",
        "Title\n\nZeit;Spannung (V)\n0,1;5,12\n0,2;4,30\n",
        "0 ms,512 mV\n20 ms,0.43 V\n",
        "time:40,light:611\ntime:60,light:612\n",
        "+611.0E-03VDC,+40.000SECS\n+612.0E-03VDC,+41.000SECS\n",
        "#S 1 ascan\n#L x  I0  Diode\n0 1 2\n1 1 3\n\n#S 2 ascan\n#L x  Diode\n0 4\n",
        'time\t0\t1\t2\n"light"\t5\t6\t7\n',
        "2024-01-02 10:00:00,1.5\n2024-01-02 10:00:01,(2.5)\n",
    ],
    "grammar": [
        *("fibonacci:7,b=4", "golay:4x2", "quasi:8x8", "alphabet:0:1:2:4:7:13", "barker:7,twin=true", "h5:2"),
        *("pell:7,project=1:-1", "design:4,bits=1", "probe:5,c3=1", "walsh:zigzag,count=9", "fourier:3"),
        *("random:9,seed=1", "speckle:4,grain=2", "ura", "raster", "m.npy,variable=a,order=F"),
    ],
    "replies": [
        *("+1.234E-09A,+0.5,+0", "NDCA+1.234E-09", "A0: 512", "*1.300E-5", "1,5;2,5", "error:9", "ALARM:1"),
        *("<Idle|MPos:0.000,-1.000,0.000|WCO:1,2,3>", "$23=3\n$130=200.0", "[OPT:VZ,15,128]"),
        stream_codec.encode("D", 0, 512),
    ],
}
SEARCHED = re.compile(r"design|airy|probe", re.I)
"""These families search for seconds by design, so they are tried with one-digit numbers alone."""


def text(data: bytes) -> None:
    Path("readings.txt").write_bytes(data)
    with contextlib.suppress(InputError):
        list_channels("readings.txt")


def grammar(data: bytes) -> None:
    spec = data.decode("utf-8", "replace")
    # A name that could be a path outside the empty working folder is not tried.
    if re.search(r"[/\\~]", spec) or (SEARCHED.search(spec) and re.search(r"\d[\d_]|\dx.*x", spec)):
        return
    with contextlib.suppress(InputError):
        make_mask(spec)
    with contextlib.suppress(InputError):
        Scan((4, 6), patterns=spec).patterns([0])


def instrument_replies(data: bytes) -> None:
    line = data.decode("ascii", "replace")
    parsers = [
        lambda: replies.parse_reply(line),
        lambda: grbl_codec.parse_report(line),
        lambda: grbl_codec.parse_settings(line.split("\n")),
        lambda: grbl_codec.forces_origin(line.split("\n")),
        lambda: grbl_codec.fault(line),
        lambda: dlpc900_codec.parse_report(data),
    ]
    for parse in parsers:
        with contextlib.suppress(InstrumentError):
            parse()
    # This codec refuses with a plain ValueError, to which its driver adds the port.
    with contextlib.suppress(ValueError, InstrumentError):
        stream_codec.readings(line.split("\n"), 1)


def main() -> None:
    name = sys.argv[1]
    seconds = sys.argv[2] if len(sys.argv) > 2 else "600"
    target = {"text": text, "grammar": grammar, "replies": instrument_replies}[name]
    logging.disable()
    warnings.simplefilter("error")
    os.chdir(tempfile.mkdtemp(prefix="huffghost-fuzz-"))
    print(f"The corpus and any failing input go to {Path.cwd()}")
    Path("corpus").mkdir()
    for number, seed in enumerate(SEEDS[name]):
        Path("corpus", str(number)).write_text(seed, "utf-8")
    options = [f"-max_total_time={seconds}", "-max_len=256", "-timeout=60", "-rss_limit_mb=4096"]
    atheris.Setup([sys.argv[0], "corpus", *options], target)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
