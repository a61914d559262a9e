"""Noticing which files a user's code reads, since its results depend on them too.

Python tells an audit hook of every file that it opens. A library that opens one from C, as h5py and pyarrow do, is
not seen.
"""

import contextlib
import hashlib
import importlib.util
import os
import sys
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from ucbros_bench.plan.user_code.origins import is_users_path

_DIGEST_PIECE_BYTES = 2**20
_watching: list["ReadLog"] = []


def digest_of(path: Path) -> str | None:
    """The SHA-256 of a file, or None if it cannot be read.

    Args:
        path: the file, of any size.
    """
    digest = hashlib.sha256()
    try:
        with path.open("rb") as file:
            while piece := file.read(_DIGEST_PIECE_BYTES):
                digest.update(piece)
    except OSError:
        return None
    return digest.hexdigest()


class ReadLog:
    """The files that one user's code has read: any in its own folder or below, and Python source from anywhere.

    Args:
        root: that folder.

    Attributes:
        digests: each file's digest when it was first opened, by its absolute path. It is None for a file that was
            looked for and not found, since that may decide a result too.
    """

    def __init__(self, root: str) -> None:
        self._root = Path(root)
        self._written: set[Path] = set()
        self.digests: dict[Path, str | None] = {}

    def _counts(self, path: Path) -> bool:
        if not is_users_path(str(path)) or (path.exists() and not path.is_file()):
            return False
        if path.suffix == ".py":
            return True
        if not path.is_relative_to(self._root):
            return False
        # Hidden folders and __pycache__ hold other tools' caches, which change by themselves.
        folders = path.relative_to(self._root).parts[:-1]
        return not any(folder.startswith(".") or folder == "__pycache__" for folder in folders)

    def note(self, path: Path, is_rewritten: bool) -> None:
        """Take note of a file that is about to be opened.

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


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not _watching:
        return
    name, _, flags = arguments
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
