"""Drivers that are thin over an optional library rehearse without it, and say how to get it."""

import sys

import pytest

from huffghost.acquisition import init_experiment, load_experiment
from huffghost.acquisition.session.rig import assemble
from huffghost.masks import InputError


@pytest.mark.parametrize(
    ("table", "name", "module"),
    [
        ("detector", "seabreeze", "seabreeze.backends"),
        ("detector", "camera", "pymmcore_plus"),
        ("modulator", "slmsuite", "slmsuite.hardware.slms.hamamatsu"),
    ],
)
def test_only_a_real_scan_needs_the_library(table, name, module, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    path = init_experiment(tmp_path / "new.toml", **{"modulator": "sim", "detector": "sim", table: name})
    for rehearsal in ("dry_run", "emulate"):
        with assemble(load_experiment(path), **{rehearsal: True}) as rig:
            rig.open()
    with assemble(load_experiment(path)) as rig, pytest.raises(InputError, match=rf'install ".\[{name}\]"'):
        rig.open()
