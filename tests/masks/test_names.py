import importlib
import pkgutil

import pytest


@pytest.mark.parametrize("name", ["masks", "analysis", "devices", "plans", "acquisition"])
def test_no_module_shares_a_name_with_a_public_name(name):
    """Importing a module binds it in its package, where it would hide the function of the same name."""
    package = importlib.import_module(f"huffghost.{name}")
    modules = {module.name for module in pkgutil.iter_modules(package.__path__)}
    assert modules
    assert not modules & set(package.__all__)
