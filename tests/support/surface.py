"""The public surface of the installed huffghost, as plain values. Running this file prints it as JSON.

`tests/data/surface-*.json` holds what it printed at each release.
"""

import ast
import importlib
import inspect
import json
import re
import sys
import textwrap
from pathlib import Path

import typer

PACKAGES = ("masks", "analysis", "devices", "plans", "acquisition")
HOOKS = {
    "Bucket": ["_open", "_close", "_measure", "_arm", "_collect", "_disarm"],
    "Modulator": ["_open", "_close", "_show", "_compile", "_upload", "_play", "_finish", "_dark"],
}
"""What the manual tells a driver's author to override. The hooks of the settings are public members."""


def parameters(function):
    """[name, kind, default] for each parameter. A required one has the default None."""
    listed = []
    for parameter in inspect.signature(function).parameters.values():
        default = None
        if parameter.default is not parameter.empty:
            default = re.sub(r" at 0x\w+", "", repr(parameter.default))
        listed.append([parameter.name, parameter.kind.name, default])
    return listed


def _attributes_set_on_self(cls):
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(cls)))
    except (OSError, TypeError):
        return set()
    stores = [n for n in ast.walk(tree) if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)]
    return {n.attr for n in stores if isinstance(n.value, ast.Name) and n.value.id == "self"}


def unpromised():
    """For each class, the members that the manual says may change."""
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \| (.*) \|$", page.partition("## Two promises")[2], re.M)
    return {name: set(re.findall(r"`(\w+)`", listed)) for name, listed in rows}


UNPROMISED = unpromised()


def members(cls):
    """The public members that huffghost itself gives a class: parameters for a method, None for a value."""
    names = set()
    for base in cls.__mro__:
        if base.__module__.startswith("huffghost"):
            names |= set(vars(base)) | set(inspect.get_annotations(base)) | _attributes_set_on_self(base)
    public = {name for name in names if not name.startswith(("_", "model_"))}
    for base in cls.__mro__:
        public -= UNPROMISED.get(base.__name__, set())
    found = {}
    for name in sorted(public | set(HOOKS.get(cls.__name__, ()))):
        member = inspect.getattr_static(cls, name, None)
        is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
        found[name] = parameters(getattr(cls, name)) if is_method else None
    return found


def described(thing):
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing) if callable(thing) else None}
    constructor = thing.__init__
    own = getattr(constructor, "__module__", "").startswith("huffghost")
    return {"parameters": parameters(constructor) if own else None, "members": members(thing)}


def public_names():
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(f"huffghost.{package}")
        for name in module.__all__:
            found[f"{package}.{name}"] = described(getattr(module, name))
    return found


def commands():
    """For each command, whether each of its arguments and flags is required."""
    from huffghost.acquisition.cli import app

    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        found[name] = {flag: p.required for p in command.params for flag in (*p.opts, *p.secondary_opts)}
    return found


def experiment_keys():
    """For each table and driver, the default of each key, as the generated reference page gives it."""
    from huffghost.acquisition.reference import reference_page

    found, heading = {}, ""
    shared = {}
    for line in reference_page().splitlines():
        if line.startswith("## "):
            heading = table = line[3:]
            shared = found[heading] = {}
        elif line.startswith("`driver` is one of"):
            drivers = re.findall(r"`(\w+)`", line)[1:]
            found |= {f"{table} {driver}": {} for driver in drivers}
        elif line.startswith("### "):
            heading = f"{table} {line.split('`')[1]}"
        elif line.startswith("| `"):
            key, _, default, _ = (cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1])
            found[heading][key.strip("`")] = default
            if found[heading] is shared:
                for name in found:
                    if name.startswith(f"{table} "):
                        found[name][key.strip("`")] = default
    return found


def manual_imports(root):
    pages = [root / "README.md", *root.glob("docs/**/*.md"), *root.glob("examples/*.py")]
    text = "\n".join(page.read_text("utf-8") for page in pages)
    lines = re.findall(r"^ *(from huffghost[\w.]* import [\w, ]+\w)", text, re.M)
    modules = re.findall(r"python -m (huffghost[\w.]*)", text)
    return sorted({*lines, *(f"import {module}" for module in modules)})


if __name__ == "__main__":
    surface = {
        "names": public_names(),
        "commands": commands(),
        "keys": experiment_keys(),
        "imports": manual_imports(Path.cwd()),
    }
    lines = []
    for part, entries in surface.items():
        if isinstance(entries, dict):
            body = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
            lines.append(f'"{part}": {{\n{body}\n}}')
        else:
            lines.append(f'"{part}": {json.dumps(entries, indent=0)}')
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
