"""The driver on slmsuite's own simulated SLM."""

import importlib
import inspect
import warnings

import numpy as np
import pytest

from huffghost.devices import Slmsuite
from huffghost.devices.display.slmsuite import CLASSES
from huffghost.masks import InputError, InstrumentError, Patterns

SIMULATED = {"model": "simulated", "resolution": (110, 130), "wav_um": 0.633, "settle": 0.0}


@pytest.fixture
def library():
    return pytest.importorskip("slmsuite.hardware.slms.simulated")


@pytest.mark.parametrize("bits", [8, 10])
def test_every_grey_level_passes_unchanged(library, bits):
    top = 2**bits - 1
    levels = np.arange(top + 1).reshape(16, -1)
    # A design wavelength and a wavefront correction would each change any phase.
    options = [["wav_design_um", 1.064], ["pitch_um", [8, 9.2]]]
    with Slmsuite(**SIMULATED, bits=bits, cell=2, origin=(3, 1), options=options) as modulator:
        slm = modulator._slm
        assert not slm.display.any(), "slmsuite opens it bright"
        slm.source["phase"] = np.random.default_rng(0).random(slm.shape)
        modulator.show(Patterns.from_frames(levels[np.newaxis], top))
        expected = np.zeros((110, 130))
        expected[3:35, 1 : 1 + 2 * levels.shape[1]] = np.kron(levels, np.ones((2, 2)))
        assert np.array_equal(slm.display, expected)
        assert slm.pitch_um.tolist() == [8, 9.2]
    assert not slm.display.any()


@pytest.mark.parametrize("model", CLASSES)
def test_each_of_slmsuites_classes_takes_our_keywords(library, model):
    with warnings.catch_warnings():
        # Each module warns that its maker's SDK is missing.
        warnings.simplefilter("ignore")
        module = importlib.import_module(f"slmsuite.hardware.slms.{model}")
    kind = getattr(module, CLASSES[model])
    assert issubclass(kind, library.SLM)
    named = {*inspect.signature(kind).parameters}
    if model in ("simulated", "texasinstruments"):
        # These hand their keywords on.
        named |= {*inspect.signature(kind.__base__).parameters}
    assert {*Slmsuite(**SIMULATED | {"model": model})._keywords()} <= named


@pytest.mark.parametrize(("shape", "bits"), [((130, 110), 8), ((110, 130), 10)])
def test_another_size_or_depth_is_refused_and_left_dark(library, shape, bits):
    slm = library.SimulatedSLM(shape[::-1], bitdepth=bits)
    with pytest.raises(InputError, match=rf"\[{shape[0]}, {shape[1]}\] and bits = {bits}"):
        Slmsuite(**SIMULATED, backend=lambda **keywords: slm).open()
    assert not slm.display.any()


def test_a_wrong_option_is_named(library):
    with pytest.raises(InstrumentError, match="modulator: slmsuite failed.*'pitch'.*Check options"):
        Slmsuite(**SIMULATED, options=[["pitch", 8]]).open()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "mylab.slm:Mine"}, "unknown model"),
        ({"options": [["bitdepth", 10]]}, "Use the key bits"),
        ({"options": [["name", "a"], ["name", "b"]]}, "name twice"),
    ],
)
def test_settings_are_checked_without_the_library(settings, message):
    with pytest.raises(InputError, match=message):
        Slmsuite(**SIMULATED | settings)
