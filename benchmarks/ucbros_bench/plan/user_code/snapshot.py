"""A user's Python file or module: finding it, and importing it as Python would."""

import contextlib
import hashlib
import importlib.util
import itertools
import os
import sys
import traceback
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from ucbros_bench.core.identity import fingerprint
from ucbros_bench.plan.user_code import roots, scan
from ucbros_bench.plan.user_code.importer import attributes_of, only_modules
from ucbros_bench.plan.user_code.origins import has_compiled_parts, is_ours, is_users_path
from ucbros_bench.plan.user_code.reads import ReadLog, path_of, watching
from ucbros_bench.plan.user_code.scan import Source
from ucbros_gym.core import checks
from ucbros_gym.core.checks import MissingFileError, UsageError

# In `sources`, the key of a file that is named by its path starts so. It is its module's name only where the file's
# own would hide one of Python's modules or an installed one.
_FILE_KEY = "ucbros_user_"


@dataclass(eq=False)
class UserCode:
    """A user's code as it was when `find` found it. Only its fields are pickled; the rest belongs to one process.

    Attributes:
        root: the folder that its imports start from.
        main: the key in `sources` of the module that the user named.
        sources: that module, and every other of the user's that it imports, by name.
        own_package: the installed package that `main` is in, if that can be imported afresh. It counts by its source.
        packages: the version of each other installed package that the source names.
        named_paths: where each file or folder is that one of its options names.
        search_path: what goes first on `sys.path` for it.
        project_roots: what goes last there, so that the other files in those folders hide nothing.
    """

    root: str
    main: str
    sources: dict[str, Source]
    own_package: str | None = None
    packages: dict[str, str | None] = field(default_factory=dict)
    named_paths: dict[str, str] = field(default_factory=dict)
    search_path: list[str] = field(default_factory=list)
    project_roots: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._module: ModuleType | None = None
        self._modules: dict[str, ModuleType] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return UserCode, tuple(getattr(self, each.name) for each in fields(self))

    @cached_property
    def reads(self) -> ReadLog:
        """What it has read in this process."""
        return ReadLog(self.root, self.named_paths.values())

    @classmethod
    def find(cls, where: str, options: Iterable[object] = ()) -> "UserCode":
        """Find `file.py` or `package.module`, and import it to see what it uses. What it raises is a `UsageError`."""
        PathFinder.invalidate_caches()  # Python remembers what each folder holds, and would miss a new file
        code = cls._from_file(where) if where.endswith(".py") else cls._from_module(where)
        paths = [option for option in options if isinstance(option, str | Path) and os.path.exists(option)]
        code.named_paths = {str(path): os.path.abspath(path) for path in paths}
        main_module = code.load()
        for name, module in code._modules.items():
            source = scan.source_of(name, attributes_of(module).get("__spec__"), code.own_package)
            if source is not None and (name == code.main or module is not main_module):
                code.sources[name] = source
        with running([code]):
            package_names = scan.add_later_imports(code.sources, code.own_package)
            top_name, _, _ = code.main.partition(".")
            if not is_ours(top_name) and (code.own_package or code.main not in code.sources):
                package_names.add(top_name)
            code.packages = {name: scan.package_version(name) for name in package_names}
        return code

    @classmethod
    def _from_file(cls, file_name: str) -> "UserCode":
        path = Path(os.path.abspath(Path(file_name).expanduser()))
        if not path.is_file():
            raise MissingFileError(f"There is no file {file_name}; check the path.")
        text = path.read_bytes()
        main = _FILE_KEY + fingerprint(path.name, hashlib.sha256(text).hexdigest())
        # Python looks for a script's imports beside the file that a link leads to.
        search_path = [str(path.parent), str(path.resolve().parent)] if path.is_symlink() else [str(path.parent)]
        project_roots = roots.project_roots(main, path.resolve(), text, search_path)
        sources = {main: Source(str(path), text, None)}
        return cls(str(path.parent), main, sources, search_path=search_path, project_roots=project_roots)

    @classmethod
    def _from_module(cls, module_name: str) -> "UserCode":
        top_name, _, _ = module_name.partition(".")
        spec = roots.locate_top(top_name)
        if spec is None or not top_name.isidentifier():
            raise UsageError(f"Cannot import {module_name!r}: there is no such module. Install it, or give a file.py.")
        folders = list(spec.submodule_search_locations or [])
        location = folders[0] if folders else str(spec.origin)
        root = str(Path(location).parent)
        if is_users_path(location):
            return cls(root, module_name, {}, search_path=[root])
        is_installed = not is_ours(top_name) and top_name not in sys.stdlib_module_names
        can_import_afresh = not folders or not has_compiled_parts(location)
        return cls(root, module_name, {}, own_package=top_name if is_installed and can_import_afresh else None)

    @cached_property
    def module_name(self) -> str:
        """The name that its main module is imported under: its own, unless that would hide another."""
        if not self.main.startswith(_FILE_KEY):
            return self.main
        stem = Path(str(self.sources[self.main].path)).stem
        return self.main if "." in stem or stem.startswith("__") or roots.would_hide_another(stem) else stem

    @property
    def folder(self) -> str | None:
        """The user's own folder that the code is in, or None for code that is installed."""
        source = self.sources.get(self.main)
        return self.root if source is not None and is_users_path(source.path or self.root) else None

    @property
    def _file_name(self) -> str:
        source = self.sources.get(self.main)
        return self.main if source is None or source.path is None else os.path.relpath(source.path, self.root)

    def _import_main(self) -> ModuleType:
        if not self.main.startswith(_FILE_KEY):
            return importlib.import_module(self.main)
        path = self.sources[self.main].path
        if attributes_of(sys.modules.get(self.module_name)).get("__file__") != path:
            spec: Any = importlib.util.spec_from_file_location(self.module_name, path)
            sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[spec.name])
        return sys.modules[self.module_name]

    def _import_error(self, error: BaseException) -> UsageError:
        """Say in one line why the code did not load, with the last line of the main file that was running."""
        if isinstance(error, ModuleNotFoundError) and f"{self.main}.".startswith(f"{error.name}."):
            return UsageError(f"There is no Python module {self.main!r}; install it, or give a file.py.")
        frames = traceback.walk_tb(error.__traceback__)
        lines = [line for frame, line in frames if frame.f_globals.get("__name__") == self.module_name]
        place = f" at line {lines[-1]}" if lines else ""
        fix = "Name it as package.module:Class" if "attempted relative import" in str(error) else "Mend that first"
        return UsageError(f"{self._file_name} fails to import{place}: {type(error).__name__}: {error}. {fix}.")

    def _misplaced_modules(self) -> list[str]:
        """Those of its modules whose names stand for other files in this process."""
        files = {name: attributes_of(sys.modules.get(name)).get("__file__") for name in self.sources}
        return [name for name, file in files.items() if file is not None and not self.sources[name].is_at(file)]

    def import_here(self) -> ModuleType:
        """Import the code for good, as a script that begins with `import mine` would. A worker does this."""
        for name in self._misplaced_modules():  # a setting's file may have the name of an agent's helper
            del sys.modules[name]
        sys.path[:0] = self.search_path
        sys.path += self.project_roots
        with watching([self.reads]):
            try:
                self._module = self._import_main()
            except (Exception, SystemExit) as error:
                sys.modules.pop(self.module_name, None)
                raise self._import_error(error) from None
        return self._module

    def load(self) -> ModuleType:
        """The main module. If this process has not imported it, that is done apart from its other modules."""
        if self._module is not None:
            return self._module
        outer_path = [*sys.path, *self.project_roots]
        with only_modules({}, [], self._top_names) as self._modules:
            module = self.import_here()
            added_path = [entry for entry in sys.path if entry not in outer_path or entry in self.search_path]
        self.search_path = list(dict.fromkeys(added_path))
        return module

    @property
    def _top_names(self) -> set[str]:
        names = {name.partition(".")[0] for name in [*self.sources, *self._modules]}
        if self.main.startswith(_FILE_KEY):
            names.add(self.module_name)
        return names if self.own_package is None else names | {self.own_package}

    def attribute(self, name: str) -> Any:
        """A class, function or object from the main module. If there is none, the error lists what there is."""
        module = self.load()
        if hasattr(module, name):
            return getattr(module, name)
        defined = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        raise checks.unknown(f"name in {self._file_name},", name, defined)

    @cached_property
    def packages_here(self) -> dict[str, str | None]:
        """The versions of `packages` in this process, which may be on another machine."""
        return {name: scan.package_version(name) for name in self.packages}

    def check_ran_as_found(self) -> None:
        """Raise `UsageError` if this process has run other source than `sources`."""
        if names := self._misplaced_modules():
            raise UsageError(f"{self._file_name} and other code in its run each have a module {names[0]}; rename one.")
        for path, text, _ in self.sources.values():
            digest = self.reads.digests.get(path_of(self.root, path or ""))
            if path is not None and digest not in (None, hashlib.sha256(text).hexdigest()):
                raise UsageError(f"{path} was edited while the command ran; run it again.")


