"""The import contracts in pyproject.toml hold, and each can fail."""

import ast
import importlib
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from support.paths import ROOT

SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]
FOLDERS = SETTINGS["setuptools"]["package-dir"].values()
PACKAGES = sorted(
    path.parent.relative_to(ROOT) for top in FOLDERS for path in (ROOT / top).rglob("__init__.py")
)

BREACHES = {
    "Imports run one way": {"plans/a.py": "def f():\n    from .. import devices"},
    "The mathematics needs no instrument code": {"analysis/a.py": "import ophyd"},
    "Reading a scan file loads no instrument code": {
        "acquisition/storage/a.py": "from .. import b",
        "acquisition/b.py": "import bluesky",
    },
    "No import circles": {
        "masks/scans/a.py": "from . import b",
        "masks/scans/b.py": "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    from . import a",
    },
}
"""For each contract, files that break it and no other."""


def lint_imports(folder):
    """The linter's verdict on the huffghost that Python finds from `folder`."""
    pytest.importorskip("importlinter")
    program = "from importlinter.cli import lint_imports_command as main; main()"
    command = [sys.executable, "-c", program, "--no-cache", "--config", ROOT / "pyproject.toml"]
    environment = os.environ | {"PYTHONUTF8": "1", "NO_COLOR": "1"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8")


def test_the_import_contracts_are_kept(tmp_path):
    result = lint_imports(tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_contract_can_be_broken(tmp_path):
    for package in PACKAGES:
        (tmp_path / "huffghost" / package).mkdir(parents=True)
        (tmp_path / "huffghost" / package / "__init__.py").touch()
    for files in BREACHES.values():
        for name, source in files.items():
            (tmp_path / "huffghost" / name).write_text(source)
    result = lint_imports(tmp_path)
    assert result.returncode == 1
    for contract in SETTINGS["importlinter"]["contracts"]:
        assert f"{contract['name']} BROKEN" in result.stdout


def test_lazy_exports_come_from_their_own_package():
    """The linter does not read the stubs that list them."""
    stubs = [path for top in FOLDERS for path in (ROOT / top).rglob("*.pyi")]
    assert stubs
    for stub in stubs:
        for node in ast.walk(ast.parse(stub.read_bytes())):
            assert not isinstance(node, ast.Import), stub
            if isinstance(node, ast.ImportFrom) and node.level != 1:
                # Every layer may use masks.
                assert (node.level, node.module.split(".")[0]) == (2, "masks"), stub


def test_every_folder_of_modules_is_a_package():
    """The linter passes over a folder that has no `__init__.py`."""
    folders = {path.parent.relative_to(ROOT) for top in FOLDERS for path in (ROOT / top).rglob("*.py")}
    assert folders == set(PACKAGES)


def test_the_manual_maps_every_package():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    mapped = set()
    parts = []
    for indent, name in re.findall(r"^( *)(\w+)/ ", page, re.M):
        parts = [*parts[: len(indent) // 2], name]
        mapped.add(Path(*parts))
    assert mapped == set(PACKAGES)


@pytest.mark.parametrize("package", [".".join(["huffghost", *path.parts]) for path in PACKAGES])
def test_every_exported_name_exists(package):
    module = importlib.import_module(package)
    assert not [name for name in getattr(module, "__all__", []) if not hasattr(module, name)]
