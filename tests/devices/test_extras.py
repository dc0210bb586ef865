"""Drivers that are thin over an optional library rehearse without it, and say how to get it."""

import logging
import sys

import pytest

from huffghost.acquisition import init_experiment, load_experiment
from huffghost.acquisition.session.rig import assemble
from huffghost.masks import InputError
from huffghost.masks.errors import require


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


def test_an_extra_cannot_turn_on_every_debug_message(tmp_path, monkeypatch):
    (tmp_path / "loud.py").write_text("import logging\nlogging.getLogger().setLevel(logging.DEBUG)")
    monkeypatch.syspath_prepend(tmp_path)
    before = logging.getLogger().level
    require("loud", "camera")
    assert logging.getLogger().level == before != logging.DEBUG
