"""Resolve the dependencies and every extra for 64-bit Windows, from wheels alone. Nothing is installed.

A lab's PC has no compiler. uv does the work, because pip judges markers by the platform that it runs on.

Usage: python .ci/windows.py
"""

import ast
import subprocess
import sys
from pathlib import Path

PYPROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
SOURCE_KEYS = ("index-url", "extra-index-url", "find-links")


def pip_sources() -> list[str]:
    """Where pip looks for packages, as options for uv, which does not read pip's configuration."""
    listing = subprocess.check_output([sys.executable, "-m", "pip", "config", "list"], text=True)
    settings = dict(line.split("=", 1) for line in listing.splitlines())
    options = []
    for key in SOURCE_KEYS:
        value = settings.get(f":env:.{key}") or settings.get(f"global.{key}") or "''"
        options += [f"--{key}={source}" for source in ast.literal_eval(value).split()]
    return options


def resolve() -> None:
    command = ["uv", "pip", "compile", str(PYPROJECT), "--extra=all", "--python-platform=windows"]
    command += ["--only-binary=:all:", "--no-header", "--no-annotate", "--native-tls"]
    # As pip does, take the best version from any of the indexes.
    command += ["--index-strategy=unsafe-best-match", *pip_sources()]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"The extras do not resolve for Windows:\n{result.stderr}")
    print(f"The extras resolve for Windows, to {len(result.stdout.splitlines())} wheels.")


if __name__ == "__main__":
    resolve()
