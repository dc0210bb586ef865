"""What the base classes ask of a driver."""

import pytest

from huffghost.devices import Bucket, Modulator, Positioner, Shutter
from huffghost.devices.core.registry import driver
from huffghost.masks import InputError

STEP_HOOKS = {Bucket: "_measure", Modulator: "_show", Shutter: "_drive", Positioner: "_go"}
FLY_HOOKS = {Bucket: {"_arm", "_collect"}, Modulator: {"_upload", "_play"}}


def subclass(base, hooks, can_fly=False):
    settings = type("Settings", (base.Settings,), {"can_fly": property(lambda self: can_fly)})
    methods = {hook: lambda self, *arguments: None for hook in hooks}
    return type("Mine", (base,), {"Settings": settings, **methods})


@pytest.mark.parametrize(("base", "hook"), STEP_HOOKS.items())
def test_a_misspelt_hook_is_refused_on_construction(base, hook):
    values = {"positions": [0.0]} if base is Positioner else {}
    subclass(base, [hook])(**values)
    with pytest.raises(InputError, match=f"Mine .* has no method {hook},.* It has {hook}e;"):
        subclass(base, [hook + "e"])(**values)


@pytest.mark.parametrize(("base", "hooks"), FLY_HOOKS.items())
def test_a_driver_that_claims_to_fly_needs_every_fly_hook(base, hooks):
    subclass(base, {STEP_HOOKS[base], *hooks}, can_fly=True)()
    for missing in hooks:
        others = {STEP_HOOKS[base], *hooks} - {missing}
        subclass(base, others)()
        with pytest.raises(InputError, match=f"no method {missing},.*can_fly"):
            subclass(base, others, can_fly=True)()


def test_each_driver_has_the_address_that_the_first_release_gave_it():
    expected = {
        "modulator": {"dlpc900": "usb_path", "display": "monitor", "grbl": "port"},
        "bucket": {
            **dict.fromkeys(["serial", "keithley6485", "sr830", "stream"], "port"),
            "visa": "resource",
            "nidaq": "device",
            "epics": "pv",
        },
        "shutter": {"serial": "port", "epics": "pv"},
    }
    since = {"keithley6485": ["resource"], "sr830": ["resource"], "dlpc900": ["monitor"]}
    for kind, addresses in expected.items():
        assert driver(kind, "sim").Settings.address_keys() == []
        for name, key in addresses.items():
            assert driver(kind, name).Settings.address_keys() == [key, *since.get(name, [])]
