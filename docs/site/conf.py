"""Builds the README and docs/ into a site. CONTRIBUTING.md has the command.

The pages are plain Markdown that GitHub shows as it is, so all that is special to Sphinx is here.
"""

import importlib
import re
import shutil
from pathlib import Path

from numpy.typing import ArrayLike
from ophyd import Component
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.typing import stringify_annotation

PACKAGES = ["acquisition", "masks", "analysis", "devices", "plans"]

project = "huffghost"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinxcontrib.mermaid"]

# The source is the repository's top folder, so that a relative link means what it does on GitHub.
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 6
myst_fence_as_directive = ["mermaid"]
highlight_language = "text"
smartquotes = False  # It would turn the -- of an option into a dash.

default_role = "code"
add_module_names = False
autodoc_default_options = {"members": True, "exclude-members": "model_config, Settings, emulator"}
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
python_maximum_signature_line_length = 88
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False


def contents(caption: str, pages: list[str]) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """The README's table of pages becomes the sidebar. Sphinx warns of any page that it leaves out."""
    if page != root_doc:
        return
    groups: dict[str, list[str]] = {}
    listed = set()
    caption = ""
    for heading, row in re.findall(r"^\|([^|]*)\|(.*)", source[0].split("## Manual")[1], re.M):
        caption = heading.strip() or caption
        for name in re.findall(r"\]\(([^)#]+)\.md\)", row):
            if name not in listed:
                listed.add(name)
                groups.setdefault(caption, []).append(name)
    groups["API reference"] = [f"docs/api/{package}" for package in PACKAGES]
    source[0] += "".join(contents(caption, pages) for caption, pages in groups.items())


def skip_signals(app: Sphinx, kind: str, name: str, member: object, skip: bool, options: object) -> bool:
    """A driver's signals are its keys, which the page on the experiment file describes."""
    return skip or isinstance(member, Component)


def as_markup(paragraph: str) -> str:
    """Docstrings are plain text with `code` and examples, so the star in (*field, 2) is no emphasis."""
    if paragraph.lstrip().startswith(">>>"):
        return paragraph
    if paragraph.startswith("    "):
        return "::\n\n" + paragraph
    return re.sub(r"(`[^`]*`)|([*|_\\])", lambda match: match[1] or "\\" + match[2], paragraph)


def convert_docstring(
    app: Sphinx, kind: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    paragraphs = "\n".join(lines).split("\n\n")
    lines[:] = "\n\n".join(map(as_markup, paragraphs)).split("\n")


def shorten_signature(
    app: Sphinx,
    kind: str,
    name: str,
    thing: object,
    options: object,
    parameters: str | None,
    result: str | None,
) -> tuple[str, str | None] | None:
    """NumPy's ArrayLike would be spelt out over three lines."""
    if not parameters:
        return None
    return parameters.replace(stringify_annotation(ArrayLike, "smart"), "ArrayLike"), result


def check_reference(app: Sphinx, environment: BuildEnvironment) -> None:
    """Autodoc silently passes over a name that has no docstring."""
    described = set()
    for path, entry in environment.domains["py"].objects.items():
        described.add((entry.docname, path.split(".")[-1]))
    for package in PACKAGES:
        for name in importlib.import_module(f"huffghost.{package}").__all__:
            if (f"docs/api/{package}", name) not in described:
                logging.getLogger(__name__).warning(f"huffghost.{package}.{name} needs a docstring.")


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("autodoc-skip-member", skip_signals)
    app.connect("autodoc-process-docstring", convert_docstring)
    app.connect("autodoc-process-signature", shorten_signature)
    app.connect("env-check-consistency", check_reference)
    app.connect("build-finished", add_front_page)