@contextlib.contextmanager
def running(codes: Sequence[UserCode], beside_live_code: bool = False) -> Iterator[None]:
    """Within a `with` block in the caller's process, let users' code import its own modules, and note what it reads.

    Everything there that calls or pickles a user's agent or env must do so in such a block.
    """
    if not codes:
        yield
        return
    for code in codes:
        code.load()
    modules = {name: module for code in codes for name, module in code._modules.items()}
    path = [folder for code in codes for folder in code.search_path]
    top_names = {name for code in codes for name in code._top_names}
    logs = [code.reads for code in codes]
    with only_modules(modules, path, top_names, beside_live_code) as modules_afterwards, watching(logs):
        sys.path += [root for code in codes for root in code.project_roots]
        yield
    for code in codes:
        code._modules |= {name: modules_afterwards[name] for name in code.sources.keys() & modules_afterwards.keys()}


def check_compatible(codes: Iterable[UserCode]) -> None:
    """Raise `UsageError` if two codes in one run would import different files under one name."""
    for first, second in itertools.combinations(codes, 2):
        for name in sorted(first.sources.keys() & second.sources.keys()):
            path = first.sources[name].path
            if path is not None and not second.sources[name].is_at(path) and not name.startswith(_FILE_KEY):
                clash = os.path.relpath(path, first.root)
                raise UsageError(f"{first.root} and {second.root} each have their own {clash}; rename one of them.")
