import inspect
from enum import Enum

import numpy as np
import pytest

from huffghost.acquisition.session.engine import run_experiment
from huffghost.devices import Bench
from huffghost.devices.buckets.nidaq import NiDaq, average
from huffghost.devices.emulators.buckets.nidaq import Card
from huffghost.masks import InputError, InstrumentError, Patterns, Scan, TriggerError

SCAN = Scan((2, 2), "fibonacci:3", exposure=0.001)
RAMP = Patterns.from_frames(np.arange(1, 5).repeat(4).reshape(4, 2, 2), 4)
KINDS = pytest.mark.parametrize("kind", [{}, {"pulses": "PFI8"}], ids=["analog", "counting"])


def wired(flaws=None, wrap=lambda card: card, **settings):
    bench, settings = Bench(np.ones((2, 2)), **flaws or {}), {"trigger": "PFI0", **settings}
    card = Card(bench.bucket, settings)
    return bench, card, NiDaq(clock=bench.clock, backend=wrap(card), **settings)


def fly(bench, daq, bursts=1):
    daq._call(lambda: daq._arm(4, SCAN))
    for _ in range(bursts):
        bench.play(RAMP, 0, SCAN.exposure)
    return daq._call(lambda: daq._collect(4, SCAN))[:, 0]


def test_bursts_are_averaged_and_one_sample_at_a_rail_spoils_only_its_own():
    samples = np.array([[0.51, 0.49, 0.20, 0.22, 0.80, 0.78], [0, 0, 5, 0, -5, 0]])
    np.testing.assert_allclose(average(samples, 2, 5), [[0.5, 0], [0.21, np.inf], [0.79, np.inf]])


@pytest.mark.parametrize(
    ("settings", "half"), [({"range": 2}, 1), ({"rate": 77777}, 5), ({"pulses": "/Dev1/PFI8"}, 5e6)]
)
def test_steps_and_blocks_read_the_light_in_the_same_units(settings, half):
    bench, card, daq = wired(**settings)
    with daq:
        for _ in range(2):
            bench.show(RAMP[1:2])
            assert daq.measure(0.002)[0] == pytest.approx(half / 2, rel=1e-3)
            np.testing.assert_allclose(fly(bench, daq), half * np.arange(1, 5) / 4, rtol=1e-3)
    assert not card.tasks and not bench.bucket.listeners


@KINDS
def test_an_overload_is_infinity(kind):
    bench, _, daq = wired({"saturation": 2.5}, **kind)
    with daq:
        assert np.isinf(fly(bench, daq)).tolist() == [False, False, True, True]


@KINDS
def test_lost_and_extra_triggers_show(kind):
    bench, _, daq = wired(timeout=0.01, **kind)
    with daq:
        assert [len(fly(bench, daq, bursts)) for bursts in (0, 2)] == [0, 8]
        with pytest.raises(TriggerError, match="-200279"):
            fly(bench, daq, 9)
        assert len(fly(bench, daq)) == 4


@pytest.mark.parametrize("mode", ["step", "fly"])
def test_three_inputs_give_a_colour_image(experiment, tmp_path, mode):
    image = np.random.default_rng(0).random((3, 4, 3))
    detector = {"driver": "nidaq", "channels": ["ai3", "ai0", "ai1"], "rate": 5e4, "trigger": "PFI1"}
    path = experiment(image, scan={"mode": mode, "mask": "fibonacci:3"}, detector=detector)
    found = run_experiment(path, tmp_path / "scan.h5", emulate=True).image
    np.testing.assert_allclose(found * image.sum(axis=(0, 1)).max() / 5, image, atol=0.01)


@pytest.mark.parametrize("fault", ["missed_triggers", "extra_triggers"])
def test_a_block_with_the_wrong_count_is_taken_again(experiment, tmp_path, caplog, fault):
    image = np.random.default_rng(0).random((8, 8))
    detector = {"driver": "nidaq", "trigger": "PFI0", "timeout": 0.01}
    path = experiment(image, scan={"exposure": 0.02}, detector=detector, bench={fault: 0.008})
    found = run_experiment(path, tmp_path / "scan.h5", emulate=True).image
    assert "taken again" in caplog.text
    np.testing.assert_allclose(found * image.sum() / 5, image, atol=0.01)


