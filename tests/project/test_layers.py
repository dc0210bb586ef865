import ast
import importlib
from importlib.util import resolve_name

import pytest

from support.paths import ROOT

ALLOWED = {
    "masks": set(),
    "analysis": {"masks"},
    "devices": {"masks"},
    "plans": {"masks"},
    "acquisition": {"masks", "analysis", "devices", "plans"},
}


def package_of(path):
    return ".".join(["huffghost", *path.parent.relative_to(ROOT).parts])


def imported(source, package):
    """The parts of every name that `source` imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def imports(layer):
    paths = [path for path in sorted((ROOT / layer).rglob("*")) if path.suffix in (".py", ".pyi")]
    assert paths
    return [(path.name, name) for path in paths for name in imported(path.read_bytes(), package_of(path))]


def test_every_form_of_import_is_seen():
    source = "import huffghost.plans\nfrom .. import devices\ndef f():\n    from ..analysis.a import b"
    assert [name[1] for name in imported(source, "huffghost.masks")] == ["plans", "devices", "analysis"]


@pytest.mark.parametrize("layer", ALLOWED)
def test_imports_run_one_way(layer):
    forbidden = set(ALLOWED) - ALLOWED[layer] - {layer}
    wrong = [
        (file, name)
        for file, name in imports(layer)
        if name[0] in ALLOWED or (name[0] == "huffghost" and forbidden & set(name[1:2]))
    ]
    assert not wrong


@pytest.mark.parametrize("layer", ["masks", "analysis"])
def test_the_mathematics_needs_no_instrument_code(layer):
    assert not [(file, name) for file, name in imports(layer) if name[0] in ("bluesky", "ophyd")]


@pytest.mark.parametrize(
    "package", sorted(package_of(path) for layer in ALLOWED for path in (ROOT / layer).rglob("__init__.py"))
)
def test_every_exported_name_exists(package):
    module = importlib.import_module(package)
    assert not [name for name in getattr(module, "__all__", []) if not hasattr(module, name)]
