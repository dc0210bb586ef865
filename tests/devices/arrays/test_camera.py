"""The camera, on its emulator and on Micro-Manager's demo camera."""

from importlib.util import find_spec

import numpy as np
import pytest

from huffghost.devices import Bench, Camera
from huffghost.devices.emulators.buckets.camera import Core
from huffghost.masks import InputError, InstrumentError, Patterns

CONFIG = """\
Property,Core,Initialize,0
Device,Cam,DemoCamera,DCam
Property,Core,Initialize,1
Property,Core,Camera,Cam
"""
REGIONS = [[0, 0, 4, 6], [100, 30, 7, 200]]


@pytest.fixture
def demo(tmp_path, monkeypatch):
    # With this set, pymmcore-plus writes no log into the user's folders.
    monkeypatch.setenv("PYTEST_RUNNING", "1")
    if not find_spec("pymmcore_plus"):
        pytest.skip("needs the camera extra")
    folder = pytest.importorskip("mm_test_adapters").device_adapter_path()
    (tmp_path / "demo.cfg").write_text(CONFIG)
    return lambda **settings: Camera(**{"config": str(tmp_path / "demo.cfg"), "folder": folder} | settings)


@pytest.mark.parametrize("pixels", ["8bit", "16bit", "32bitRGB"])
def test_each_region_of_the_demo_camera_is_a_channel(demo, pixels):
    with demo(regions=REGIONS, properties=[["PixelType", pixels], ["Binning", 2]]) as camera:
        reading = camera.measure(0.002)
        frame = camera._core.getImage().astype(int)
        assert camera._core.getExposure() == 2
        assert "DemoCamera DCam, 256x256" in camera.identity
        assert ["Binning", "2"] in camera.describe()["bucket"]["camera_properties"]
    assert reading.tolist() == [frame[:4, :6].sum(), frame[100:107, 30:230].sum()]
    assert reading.min() > 0


def test_saturation_is_judged_by_the_cameras_own_bits(demo):
    twelve_bits = [["PixelType", "16bit"], ["BitDepth", 12]]
    with demo(properties=twelve_bits) as camera:
        assert np.isfinite(camera.measure(0.002))
        camera._core.setProperty("Cam", "SaturatePixels", 1)
        assert np.isinf(camera.measure(0.002))
        assert camera._core.getImage().max() == 4095


@pytest.mark.parametrize(
    ("settings", "exposure", "message"),
    [
        ({}, 20.0, "took 0.01 s for exposure = 20 s"),
        ({}, 0.000124, "took 0.00012 s for exposure = 0.000124 s"),
        ({"regions": [[500, 0, 13, 1]]}, 0.001, "leaves the frame of 512 rows"),
        ({"properties": [["binning", 2]]}, 0.001, "no property 'binning'. It has: .*Binning"),
        ({"properties": [["Binning", 3]]}, 0.001, "bucket: Micro-Manager failed.*Binning"),
        ({"properties": [["BitDepth", 12], ["PixelType", "8bit"]]}, 0.001, "took '8' for BitDepth = 12"),
        ({"config": "absent.cfg"}, 0.001, "no configuration at .*absent.cfg. Give its full path"),
        ({"label": "Other"}, 0.001, "bucket: Micro-Manager failed.*Other"),
    ],
)
def test_what_the_demo_camera_cannot_do_is_named(demo, settings, exposure, message):
    with pytest.raises((InputError, InstrumentError), match=message), demo(**settings) as camera:
        camera.measure(exposure)


def test_a_camera_that_runs_freely_is_refused_until_frames_are_discarded():
    bench = Bench(np.array([[[1.0, 0.5]]]))
    core = Core(bench.bucket, {"regions": REGIONS, "discard": 2})
    with Camera(config="any", regions=REGIONS, backend=core, clock=bench.clock) as camera:
        camera.wait(0.25)
        bench.show(Patterns.uniform((1, 1), 1, 1))
        with pytest.raises(InstrumentError, match="set discard = 2"):
            camera.measure(0.1)
        camera.discard.put(2)
        assert camera.measure(0.1).tolist() == [24 * 50_100, 1400 * 25_100]
        camera.overload.put(30_000)
        assert camera.measure(0.1).tolist() == [np.inf, 1400 * 25_100]
