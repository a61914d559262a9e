"""Reading users' source for its imports, to find those that only happen later, inside functions."""

import ast
import importlib.util
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from ucbros_bench.plan.user_code.importer import Importer, Source
from ucbros_bench.plan.user_code.origins import build_version, installed_version, is_ours, is_users_path


def _imported_names(name: str, source: Source) -> Iterator[str]:
    """Every dotted name that a module may import. `from a.b import c` gives "a.b.c", though c may be no module."""
    try:
        tree = ast.parse(source.text)
    except (SyntaxError, ValueError):
        return  # the error is reported, with its line, if the module is ever imported
    own_package = name if source.folders is not None else name.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            try:
                parent = importlib.util.resolve_name("." * node.level + (node.module or ""), own_package)
            except ImportError:  # a relative import outside any package
                continue
            yield from (f"{parent}.{alias.name}" for alias in node.names)


def files_looked_for(source: Source) -> set[str]:
    """The file names in a module that asks whether some file exists. Python tells no hook of such a question.

    Args:
        source: the module.
    """
    if not re.search(rb"\b(exists|is_file|isfile)\(", source.text):
        return set()
    return {name.decode() for name in re.findall(rb"""["']([\w/-]+\.\w+)["']""", source.text)}


def package_version(top_name: str, importer: Importer) -> str | None:
    """The version of a package that is not copied, or None if it cannot be found.

    Args:
        top_name: its top-level module.
        importer: what finds it.
    """
    spec = importer.locate(top_name, None)
    if spec is None:
        return None
    if spec.origin is not None and spec.has_location and is_users_path(spec.origin):
        file = Path(spec.origin)
        return build_version(file.parent if file.name == "__init__.py" else file)
    return installed_version(top_name)


def _copy_with_parents(dotted_name: str, importer: Importer) -> None:
    """Importing `a.b` runs `a` and then `a.b`. Copy each that is the user's."""
    folders = None
    parts = dotted_name.split(".")
    for length in range(1, len(parts) + 1):
        name = ".".join(parts[:length])
        if name not in importer.sources:
            try:
                spec = importer.locate(name, folders)
            except KeyError:  # a nested namespace package, whose parent must be imported first
                return
            if spec is None or not importer.copy_source(name, spec):
                return
        folders = importer.sources[name].folders
        if folders is None:
            return


def copy_later_imports(importer: Importer) -> dict[str, str | None]:
    """Copy every module of the user's that the copied ones name, directly or through others. None is run.

    Args:
        importer: holds the copies. It must be active, so that its code's changes to `sys.path` apply.

    Returns:
        The version of each other package that they name, by its top-level module. Python's own and ours are left out.
    """
    scanned: set[str] = set()
    top_names: set[str] = set()
    while waiting := importer.sources.keys() - scanned:
        for name in sorted(waiting):
            scanned.add(name)
            for imported in _imported_names(name, importer.sources[name]):
                top_name, _, _ = imported.partition(".")
                is_pythons = top_name in sys.stdlib_module_names and top_name not in importer.sources
                if not is_pythons and not is_ours(top_name) and top_name != "__main__":
                    top_names.add(top_name)
                    _copy_with_parents(imported, importer)
    return {name: package_version(name, importer) for name in sorted(top_names - importer.sources.keys())}
