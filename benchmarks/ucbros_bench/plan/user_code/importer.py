"""Importing a user's modules from a copy of their source, apart from any that this process has imported already.

Python keeps one module for each name, and never notices an edit. So `import helper` in a notebook would otherwise
decide which `helper` an agent or an env gets, whatever its file says by then.
"""

import atexit
import contextlib
import importlib.abc
import importlib.util
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import CodeType, ModuleType
from typing import NamedTuple

from ucbros_bench.plan.user_code.origins import has_compiled_parts, is_users_path

# The program that is running is the user's too, but it cannot be imported again.
_NEVER_HIDDEN = ("__main__", "__mp_main__")


class Source(NamedTuple):
    """One module of a user's, as it was when it was first found.

    Attributes:
        path: its file on the user's machine, or None for a package that has no `__init__.py`.
        text: that file's bytes.
        folders: for a package, where its submodules are. It is None for any other module.
    """

    path: str | None
    text: bytes
    folders: tuple[str, ...] | None


@cache
def _scratch_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="ucbros-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _file_on_this_machine(path: str, text: bytes) -> str:
    """The user's own file, so that the code finds its data beside it. Where that is on another disk, a copy."""
    if Path(path).is_file():
        return path
    copy = _scratch_folder().joinpath(*Path(path).parts[1:])
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_bytes(text)
    return str(copy)


class _SourceLoader(importlib.abc.InspectLoader):
    """Runs a module from its `Source`. No .pyc is read, since those are dated only to the second."""

    def __init__(self, text: bytes, file_name: str, loaded: dict[str, ModuleType]) -> None:
        self._text = text
        self._file_name = file_name
        self._loaded = loaded

    def get_source(self, fullname: str) -> str:
        return importlib.util.decode_source(self._text)

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._text, self._file_name, "exec", dont_inherit=True)

    def get_data(self, path: str) -> bytes:
        """What `pkgutil.get_data` calls."""
        return Path(path).read_bytes()

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        exec(self.get_code(name), vars(module))
        self._loaded[name] = sys.modules.get(name, module)


def _top_package_folder(name: str, location: str, is_package: bool) -> str | None:
    """The folder of the top-level package that a module is in, given its own file or folder."""
    depth = name.count(".")
    if depth == 0:
        return location if is_package else None
    return str(Path(location).parents[depth - 1])


def is_users_module(name: str, file: str | None, folders: Sequence[str] | None) -> bool:
    """Whether a module is plain Python of the user's own, which can be copied and imported afresh.

    Args:
        name: its dotted name.
        file: its file, if it has one.
        folders: for a package, where its submodules are.
    """
    if file is None:
        return bool(folders) and all(is_users_path(folder) for folder in folders or ())
    if not file.endswith(".py") or not Path(file).is_absolute() or not is_users_path(file):
        return False
    is_package = Path(file).name == "__init__.py"
    location = str(Path(file).parent) if is_package else file
    if name.count(".") >= len(Path(location).parents):  # its name does not follow its path
        return True
    top_folder = _top_package_folder(name, location, is_package)
    is_in_package = top_folder is not None and Path(top_folder, "__init__.py").is_file()
    return not (top_folder is not None and is_in_package and has_compiled_parts(top_folder))


