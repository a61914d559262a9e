"""A user's Python file or module, with all the user's code that it imports, in a form that can be sent to a worker."""

import contextlib
import hashlib
import importlib
import itertools
import os
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from ucbros_bench.core.identity import fingerprint
from ucbros_bench.plan.user_code.importer import Importer, LastResort, Source, importing_from
from ucbros_bench.plan.user_code.origins import has_compiled_parts, is_ours, is_users_path
from ucbros_bench.plan.user_code.reads import ReadLog, digest_of, watching
from ucbros_bench.plan.user_code.scan import copy_later_imports, files_looked_for, package_version
from ucbros_gym.core import checks
from ucbros_gym.core.checks import MissingFileError, UsageError

# What a run depended on, besides the source that was sent with it. A key is a file's path from the code's folder, or
# `_PACKAGE` and a package's name. Its value is that file's digest or that package's version, as the run found it.
Inputs = dict[str, str | None]
_PACKAGE = "package:"
# A file that is named by its path is run as a module with this prefix, so that it can hide no other module.
_FILE_MODULE_PREFIX = "ucbros_user_"


class UserCode:
    """A user's code as it was when it was found. It holds the source itself, so a worker needs no shared disk.

    Get one from `UserCode.find`.

    Args:
        root: the folder that its imports start from, on the user's machine.
        main: the name of the module that the user named.
        sources: that module, and every other of the user's that it imports, by name.
        own_package: the installed package that `main` is in, if it is in one that can be imported afresh.

    Attributes:
        root: as given.
        main: as given.
        sources: as given.
        packages: the version of each installed package that the source names.
    """

    def __init__(self, root: str, main: str, sources: dict[str, Source], own_package: str | None = None) -> None:
        self.root = root
        self.main = main
        self.sources = sources
        self.packages: dict[str, str | None] = {}
        self._own_package = own_package
        self._named_paths: list[str] = []
        self._forget_running()

    def _forget_running(self) -> None:
        """Set up what belongs to one process: the modules that have been run there, and the files that they read."""
        # The importer has a dict of its own, so that what a run imports unforeseen does not change this code.
        self._importer = Importer(self.root, dict(self.sources), self._own_package)
        self._reads = ReadLog([*self._named_paths, self.root])
        self._module: ModuleType | None = None
        self._packages_here: Inputs | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("root", "main", "sources", "packages", "_own_package", "_named_paths")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget_running()

    @classmethod
    def find(cls, where: str, options: Iterable[object] = ()) -> "UserCode":
        """Read a user's code from disk, and run it to see what it imports. Whatever it raises becomes a `UsageError`.

        Args:
            where: `path/to/file.py`, or a `package.module` that is installed or is in the working folder.
            options: the values that it will be given. Any that is a path counts among its inputs, once it is read.
        """
        code = cls._from_file(where) if where.endswith(".py") else cls._from_module(where)
        paths = [option for option in options if isinstance(option, str | Path) and os.path.exists(option)]
        code._named_paths = [os.path.abspath(path) for path in paths]
        code._forget_running()
        code.load()
        with importing_from([code._importer]):
            code.packages = copy_later_imports(code._importer)
            top_name, _, _ = code.main.partition(".")
            if not is_ours(top_name) and (code._own_package or code.main not in code._importer.sources):
                code.packages[top_name] = package_version(top_name, code._importer)
        code.sources = dict(code._importer.sources)
        return code

    @classmethod
    def _from_file(cls, file_name: str) -> "UserCode":
        path = Path(os.path.abspath(Path(file_name).expanduser()))
        if not path.is_file():
            raise MissingFileError(f"There is no file {file_name}; check the path.")
        text = path.read_bytes()
        main = _FILE_MODULE_PREFIX + fingerprint(path.name, hashlib.sha256(text).hexdigest())
        return cls(str(path.parent), main, {main: Source(str(path), text, folders=None)})

    @classmethod
    def _from_module(cls, module_name: str) -> "UserCode":
        top_name, _, _ = module_name.partition(".")
        PathFinder.invalidate_caches()
        spec = Importer(os.getcwd(), {}).locate(top_name, None) if top_name.isidentifier() else None
        if spec is None:
            raise UsageError(f"Cannot import {module_name!r}: there is no such module. Install it, or give a file.py.")
        folders = list(spec.submodule_search_locations or [])
        location = folders[0] if folders else str(spec.origin)
        is_installed = not is_users_path(location) and not is_ours(top_name) and top_name not in sys.stdlib_module_names
        can_import_afresh = not folders or not has_compiled_parts(location)
        own_package = top_name if is_installed and can_import_afresh else None
        return cls(str(Path(location).parent), module_name, {}, own_package)

    @property
    def _file_name(self) -> str:
        """What messages call this code."""
        source = self._importer.sources.get(self.main)
        return self.main if source is None or source.path is None else os.path.relpath(source.path, self.root)

    @property
    def folder(self) -> str | None:
        """The user's own folder that the code is in, or None for code that is installed."""
        source = self.sources.get(self.main)
        return self.root if source is not None and is_users_path(source.path or self.root) else None

    def identity(self) -> str:
        """A fingerprint of this code, be it an agent's or an env's. It does not change when its folder is moved.

        It covers the source, the versions of the packages that it names, and the files that it has read so far.
        """
        texts = {name: hashlib.sha256(source.text).hexdigest() for name, source in self.sources.items()}
        return fingerprint(self.main, texts, self.packages, self._files_read())

    def released_digest(self) -> str:
        """What the first release knew this code by: the source files under its own folder."""
        files = []
        for source in self.sources.values():
            if source.path is not None and Path(source.path).is_relative_to(self.root):
                files.append((Path(source.path).relative_to(self.root).as_posix(), source.text))
        return hashlib.sha256(repr(sorted(files)).encode()).hexdigest()

    def _files_read(self) -> Inputs:
        own_paths = {source.path for source in self.sources.values()}
        digests = self._reads.digests.items()
        return {os.path.relpath(path, self.root): digest for path, digest in digests if str(path) not in own_paths}

    def inputs(self) -> Inputs:
        """What the code has depended on in this process so far, besides its `sources`."""
        if self._packages_here is None:
            self._packages_here = {_PACKAGE + name: package_version(name, self._importer) for name in self.packages}
        looked_for = {name for source in self.sources.values() for name in files_looked_for(source)}
        absent: Inputs = {name: None for name in sorted(looked_for) if not os.path.exists(Path(self.root, name))}
        return absent | self._files_read() | self._packages_here

    def changed_inputs(self, inputs: Iterable[Mapping[str, str | None]]) -> set[tuple[str, str | None]]:
        """Which of some runs' inputs are no longer what those runs found.

        Args:
            inputs: what `inputs` gave after each run, wherever it was played.
        """
        found = set(itertools.chain.from_iterable(one_run.items() for one_run in inputs))
        now: Inputs = {_PACKAGE + name: version for name, version in self.packages.items()}
        for name in {name for name, _ in found} - now.keys():
            now[name] = digest_of(Path(self.root, name))
        return {(name, then) for name, then in found if now[name] != then}

    def _import_error(self, error: BaseException) -> UsageError:
        """Say in one line why the code did not load, with the last line of the main file that was running."""
        if isinstance(error, ModuleNotFoundError) and f"{self.main}.".startswith(f"{error.name}."):
            return UsageError(f"There is no Python module {self.main!r}; install it, or give a file.py.")
        frames = traceback.walk_tb(error.__traceback__)
        lines = [line for frame, line in frames if frame.f_globals.get("__name__") == self.main]
        place = f" at line {lines[-1]}" if lines else ""
        return UsageError(
            f"{self._file_name} fails to import{place}: {type(error).__name__}: {error}. Mend that first."
        )

    def load(self) -> ModuleType:
        """Run the code, unless this copy of it has been run. Whatever it raises becomes a `UsageError`.

        Returns:
            The module that the user named.
        """
        if self._module is not None:
            return self._module
        with importing_from([self._importer]), watching([self._reads]):
            path_before = list(sys.path)
            # While the code loads, its folder is searched first, as a script's is. Later it is searched last.
            sys.path.insert(0, self.root)
            try:
                self._module = importlib.import_module(self.main)
            except (Exception, SystemExit) as error:
                raise self._import_error(error) from None
            self._importer.added_path = [entry for entry in sys.path if entry not in [*path_before, self.root]]
        return self._module

    def stay_importable(self) -> None:
        """Let this code's modules be imported outside `running` too, wherever the process has none of that name."""
        sys.meta_path.append(LastResort(self._importer))

    def attribute(self, name: str) -> Any:
        """A class, function or object from the code, which is loaded first if need be.

        Args:
            name: its name in the main file. If there is no such name, the error lists what that file defines.
        """
        module = self.load()
        if hasattr(module, name):
            return getattr(module, name)
        defined = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == self.main]
        raise checks.unknown(f"name in {self._file_name},", name, defined)


@contextlib.contextmanager
def running(codes: Sequence[UserCode], beside_live_code: bool = False) -> Iterator[None]:
    """Within a `with` block, let users' code import its own modules, and note the files that it reads.

    Everything that calls, pickles or unpickles a user's agent or env must do so in such a block.

    Args:
        codes: the code that is about to run. With none, this does nothing.
        beside_live_code: whether a live object runs too, and so must keep the modules that it knows.
    """
    if not codes:
        yield
        return
    for code in codes:
        code.load()
    with (
        importing_from([code._importer for code in codes], beside_live_code),
        watching([code._reads for code in codes]),
    ):
        yield


def check_compatible(codes: Iterable[UserCode]) -> None:
    """Raise `UsageError` if two of these would import different files under one name, so cannot play together.

    Args:
        codes: the code of each env and agent in one run.
    """
    for first, second in itertools.combinations(codes, 2):
        for name in sorted(first.sources.keys() & second.sources.keys()):
            path = first.sources[name].path
            if path is not None and path != second.sources[name].path and not name.startswith(_FILE_MODULE_PREFIX):
                clash = os.path.relpath(path, first.root)
                raise UsageError(f"{first.root} and {second.root} each have their own {clash}; rename one of them.")
