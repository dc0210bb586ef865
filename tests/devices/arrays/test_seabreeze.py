"""The spectrometer, on its emulator and on the real library over a mock USB device."""

import array
import json
import struct
import time
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile

from huffghost.acquisition import reconstruct_file, run_experiment
from huffghost.devices import Bench, Seabreeze
from huffghost.devices.emulators.buckets.seabreeze import Spectrometer
from huffghost.masks import InputError, InstrumentError, Patterns

EXPOSURE = 0.01


def emulated(bench, **settings):
    backend = Spectrometer(bench.bucket, settings.get("span"), None)
    return Seabreeze(backend=backend, clock=bench.clock, **settings)


@pytest.mark.parametrize("depth", [0, 1, 7])
@pytest.mark.parametrize("idle", [0.0, 0.02, 0.5, 0.99, 1.5, 20.3])
def test_no_spectrum_is_older_than_the_pattern(depth, idle):
    bench = Bench(np.ones((2, 2)))
    with emulated(bench, channels=1) as bucket:
        bucket.backend.frames.depth = depth
        assert bucket.measure(EXPOSURE) == 100
        bucket.wait(idle * EXPOSURE)
        bench.show(Patterns.uniform((2, 2), 1, 1))
        began = bench.clock.now()
        assert bucket.measure(EXPOSURE) == 50_100
        assert bench.clock.now() - began < 3.02 * EXPOSURE


def test_the_emulator_gives_a_plain_reader_old_light():
    bench = Bench(np.ones((2, 2)))
    with emulated(bench, channels=1) as bucket:
        bucket.measure(EXPOSURE)
        bucket.wait(1.25 * EXPOSURE)
        bench.show(Patterns.uniform((2, 2), 1, 1))
        spectra = [bucket.backend.intensities()[0] for _ in range(3)]
    assert spectra == pytest.approx([100, 37_600, 50_100], abs=5)


def test_a_buffer_is_cleared_and_smoothing_is_turned_off():
    calls = []
    bucket = emulated(Bench(np.ones((2, 2))), channels=1)
    bucket.backend.model = "QE-PRO"
    with pytest.raises(InstrumentError, match="cannot clear the buffer"):
        bucket.open()
    bucket.backend.f.data_buffer = SimpleNamespace(clear=lambda: calls.append("clear"))
    bucket.backend.f.spectrum_processing = SimpleNamespace(
        set_boxcar_width=lambda width: calls.append(("boxcar", width)),
        set_scans_to_average=lambda scans: calls.append(("average", scans)),
    )
    with bucket:
        bucket.measure(EXPOSURE)
    assert calls == [("boxcar", 0), ("average", 1), "clear"]


def test_wavelengths_reach_the_file_the_plot_and_the_tiff(experiment, tmp_path):
    cube = np.random.default_rng(0).random((2, 3, 4))
    path = experiment(
        cube,
        scan={"mask": None, "patterns": "raster", "exposure": EXPOSURE},
        detector={"driver": "seabreeze", "span": [500, 580], "channels": 4},
        series={"driver": "sim", "positions": [0, 1]},
    )
    run_experiment(path, tmp_path / "s.h5", emulate=True)
    image = reconstruct_file(tmp_path / "s.h5", tmp_path / "s.tif").image
    gain = 50_000 / cube.sum(axis=(0, 1)).max()
    assert image[1] == pytest.approx(100 + gain * cube, abs=1)
    with h5py.File(tmp_path / "s.h5") as file:
        plot = file["entry"][file["entry"].attrs["default"]]
        axis = plot[plot.attrs["axes"][0]]
        wavelengths = axis[()].tolist()
        assert wavelengths == pytest.approx([510, 530, 550, 570], abs=1)
        assert dict(axis.attrs) == {"long_name": "wavelength (nm)", "units": "nm"}
        for group in (file["entry/data"], file["entry/image"]):
            assert group[group.attrs["axes"][-1]][()].tolist() == wavelengths
    with tifffile.TiffFile(tmp_path / "s.tif") as tiff:
        about = tiff.imagej_metadata
    assert [float(label.split()[1]) for label in about["Labels"]] == pytest.approx(2 * wavelengths)
    assert json.loads(about["Info"])["channel_axis"]["values"] == wavelengths