class Importer:
    """Serves one user's modules from copies of their source, and takes a copy of any other that is asked for.

    Args:
        root: the folder that the code's imports start from.
        sources: the copies so far, by module name. New ones are added to it.
        own_package: an installed package to treat as the user's own, since the user named a module in it.

    Attributes:
        root: as given.
        sources: as given.
        loaded: the modules that have been run, by name.
        added_path: what the code has put on `sys.path`.
    """

    def __init__(self, root: str, sources: dict[str, Source], own_package: str | None = None) -> None:
        self.root = root
        self.sources = sources
        self.loaded: dict[str, ModuleType] = {}
        self.added_path: list[str] = []
        self._own_package = own_package

    def locate(self, name: str, folders: Sequence[str] | None) -> ModuleSpec | None:
        """Where Python would find a module, or else where it is under `root`. Nothing is run.

        Args:
            name: its dotted name.
            folders: its parent package's folders, or None for a top-level module.
        """
        for finder in sys.meta_path:
            spec = None if isinstance(finder, Importer | LastResort) else finder.find_spec(name, folders)
            if spec is not None:
                return spec
        return PathFinder.find_spec(name, [self.root]) if folders is None else None

    def copy_source(self, name: str, spec: ModuleSpec) -> bool:
        """Add a module to `sources`, if it is the user's. Returns whether it is.

        Args:
            name: its dotted name.
            spec: where it is, from `locate`.
        """
        file = spec.origin if spec.has_location else None
        # A namespace package works out its folders from its parent module, which may not have been imported.
        locations = getattr(spec.submodule_search_locations, "_path", spec.submodule_search_locations)
        folders = None if locations is None else tuple(locations)
        is_in_own_package = name.partition(".")[0] == self._own_package and (file or ".py").endswith(".py")
        if not is_in_own_package and not is_users_module(name, file, folders):
            return False
        self.sources[name] = Source(file, b"" if file is None else Path(file).read_bytes(), folders)
        return True

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """What Python's import system calls. None leaves a module to the usual finders.

        Args:
            name: its dotted name.
            path: its parent package's folders, or None for a top-level module.
            target: not used.
        """
        if name not in self.sources:
            if any(name in other.sources for other in sys.meta_path if isinstance(other, Importer)):
                return None
            found = self.locate(name, path)
            if found is None or not self.copy_source(name, found):
                return found
        source = self.sources[name]
        file_name = f"<{name}>" if source.path is None else _file_on_this_machine(source.path, source.text)
        spec = ModuleSpec(name, _SourceLoader(source.text, file_name, self.loaded), origin=file_name)
        spec.has_location = source.path is not None
        spec.submodule_search_locations = None if source.folders is None else list(source.folders)
        return spec


class LastResort:
    """A finder for the end of `sys.meta_path`, which serves the copies that an importer already has.

    Args:
        importer: that importer.
    """

    def __init__(self, importer: Importer) -> None:
        self._importer = importer

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """What Python's import system calls, with the arguments of `Importer.find_spec`."""
        return self._importer.find_spec(name, path) if name in self._importer.sources else None


def _is_hidden(name: str, module: object, importers: Sequence[Importer], keeps_others: bool) -> bool:
    if name in _NEVER_HIDDEN or not isinstance(module, ModuleType):
        return False
    # `vars` would make a lazily loaded module load itself.
    attributes = object.__getattribute__(module, "__dict__")
    if isinstance(attributes.get("__loader__"), _SourceLoader):
        return True
    if any(name in importer.sources for importer in importers):
        return True
    if keeps_others:
        return False
    file = attributes.get("__file__")
    if isinstance(file, str):
        return is_users_path(file) and is_users_module(name, file, None)
    folders = getattr(attributes.get("__path__"), "_path", None)
    return is_users_module(name, None, folders)


def _hide_users_modules(importers: Sequence[Importer], keeps_others: bool) -> dict[str, ModuleType]:
    """Take every module of the user's out of `sys.modules`, and return them."""
    names = [name for name, module in list(sys.modules.items()) if _is_hidden(name, module, importers, keeps_others)]
    return {name: sys.modules.pop(name) for name in names}


@contextlib.contextmanager
def importing_from(importers: Sequence[Importer], keeps_others: bool = False) -> Iterator[None]:
    """Within a `with` block, make these importers' modules the only ones of the user's that there are.

    Afterwards `sys.modules` has the user's earlier modules again, and `sys.path` is as it was.

    Args:
        importers: those of the code that is about to run.
        keeps_others: whether to leave in place any module of the user's that these importers do not have.
    """
    hidden = _hide_users_modules(importers, keeps_others)
    outer_importers = [finder for finder in sys.meta_path if isinstance(finder, Importer)]
    outer_path = list(sys.path)
    sys.meta_path[:] = [*importers, *(finder for finder in sys.meta_path if not isinstance(finder, Importer))]
    for importer in importers:
        sys.modules.update(importer.loaded)
        sys.path[:0] = importer.added_path
    # Python remembers what each folder holds, and would miss a file that was only just written.
    PathFinder.invalidate_caches()
    try:
        yield
    finally:
        _hide_users_modules(importers, keeps_others)
        sys.modules.update(hidden)
        sys.meta_path[:] = [*outer_importers, *(finder for finder in sys.meta_path if not isinstance(finder, Importer))]
        sys.path[:] = outer_path
