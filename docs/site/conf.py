"""How Sphinx builds the manual. Its source is the whole repository, so a link that works there works on the site."""

import shutil
from pathlib import Path
from typing import Any

import click

import ucbros_gym
from ucbros_bench.cli import ucbros

project = "ucbros-gym"
release = ucbros_gym.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md", "docs/site/*.rst"]
myst_heading_anchors = 3
smartquotes = False  # it would make a dash of the two hyphens in a flag

default_role = "code"  # docstrings mark code as Markdown does
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_inherit_docstrings = False
autodoc_mock_imports = ["stable_baselines3", "pettingzoo"]  # so that the site needs no other extra
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["style"]
html_css_files = ["tables.css"]
html_copy_source = False


def _pages(names: str) -> list[str]:
    return [f"docs/{name}" for name in names.split()]


# Each group of the sidebar, with its pages. A page that is left out fails the build.
_SIDEBAR = {
    "Start": _pages("tutorial problem install"),
    "Environments": _pages("envs markets other-envs wrappers steering"),
    "Agents": _pages("agents built-in-agents rl policies offline"),
    "Benchmarking": _pages("benchmarking score suites results-folder"),
    "Real data": _pages("logs log-formats log-method auctionnet"),
    "Evidence": _pages("leaderboard results paper"),
    "Reference": _pages("site/gym site/agents site/bench site/commands"),
    "Project": ["CHANGELOG", "CONTRIBUTING", "docs/architecture"],
}


def _add_sidebar(app: Any, name: str, source: list[str]) -> None:
    """Append the sidebar to the README, where it would be clutter for anyone who reads the file itself."""
    if name == root_doc:
        for caption, pages in _SIDEBAR.items():
            source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""])


def _add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def _show_defaults() -> None:
    """--help shows them by a setting of the whole command, which sphinx-click does not read."""
    for command in ucbros.commands.values():
        for option in command.params:
            if isinstance(option, click.Option) and isinstance(option.default, str | int | float):
                option.show_default = not option.is_flag


def setup(app: Any) -> None:
    """Sphinx calls this when it starts."""
    _show_defaults()
    app.connect("source-read", _add_sidebar)
    app.connect("build-finished", _add_index)
