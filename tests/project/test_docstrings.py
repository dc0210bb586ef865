import doctest
import importlib

import numpy as np
import pytest

from support.paths import ROOT

MODULES = [
    ".".join(("huffghost", *path.relative_to(ROOT).with_suffix("").parts))
    for package in ("masks", "analysis", "devices", "plans", "acquisition")
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Importing nexusformat, as other tests do, changes how NumPy prints.
    with np.printoptions(threshold=1000, precision=8, linewidth=75):
        result = doctest.testmod(importlib.import_module(name))
    assert (result.failed, result.attempted > 0) == (0, True)
