"""A program written against a release keeps working: its whole public surface is still there."""

import importlib
import inspect
import json

import pytest

from support import surface
from support.paths import DATA

RELEASES = {
    path.stem.removeprefix("surface-"): json.loads(path.read_text("utf-8"))
    for path in sorted((DATA).glob("surface-*.json"))
}
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

REPAIRS = ["raw", "lag", "correct_drift", "drop_bad", "swap_signs"]
IMAGING = ["regularisation", "flat", "minus_log", "volume", "centre", "scheduler", "scratch", "diagnose"]
BEHIND_OPTIONS = {
    "acquisition.StoredScan.reconstruct": REPAIRS + IMAGING,
    "acquisition.reconstruct_file": REPAIRS + IMAGING,
}
"""The keywords that a released `**options` took. Naming them all is as good as keeping it."""


def broken_calls(name, released, today):
    """The ways in which a call that suited the released parameters could now fail or mean something else."""
    now = {parameter[0]: parameter for parameter in today}
    kinds = {kind for _, kind, _ in today}
    faults = []
    for place, (parameter, kind, default) in enumerate(released):
        if kind == "VAR_KEYWORD" and kind not in kinds:
            hidden = BEHIND_OPTIONS.get(name, ["**" + parameter])
            faults += [f"{name} lost {keyword}" for keyword in hidden if keyword not in now]
        elif kind.startswith("VAR_"):
            faults += [] if kind in kinds else [f"{name} lost *{parameter}"]
        elif kind in POSITIONAL and (place >= len(today) or today[place][:2] != [parameter, kind]):
            faults.append(f"{name} moved {parameter}")
        elif parameter not in now:
            faults.append(f"{name} lost {parameter}")
        elif default is not None and now[parameter][2] != default:
            faults.append(f"{name} changed the default of {parameter}")
    known = {parameter for parameter, _, _ in released}
    for parameter, kind, default in today:
        if parameter not in known and default is None and not kind.startswith("VAR_"):
            faults.append(f"{name} now requires {parameter}")
    return faults


@pytest.mark.parametrize(
    "changed",
    [lambda b, a=1, *, c=2: 0, lambda a, b=1: 0, lambda a, b=3, *, c=2: 0, lambda a, b=1, *, c=2, d: 0],
)
def test_a_broken_signature_is_seen(changed):
    released = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert broken_calls("f", released, surface.parameters(changed))
    assert not broken_calls("f", released, surface.parameters(lambda a, b=1, e=0, *, d=0, c=2: 0))


@each_release
def test_every_name_keeps_its_parameters_and_members(release):
    today, faults = surface.public_names(), []
    for name, released in release["names"].items():
        if name not in today:
            faults.append(f"{name} is gone")
            continue
        package, attribute = name.split(".")
        thing = getattr(importlib.import_module(f"huffghost.{package}"), attribute)
        if released["parameters"] is not None:
            function = thing.__init__ if inspect.isclass(thing) else thing
            faults += broken_calls(name, released["parameters"], surface.parameters(function))
        for member, parameters in released.get("members", {}).items():
            if member not in today[name]["members"]:
                faults.append(f"{name}.{member} is gone")
            elif parameters is not None:
                faults += broken_calls(f"{name}.{member}", parameters, today[name]["members"][member] or [])
    assert not faults


@each_release
def test_every_command_keeps_its_flags_and_requires_no_more(release):
    today = surface.commands()
    for command, flags in release["commands"].items():
        assert set(flags) <= set(today[command]), command
        required = {flag for flag, needed in today[command].items() if needed}
        assert required <= {flag for flag, needed in flags.items() if needed}, command


@each_release
def test_every_experiment_key_keeps_its_default(release):
    today, faults = surface.experiment_keys(), []
    for table, keys in release["keys"].items():
        for key, default in keys.items():
            now = today[table].get(key)
            if now is None or (default != "required" and now != default):
                faults.append((table, key, default, now))
        faults += [(table, key) for key, now in today[table].items() if now == "required" and key not in keys]
    assert not faults


@each_release
def test_every_import_that_the_manual_showed_works(release):
    assert release["imports"]
    for statement in release["imports"]:
        exec(statement, {})
