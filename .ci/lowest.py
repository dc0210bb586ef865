"""Install a wheel beside the lowest versions that pyproject.toml states, and run the demo and every --help.

Usage: python .ci/lowest.py WHEEL
"""

import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

PYPROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
LIST_COMMANDS = "from huffghost.acquisition.cli import app; print(*(c.name for c in app.registered_commands))"


def lowest_pins() -> list[str]:
    """Each dependency at its floor, which must therefore be a release that exists."""
    pins = []
    for requirement in tomllib.loads(PYPROJECT.read_text("utf-8"))["project"]["dependencies"]:
        if not re.fullmatch(r"[\w-]+>=[\d.]+", requirement):
            sys.exit(f"{requirement!r} states no plain floor. Write it as NAME>=VERSION.")
        pins.append(requirement.replace(">=", "=="))
    return pins


def try_lowest(wheel: Path, folder: Path) -> None:
    def run(program: str, *arguments: str, code: int = 0) -> str:
        command = [folder / "venv" / "bin" / program, *arguments]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if result.returncode != code:
            sys.exit(f"{program} {' '.join(arguments)} ended with {result.returncode}:\n{result.stderr}")
        return result.stdout

    pins = lowest_pins()
    venv.create(folder / "venv", with_pip=True)
    run("pip", "install", "--quiet", "--no-compile", str(wheel), *pins)
    run("huffghost", "--version")
    run("huffghost", "--help")
    commands = run("python", "-c", LIST_COMMANDS).split()
    for command in commands:
        run("huffghost", command, "--help")
    # Typer 0.16 with a recent Click prints its help, but lets a missing argument through to a traceback.
    run("huffghost", "mask", code=2)
    run("huffghost", "demo")
    print(f"The demo and the help of {len(commands)} commands ran with", *pins)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        try_lowest(Path(sys.argv[1]).resolve(), Path(scratch))