def test_an_impossible_exposure_leaves_no_file(experiment, tmp_path):
    path = experiment(scan={"exposure": 1e-4}, detector={"driver": "seabreeze", "channels": 1})
    with pytest.raises(InputError, match="takes 0.001 to 65 s"):
        run_experiment(path, tmp_path / "s.h5", emulate=True)
    assert not (tmp_path / "s.h5").exists()


class Usb2000Plus:
    """A pyusb device. Pixel p lies at 400 + p / 4 nm, and the converter saturates at 60,000."""

    idVendor = 0x2457
    idProduct = 0x101E
    bus = 1
    backend = None
    default_timeout = 1000

    def __init__(self):
        self.address = id(self)
        self.slots = {0: "USB2+F1", 1: "400", 2: "0.25", 3: "0", 4: "0", 6: "0.9", 7: "2e-6", 14: "1"}
        self.counts = 1000 + 10 * np.arange(2048)
        self.microseconds = None
        self.mode = 3

    def is_kernel_driver_active(self, interface):
        return False

    def set_configuration(self):
        pass

    def get_active_configuration(self):
        return []

    def reset(self):
        pass

    def write(self, endpoint, data, timeout):
        command = data[0]
        if command == 0x02:
            (self.microseconds,) = struct.unpack("<I", data[1:])
        elif command == 0x0A:
            self.mode = data[1]
        elif command == 0x05 and data[1] == 17:
            self.reply = data + struct.pack("<4xH9x", 60_000)
        elif command == 0x05:
            self.reply = data + self.slots[data[1]].encode().ljust(15, b"\0")
        elif command == 0x6B:
            self.reply = data[1:] + struct.pack("<H", 0x2000)
        elif command == 0xFE:
            self.reply = struct.pack("<14xBx", 0x80)
        elif command == 0x09:
            time.sleep(self.microseconds / 1e6)
            self.reply = self.counts.astype("<u2").tobytes() + b"\x69"
        return len(data)

    def read(self, endpoint, size, timeout):
        return array.array("B", self.reply)


@pytest.fixture
def usb(monkeypatch):
    transport = pytest.importorskip("seabreeze.pyseabreeze.transport")
    device = Usb2000Plus()
    monkeypatch.setattr("usb.core.find", lambda **keywords: [device])
    # The library would look for spectrometers on the network too, and sleep after each opening.
    monkeypatch.setattr(transport.IPv4Transport, "list_devices", lambda **keywords: [])
    monkeypatch.setattr("seabreeze.pyseabreeze.protocol.time", SimpleNamespace(sleep=lambda seconds: None))
    return device


def test_the_real_library_gives_bands_and_flags_saturation(usb):
    # The band edge lies between pixels 407 and 408.
    usb.counts[408] = 60_000
    with Seabreeze(library="pyseabreeze", span=(500, 503.75), channels=2, serial="USB2+F1") as bucket:
        reading = bucket.measure(0.002)
        assert bucket.identity == "Ocean USB2000PLUS USB2+F1"
        assert bucket.channel_axis.values == (500.875, 502.875)
    assert (usb.mode, usb.microseconds) == (0, 2000)
    assert reading == pytest.approx([5035 * 65535 / 60_000, np.inf])


@pytest.mark.parametrize(("dark", "linear"), [(True, False), (False, True), (True, True)])
def test_corrections_are_the_librarys_own_and_keep_the_flag(usb, dark, linear):
    usb.counts[1000] = 60_000
    settings = {"correct_dark": dark, "correct_nonlinearity": linear}
    with Seabreeze(library="pyseabreeze", channels=2048, **settings) as bucket:
        reading = bucket.measure(0.001)
        expected = bucket._spectrometer.intensities(dark, linear)
    expected[1000] = np.inf
    assert reading == pytest.approx(expected)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"serial": "other"}, InstrumentError, "set serial to one of .*'USB2.F1'"),
        ({"span": (300, 500)}, InputError, "covers 400.00 to 911.75 nm"),
        ({"span": (500, 501)}, InputError, "has 5 pixels"),
        ({"span": (600, 500)}, InputError, "shortest, longest"),
    ],
)
def test_what_the_spectrometer_lacks_is_named(usb, settings, error, message):
    with pytest.raises(error, match=message):
        Seabreeze(library="pyseabreeze", channels=8, **settings).open()
