"""A user's Python file or module, with the local files that it imports, in a form that can travel."""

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

_OURS = ("ucbros_gym", "ucbros_agents", "ucbros_bench")
_loaded: dict[str, ModuleType] = {}
_imported_for_users: set[str] = set()
_folders: list[str] = []


def _module_name(relative: str) -> str:
    return relative.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def _imported_names(source: bytes, relative: str) -> Iterator[list[str]]:
    """Every dotted name that a file may import, split at the dots."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return  # loading it will say where
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = relative.split("/")[: -node.level] if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


def _local_files(root: Path, start: str, only_package: str | None) -> dict[str, bytes]:
    files: dict[str, bytes] = {}
    waiting = [start]
    while waiting:
        relative = waiting.pop()
        if relative in files or not (root / relative).is_file():
            continue
        files[relative] = (root / relative).read_bytes()
        for parts in [relative.split("/")[:-1], *_imported_names(files[relative], relative)]:
            if parts and parts[0] not in _OURS and only_package in (None, parts[0]):
                stems = ["/".join(parts[:length]) for length in range(1, len(parts) + 1)]
                waiting += [stem + ending for stem in stems for ending in (".py", "/__init__.py")]
    return files


@dataclass(frozen=True)
class UserCode:
    """`files` are by their path under `root`. `importable` tells a module's name from a file's path."""

    root: str
    main: str
    files: dict[str, bytes]
    importable: bool

    @classmethod
    def find(cls, where: str) -> "UserCode":
        """From `path/to/file.py` or `package.module`."""
        if where.endswith(".py"):
            path = Path(where).expanduser().absolute()
            if not path.is_file():
                raise MissingFileError(f"There is no file {where}; check the path.")
            return cls(str(path.parent), path.name, _local_files(path.parent, path.name, None), False)
        sys.path.append(os.getcwd())
        try:
            spec = importlib.util.find_spec(where)
        except Exception as error:  # finding a submodule runs its package's code
            raise UsageError(f"Cannot import {where!r} ({error}); install it, or give a file.py.") from None
        finally:
            sys.path.pop()
        if spec is None or not (spec.origin or "").endswith(".py"):
            raise UsageError(f"There is no Python module {where!r}; install it, or give a file.py.")
        origin = Path(str(spec.origin))
        root = origin.parents[where.count(".") + (origin.name == "__init__.py")]
        main, installed = origin.relative_to(root).as_posix(), root.name in ("site-packages", "dist-packages")
        return cls(str(root), main, _local_files(root, main, where.split(".")[0] if installed else None), True)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr(sorted(self.files.items())).encode()).hexdigest()

    @property
    def identity(self) -> tuple[str, str]:
        """What tells this code from any other, be it an agent's or an env's.

        The folder counts as well as the contents: equal code in two folders may read different files beside it.
        """
        return self.root, self.digest

    def shared_files(self, other: "UserCode") -> set[str]:
        """Names that stand for different files here and in `other`. One process cannot import both."""
        common = set(self.files) & set(other.files)
        return {name for name in common if (self.root, self.files[name]) != (other.root, other.files[name])}

    def _folder(self) -> Path:
        """The user's own folder where it holds these very files, so that paths relative to them work; else a copy."""
        root = Path(self.root)
        if all((root / name).is_file() and (root / name).read_bytes() == text for name, text in self.files.items()):
            return root
        root = Path(tempfile.mkdtemp(prefix="ucbros-"))
        atexit.register(shutil.rmtree, root, ignore_errors=True)
        for name, text in self.files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(text)
        return root

    def _execute(self) -> ModuleType:
        root, names = self._folder(), {_module_name(name) for name in self.files}
        # Another user's file, or an earlier edit of this one, may have a helper of the same name.
        for name in names & _imported_for_users:
            sys.modules.pop(name, None)
        _imported_for_users.update(names - set(sys.modules))
        sys.path.insert(0, str(root))
        importlib.invalidate_caches()
        # Bytecode is dated to the second, so a quick edit could otherwise run stale.
        wrote_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            if self.importable:
                return importlib.import_module(_module_name(self.main))
            module = sys.modules[f"ucbros_user_{self.digest[:12]}"] = ModuleType(f"ucbros_user_{self.digest[:12]}")
            module.__file__ = str(root / self.main)
            exec(compile(self.files[self.main], module.__file__, "exec"), vars(module))
            return module
        finally:
            sys.dont_write_bytecode = wrote_bytecode
            sys.path.remove(str(root))
            # For imports made later, inside functions: after installed packages, but before earlier users' folders.
            if str(root) not in sys.path or str(root) in _folders:
                _folders.insert(0, str(root))
                sys.path[:] = [*import_path(), *dict.fromkeys(_folders)]

    def load(self, again: bool = False) -> ModuleType:
        """`again` is for code that registers things, which other code may have replaced since."""
        key = f"{self.root}/{self.main}/{self.digest}"
        if again or key not in _loaded:
            try:
                _loaded[key] = self._execute()
            except (Exception, SystemExit) as error:
                own = [
                    frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename.endswith(self.main)
                ]
                place = f" at line {own[-1].lineno}" if own else ""
                raise UsageError(
                    f"{self.main} fails to import{place}: {type(error).__name__}: {error}. Mend that first."
                ) from None
        return _loaded[key]

    def attribute(self, name: str) -> Any:
        module = self.load()
        if not hasattr(module, name):
            own = [key for key, each in vars(module).items() if getattr(each, "__module__", None) == module.__name__]
            raise checks.unknown(f"name in {self.main},", name, own)
        return getattr(module, name)


def import_path() -> list[str]:
    """`sys.path` without the folders that loading users' code has added."""
    return [entry for entry in sys.path if entry not in _folders]


def check_compatible(codes: Iterable[UserCode | None]) -> None:
    """Raise if these cannot run in one process."""
    for first, second in itertools.combinations(filter(None, codes), 2):
        scripts = {code.main for code in (first, second) if not code.importable}
        for name in first.shared_files(second) - scripts:
            raise UsageError(f"{first.root} and {second.root} each have their own {name}; rename one of them.")
