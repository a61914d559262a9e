"""A user's Python file or module, with the local files that it imports, in a form that can be sent to a worker."""

import ast
import atexit
import hashlib
import importlib
import importlib.util
import itertools
import os
import shutil
import sys
import tempfile
import traceback
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

from ucbros_gym.core import checks
from ucbros_gym.core.checks import MissingFileError, UsageError

# Every worker has these installed, so they are never taken for the user's files.
_OUR_PACKAGES = ("ucbros_gym", "ucbros_agents", "ucbros_bench")
_INSTALL_FOLDERS = ("site-packages", "dist-packages")
# A user's file gets a module name from this much of its digest, so two files called `agent.py` do not clash.
_MODULE_NAME_DIGITS = 12

# What loading users' code has done to this process so far.
# The module that came of each `UserCode`, by its root, main file and digest.
_loaded_modules: dict[tuple[str, str, str], ModuleType] = {}
# The names in `sys.modules` that are there for users' code. Only these may be taken out again.
_user_module_names: set[str] = set()
# The users' folders that were added to the end of `sys.path`, the latest first.
_user_folders: list[str] = []


def _module_name(relative_path: str) -> str:
    """`pack/helper.py` gives `pack.helper`, and `pack/__init__.py` gives `pack`."""
    return relative_path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def _imported_names(source: bytes, relative_path: str) -> Iterator[list[str]]:
    """Every dotted name that a file may import, split at the dots. `from a.b import c` gives `["a", "b", "c"]`."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return  # the error is reported, with its line, when the file is loaded
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield alias.name.split(".")
        elif isinstance(node, ast.ImportFrom):
            from_parts = []
            if node.level:
                # A relative import. Its first dot means the file's own folder, and each further dot goes up one.
                from_parts = relative_path.split("/")[: -node.level]
            if node.module:
                from_parts += node.module.split(".")
            for alias in node.names:
                yield [*from_parts, alias.name]


def _files_that_may_define(name_parts: list[str]) -> Iterator[str]:
    """Importing `a.b` runs `a` and then `a.b`, and each of those may be a module or a package."""
    for length in range(1, len(name_parts) + 1):
        stem = "/".join(name_parts[:length])
        yield f"{stem}.py"
        yield f"{stem}/__init__.py"


def _local_files(root: Path, main: str, only_package: str | None) -> dict[str, bytes]:
    """Read a file, and every file under `root` that it imports, directly or through others. None of them is run.

    Args:
        root: the folder in which imports are looked for.
        main: the first file's path under `root`.
        only_package: the one top-level package whose files count, or None if all do.

    Returns:
        The files' contents, by their path under `root`.
    """
    files: dict[str, bytes] = {}
    waiting = [main]
    while waiting:
        relative_path = waiting.pop()
        path = root / relative_path
        if relative_path in files or not path.is_file():
            continue
        source = path.read_bytes()
        files[relative_path] = source

        # Importing a file runs the packages that hold it too.
        own_package = relative_path.split("/")[:-1]
        for name_parts in [own_package, *_imported_names(source, relative_path)]:
            if not name_parts:
                continue
            top_package = name_parts[0]
            is_wanted = only_package is None or top_package == only_package
            if is_wanted and top_package not in _OUR_PACKAGES:
                waiting.extend(_files_that_may_define(name_parts))
    return files


def _find_module_file(module_name: str) -> Path:
    """The source file of a module that is installed, or is in the working folder."""
    sys.path.append(os.getcwd())
    try:
        spec = importlib.util.find_spec(module_name)
    except Exception as error:  # finding a submodule runs its package's code, which can raise anything
        raise UsageError(f"Cannot import {module_name!r} ({error}); install it, or give a file.py.") from None
    finally:
        sys.path.pop()
    if spec is None or spec.origin is None or not spec.origin.endswith(".py"):
        raise UsageError(f"There is no Python module {module_name!r}; install it, or give a file.py.")
    return Path(spec.origin)


def _forget_earlier_modules(module_names: set[str]) -> None:
    """Make Python import these modules afresh, where it imported them for users' code before.

    Python keeps one module for each name. Without this, `import helper` could give another user's helper, or this
    one as it was before an edit. A module that the process imported for its own use is left alone.
    """
    for name in module_names:
        if name in _user_module_names:
            sys.modules.pop(name, None)
        if name not in sys.modules:
            _user_module_names.add(name)


def _keep_importable(folder: str) -> None:
    """Leave a user's folder on `sys.path`, since their functions may import from it when they are called.

    It goes after the installed packages, so that it hides none of them, but before the folders of earlier users' code.
    """
    was_importable_anyway = folder in sys.path and folder not in _user_folders
    if was_importable_anyway:
        return
    if folder in _user_folders:
        _user_folders.remove(folder)
    _user_folders.insert(0, folder)
    sys.path[:] = import_path() + _user_folders


@dataclass(frozen=True)
class UserCode:
    """A user's code as it was when it was found. It holds the files' contents, so it needs no shared disk.

    Attributes:
        root: the folder that its imports start from, on the user's machine.
        main: the path, under `root`, of the file that the user named.
        files: the contents of that file and of the local files that it imports, by their path under `root`.
        importable: True if the user named a module, which is imported. False for a file, which is run from its source.
    """

    root: str
    main: str
    files: dict[str, bytes]
    importable: bool

    @classmethod
    def find(cls, where: str) -> "UserCode":
        """Read a user's code from disk. `load` runs it.

        Args:
            where: `path/to/file.py`, or a `package.module` that is installed or is in the working folder.
        """
        if where.endswith(".py"):
            return cls._from_file(where)
        return cls._from_module(where)

    @classmethod
    def _from_file(cls, file_name: str) -> "UserCode":
        path = Path(file_name).expanduser().absolute()
        if not path.is_file():
            raise MissingFileError(f"There is no file {file_name}; check the path.")
        files = _local_files(path.parent, path.name, only_package=None)
        return cls(root=str(path.parent), main=path.name, files=files, importable=False)

    @classmethod
    def _from_module(cls, module_name: str) -> "UserCode":
        path = _find_module_file(module_name)
        # The module `a.b` is ROOT/a/b.py, or one folder deeper if it is a package: ROOT/a/b/__init__.py.
        depth = module_name.count(".")
        if path.name == "__init__.py":
            depth += 1
        root = path.parents[depth]
        main = path.relative_to(root).as_posix()

        # An installed package sits beside all the others, such as numpy, and those are not the user's code.
        is_installed = root.name in _INSTALL_FOLDERS
        top_package, _, _ = module_name.partition(".")
        files = _local_files(root, main, only_package=top_package if is_installed else None)
        return cls(root=str(root), main=main, files=files, importable=True)

    @cached_property
    def digest(self) -> str:
        """A hash of the names and contents of `files`, which any edit changes."""
        text = repr(sorted(self.files.items()))
        return hashlib.sha256(text.encode()).hexdigest()

    @property
    def identity(self) -> tuple[str, str]:
        """What tells this code from any other, be it an agent's or an env's.

        The folder counts as well as the contents: equal code in two folders may read different files beside it.
        """
        return self.root, self.digest

    def shared_files(self, other: "UserCode") -> set[str]:
        """The paths that stand for one file here and a different one there. One process cannot import both.

        Args:
            other: the code to compare with. A file of its differs if it has other contents, or another root.
        """
        common_paths = set(self.files) & set(other.files)
        if self.root != other.root:
            return common_paths
        return {path for path in common_paths if self.files[path] != other.files[path]}

    def _is_unchanged_on_disk(self) -> bool:
        for relative_path, source in self.files.items():
            path = Path(self.root) / relative_path
            if not path.is_file() or path.read_bytes() != source:
                return False
        return True

    def _write_temporary_copy(self) -> Path:
        folder = Path(tempfile.mkdtemp(prefix="ucbros-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for relative_path, source in self.files.items():
            path = folder / relative_path
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(source)
        return folder

    def _folder_to_run_in(self) -> Path:
        """A folder that holds exactly this code.

        The user's own is best, since the code may open data files beside it. But on another machine, or after an
        edit, a copy is needed.
        """
        if self._is_unchanged_on_disk():
            return Path(self.root)
        return self._write_temporary_copy()

    def _run_main_file(self, folder: Path) -> ModuleType:
        """Run the source of `main` as a new module."""
        module_name = f"ucbros_user_{self.digest[:_MODULE_NAME_DIGITS]}"
        module = ModuleType(module_name)
        module.__file__ = str(folder / self.main)
        # Pickle and dataclasses look up a class's module by its name.
        sys.modules[module_name] = module
        bytecode = compile(self.files[self.main], filename=module.__file__, mode="exec")
        exec(bytecode, vars(module))
        return module

    def _execute(self) -> ModuleType:
        """Run the code so that its imports find its own files, and return its main module."""
        folder = self._folder_to_run_in()
        _forget_earlier_modules({_module_name(path) for path in self.files})

        # While the code loads, its folder is searched first, as a script's is.
        sys.path.insert(0, str(folder))
        # Python remembers what each folder holds, and would miss a file that was only just written.
        importlib.invalidate_caches()
        # Python dates a .pyc file to the second, so one written here could hide an edit made in that same second.
        old_dont_write_bytecode = sys.dont_write_bytecode
        sys.dont_write_bytecode = True
        try:
            if self.importable:
                return importlib.import_module(_module_name(self.main))
            return self._run_main_file(folder)
        finally:
            sys.dont_write_bytecode = old_dont_write_bytecode
            sys.path.remove(str(folder))
            _keep_importable(str(folder))

    def _import_error(self, error: BaseException) -> UsageError:
        """Say in one line why the code did not load, with the last line of `main` that was running."""
        frames = traceback.extract_tb(error.__traceback__)
        frames_in_main = [frame for frame in frames if frame.filename.endswith(self.main)]
        place = f" at line {frames_in_main[-1].lineno}" if frames_in_main else ""
        return UsageError(f"{self.main} fails to import{place}: {type(error).__name__}: {error}. Mend that first.")

    def load(self, again: bool = False) -> ModuleType:
        """Run the code, unless this process already has. Whatever it raises becomes a `UsageError`.

        Args:
            again: run it even so. That is for code that registers an env, which other code may have replaced since.

        Returns:
            The module of the file that the user named.
        """
        key = (self.root, self.main, self.digest)
        if again or key not in _loaded_modules:
            try:
                _loaded_modules[key] = self._execute()
            except (Exception, SystemExit) as error:
                raise self._import_error(error) from None
        return _loaded_modules[key]

    def attribute(self, name: str) -> Any:
        """A class, function or object from the code, which is loaded first if need be.

        Args:
            name: its name in the main file. If there is no such name, the error lists what that file defines.
        """
        module = self.load()
        if hasattr(module, name):
            return getattr(module, name)
        defined_names = []
        for candidate, value in vars(module).items():
            is_defined_there = getattr(value, "__module__", None) == module.__name__
            if is_defined_there:
                defined_names.append(candidate)
        raise checks.unknown(f"name in {self.main},", name, defined_names)


def import_path() -> list[str]:
    """`sys.path` without the folders that loading users' code has added."""
    return [entry for entry in sys.path if entry not in _user_folders]


def check_compatible(codes: Iterable[UserCode | None]) -> None:
    """Raise `UsageError` if two of these would import different files under one name, so cannot share a process.

    Args:
        codes: the code of each env and agent that will play together. None stands for one that has none.
    """
    user_codes = [code for code in codes if code is not None]
    for first, second in itertools.combinations(user_codes, 2):
        # A file that was named by its path is run under a module name of its own, so it clashes with nothing.
        run_by_path = {code.main for code in (first, second) if not code.importable}
        clashes = first.shared_files(second) - run_by_path
        if clashes:
            raise UsageError(f"{first.root} and {second.root} each have their own {clashes.pop()}; rename one of them.")
