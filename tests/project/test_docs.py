"""The manual as a test: its examples run, its links lead somewhere, and the README lists every page."""

import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from matplotlib import pyplot

from huffghost.acquisition import open_scan
from huffghost.acquisition.session import rig
from huffghost.devices import Bench

from support.paths import ROOT
from support.processes import COMMAND, running

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())

UNRUN = {
    "installation": r"pip install ",
    "the tests themselves": r"pytest\b",
    "what test_paper.py runs, and checks": r"huffghost paper --out figures$",
    "benchmarks": r"python benchmarks/",
    "a window": r"huffghost watch ",
    "a cluster": r"dask (scheduler|worker)\b|huffghost .*--scheduler\b",
    "a queue server": r"(redis-server|start-re-manager|qserver)\b",
}
"""The only commands that are not run, by what they are or need."""
OPTIONAL = (
    "bluesky_tiled_plugins",
    "caproto",
    "dask",
    "distributed",
    "nexusformat",
    "ophyd_async",
    "pylops",
    "skimage",
    "tiled",
)
NOT_CODE = ("text", "mermaid", "toml")
KILL = "# kill this part way"
BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$|(?<=\n\n)((?: {4}[^\n]*\n)+)", re.M | re.S)


def blocks(text):
    """(language, body) in order. An indented or unmarked block counts as commands, so that none escapes."""
    return [(match[1] or "sh", textwrap.dedent(match[2] or match[3])) for match in BLOCK.finditer(text)]


def commands(body):
    lines = body.replace("\\\n", " ").splitlines()
    prompted = [line[2:] for line in lines if line.startswith("$ ")]
    parts = [part.strip() for line in prompted or lines for part in line.split(" && ")]
    return [part for part in parts if part and not re.match("|".join(["#", *UNRUN.values()]), part)]


def links(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text("utf-8")))
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose) if not re.match(r"\w+:", link)]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.M)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def kill_part_way(arguments):
    out = Path(arguments[arguments.index("--out") + 1])
    with running(COMMAND, *arguments) as scan:
        scan.wait_until(lambda: out.exists() and open_scan(out).done()[0])
    assert open_scan(out).missing()


def virtual_bench(image, **flaws):
    return Bench(image, **flaws | {"real_time": False})


def run_command(command, cli, monkeypatch):
    program, *arguments = shlex.split(command, comments=True)
    if command.endswith(KILL):
        kill_part_way(arguments)
        # The scan kept real time only so that it could be killed. Its rest need not be waited for.
        monkeypatch.setattr(rig, "Bench", virtual_bench)
    elif program == "huffghost" and not {">", "|", "&"} & set(arguments):
        result = cli(*arguments)
        if extra := re.search(r'pip install "\.\[(\w+)\]"', result.err * bool(result.code)):
            pytest.skip(f"needs the {extra[1]} extra")
        assert result.code == 0, f"{command}\n{result.err}"
    elif module := re.fullmatch(r"python -m (huffghost[\w.]*) > (\S+)", command):
        with running(f"import runpy; runpy.run_module({module[1]!r}, run_name='__main__')") as script:
            assert script.exit_code() == 0, script.err
            Path(module[2]).write_text(script.out, "utf-8")
    else:
        subprocess.run(command, shell=True, check=True, timeout=120)


def run_python(code, page, names):
    try:
        exec(compile(code, f"<{page.name}>", "exec"), names)
    except Exception as error:
        missing = error if isinstance(error, ModuleNotFoundError) else error.__cause__
        if isinstance(missing, ModuleNotFoundError) and str(missing.name).split(".")[0] in OPTIONAL:
            pytest.skip(f"needs {missing.name}")
        raise


@pytest.mark.filterwarnings("ignore:The set_bad function")  # nexusformat calls it
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_examples_run(page, cli, tmp_path, monkeypatch, request):
    request.addfinalizer(lambda: pyplot.close("all"))
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for display in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(display, raising=False)
    names = {"__name__": "__main__"}
    for language, body in blocks(page.read_text("utf-8")):
        if language == "python":
            run_python(body, page, names)
        elif language in ("sh", "console"):
            for command in commands(body):
                run_command(command, cli, monkeypatch)
        elif language == "toml" and (named := re.match(r"# (Add to)?.*?([\w./-]+\.toml)", body)):
            with open(named[2], "a" if named[1] else "w", encoding="utf-8") as file:
                file.write(body)
        else:
            assert language in NOT_CODE and not re.search(r"^(\$ )?huffghost ", body, re.M)


def test_no_form_of_command_is_overlooked():
    page = "Text\n\n    pip install . && a\n\n```\nb \\\nc\n```\n\n```console\n$ d\noutput\n```\n"
    assert [command for _, body in blocks(page) for command in commands(body)] == ["a", "b  c", "d"]


@each_page
def test_relative_links_resolve(page):
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    rows = "\n".join(line for line in README.read_text("utf-8").splitlines() if line.startswith("|"))
    assert not [page for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in rows]


def test_the_api_table_names_only_what_is_public():
    table = (ROOT / "docs" / "python.md").read_text("utf-8").split("## The public API")[1].split("\n## ")[0]
    _, *parts = re.split(r"`(huffghost\.\w+)`", table)
    assert len(parts) == 10
    for package, rows in zip(parts[::2], parts[1::2], strict=True):
        assert set(re.findall(r"`(\w+)`", rows)) <= set(importlib.import_module(package).__all__)