@KINDS
def test_silence_times_out_and_an_unplugged_card_is_named(kind):
    _, card, daq = wired(timeout=0.01, **kind)
    with daq:
        card.silent = True
        with pytest.raises(InstrumentError, match="Dev1 gave 0 of"):
            daq.measure(0.001)
        card.silent = False
        assert daq.measure(0.001) == 0
        card.unplug()
        with pytest.raises(InstrumentError, match="(?s)bucket: Dev1.*-201003"):
            daq.measure(0.001)
    with pytest.raises(InstrumentError, match="no card named Dev1. Cards present: none"):
        daq.open()


@pytest.mark.parametrize(
    ("settings", "code"),
    [
        ({"channels": ["ai99"]}, -200170),
        ({"trigger": "PFI16"}, -89120),
        ({"range": 20}, -200077),
        ({"pulses": "PFI77"}, -89120),
    ],
)
def test_the_card_refuses_its_settings_on_opening(settings, code):
    _, card, daq = wired(**settings)
    with pytest.raises(InstrumentError, match=str(code)):
        daq.open()
    assert not card.tasks


@pytest.mark.parametrize(
    ("settings", "exposure", "message"),
    [
        ({"channels": ["ai0", "ai1", "ai2"]}, 1e-3, "Use rate = 83333"),
        ({"channels": ["ai0", "ai0"]}, 1e-3, "twice"),
        ({"channels": ["ai1"], "pulses": "PFI8"}, 1e-3, "Remove one"),
        ({"pulses": "PFI8", "counter": "ctr1"}, 1e-3, "different counters"),
        ({"pulses": "PFI0"}, 1e-3, "different terminals"),
        ({"pulses": "PFI8"}, 41, "to 40 s"),
        ({"trigger": None}, 1e-3, "step"),
        ({}, 2e-5, "at least 3e-05"),
        ({}, 100, "Lower rate"),
    ],
)
def test_limits_need_no_card(settings, exposure, message):
    with pytest.raises(InputError, match=message):
        daq = NiDaq(**{"trigger": "PFI0", **settings})
        daq.check_scan(Scan((2, 2), "fibonacci:3", exposure=exposure), True)


class Checked:
    """Passes everything to the emulator, once the real package is seen to have it too."""

    def __init__(self, emulated, real, parts, used):
        vars(self).update(emulated=emulated, real=real, parts=parts, used=used)

    def __getattr__(self, name):
        real, value = getattr(self.real, name), getattr(self.emulated, name)
        self.used.add(name)
        if isinstance(value, Enum) or name == "Error":
            return value
        if inspect.isroutine(value):

            def call(*args, **keywords):
                signature = inspect.signature(real)
                signature.bind(*[None] * ("self" in signature.parameters), *args, **keywords)
                return self.checked(name, value(*args, **keywords))

            return call
        if isinstance(real, property):
            return self.checked(name, value)
        return Checked(value, real, self.parts, self.used)

    def checked(self, name, value):
        return Checked(value, self.parts[name], self.parts, self.used) if name in self.parts else value

    def __setattr__(self, name, value):
        assert getattr(self.real, name).fset
        self.used.add(name)
        setattr(self.emulated, name, value)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [({"wiring": name}, "samp_clk_rate") for name in ("default", "diff", "rse", "nrse", "pseudo_diff")]
    + [({"pulses": "PFI8", "edge": "falling"}, "ci_ctr_timebase_src")],
)
def test_every_call_fits_the_real_package(settings, expected):
    real = pytest.importorskip("nidaqmx")
    from nidaqmx import system, task
    from nidaqmx.task import channels, collections, triggering

    parts = {
        "Task": task.Task,
        "timing": task.Timing,
        "in_stream": task.InStream,
        "triggers": triggering.Triggers,
        "start_trigger": triggering.StartTrigger,
        "ai_channels": collections.AIChannelCollection,
        "ci_channels": collections.CIChannelCollection,
        "co_channels": collections.COChannelCollection,
        "add_ci_pulse_width_chan": channels.CIChannel,
        "local": system.System,
        "devices": system.system.DeviceCollection,
        "Device": system.Device,
    }
    used = set()
    bench, _, daq = wired(wrap=lambda card: Checked(card, real, parts, used), **settings)
    with daq:
        daq.measure(0.001)
        fly(bench, daq)
    assert {expected, "retriggerable", "read", "close", "serial_num", "device_names", "FINITE"} <= used
    with pytest.raises(AttributeError):
        daq.backend.Task().timing.samp_clock_rate = 1
