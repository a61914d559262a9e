"""Noticing which files a user's code reads, since its results depend on them too.

Python tells an audit hook of every file that it opens. A library that opens one from C, as h5py and pyarrow do, is
not seen.
"""

import contextlib
import hashlib
import importlib.util
import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from ucbros_bench.plan.user_code.origins import is_users_path

_DIGEST_PIECE_BYTES = 2**20
_LISTING_MODULES = ("os", "glob", "pathlib")
_watching: list["ReadLog"] = []


def _is_output(path: Path) -> bool:
    """Whether this is a tool's cache or holds results, and so changes by itself."""
    holds_results = path.is_dir() and any([*path.glob("manifest.json"), *path.glob("*/manifest.json")])
    return path.name.startswith(".") or path.name == "__pycache__" or holds_results


def digest_of(path: Path) -> str | None:
    """The SHA-256 of a file, or of the names in a folder; or None if it cannot be read.

    Args:
        path: the file, of any size, or the folder.
    """
    digest = hashlib.sha256()
    try:
        if path.is_dir():
            names = sorted(entry.name for entry in path.iterdir() if not _is_output(entry))
            return hashlib.sha256(repr(names).encode()).hexdigest()
        with path.open("rb") as file:
            while piece := file.read(_DIGEST_PIECE_BYTES):
                digest.update(piece)
    except OSError:
        return None
    return digest.hexdigest()


class ReadLog:
    """The files that one user's code has read, and the folders that it has listed.

    Python source counts wherever it is. Anything else counts only in the places that are the code's own.

    Args:
        places: the code's folder, and any files or folders that its options name.

    Attributes:
        digests: each file's digest when it was first opened, by its absolute path. It is None for a file that was
            looked for and not found, since that may decide a result too.
    """

    def __init__(self, places: Sequence[str]) -> None:
        self._places = [Path(place) for place in places]
        self._written: set[Path] = set()
        self.digests: dict[Path, str | None] = {}

    def _counts(self, path: Path) -> bool:
        if not is_users_path(str(path)) or (path.exists() and not path.is_file() and not path.is_dir()):
            return False
        if path.suffix == ".py":
            return True
        place = next((place for place in self._places if path.is_relative_to(place)), None)
        if place is None:
            return False
        # Hidden folders and __pycache__ hold other tools' caches, which change by themselves.
        folders = path.relative_to(place).parts[:-1]
        return not any(folder.startswith(".") or folder == "__pycache__" for folder in folders)

    def note(self, path: Path, is_rewritten: bool) -> None:
        """Take note of a file that is about to be opened, or a folder that is about to be listed.

        Args:
            path: its absolute path.
            is_rewritten: whether it is opened to be written, and not read. What the code then reads back from it is
                its own output, and no input.
        """
        if is_rewritten:
            self._written.add(path)
        elif path not in self.digests and path not in self._written and self._counts(path):
            self.digests[path] = None  # first, since taking the digest opens the file and so comes back here
            self.digests[path] = digest_of(path)


def _is_asked_by_user() -> bool:
    """Whether it is the user's own code that lists a folder. Python's import system lists them too."""
    for frame, _ in traceback.walk_stack(sys._getframe(2)):  # from the audit hook's caller outwards
        module, _, _ = frame.f_globals.get("__name__", "").partition(".")
        if module not in _LISTING_MODULES:
            return os.path.isabs(frame.f_code.co_filename) and is_users_path(frame.f_code.co_filename)
    return False


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if not _watching:
        return
    if event == "open":
        name, _, flags = arguments
    elif event in ("os.listdir", "os.scandir") and _is_asked_by_user():
        name, flags = arguments[0] or os.curdir, os.O_RDONLY
    else:
        return
    if isinstance(name, int):  # a file descriptor, whose file was opened earlier
        return
    path = Path(os.path.abspath(os.fsdecode(name)))
    if path.suffix == ".pyc":
        with contextlib.suppress(ValueError):
            path = Path(importlib.util.source_from_cache(path))
    is_rewritten = bool(flags & (os.O_TRUNC | os.O_EXCL))
    is_only_appended_to = bool(flags & os.O_WRONLY) and not is_rewritten
    if not is_only_appended_to:
        for log in _watching:
            log.note(path, is_rewritten)


@cache
def _install_hook() -> None:
    """Python cannot remove an audit hook, so there is one, and it is added only when it is needed."""
    sys.addaudithook(_on_audit_event)


@contextlib.contextmanager
def watching(logs: Sequence[ReadLog]) -> Iterator[None]:
    """Tell these logs, and no others, of each file that is opened within a `with` block.

    Args:
        logs: the logs of the code that is about to run.
    """
    _install_hook()
    earlier = list(_watching)
    _watching[:] = logs
    try:
        yield
    finally:
        _watching[:] = earlier
