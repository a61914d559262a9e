"""Output folders: versioned, locked, and written so that an interruption loses nothing."""

import contextlib
import json
import os
import platform
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ucbros_gym.core.checks import MissingFileError, UsageError

_LOCK_FILE = ".lock"
_PARTIAL_SUFFIX = ".partial"
# A folder that holds only these still counts as empty.
_HARMLESS_NAMES = (_LOCK_FILE, ".DS_Store", ".gitkeep", "Thumbs.db", "lost+found")
_RECORDED_PACKAGES = ("ucbros-gym", "gymnasium", "numpy", "numba", "scipy")


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file so that it is either whole or as it was, even if the process dies or the disk fills.

    Its folder must exist. Text is written as UTF-8.
    """
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    partial = path.with_name(path.name + _PARTIAL_SUFFIX)
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise UsageError(
            f"Cannot write {path} ({error.strerror}); mend that, then run the same command again."
        ) from None


def parse_versioned(content: bytes, name: object, kind: str, newest: int, remedy: str) -> dict[str, Any]:
    """Parse a JSON document that we wrote, and refuse one that is damaged, of another kind, or too new.

    An error calls the file `name`, and offers `remedy` for damage. `newest` is the highest format that we can read.
    """
    try:
        document: dict[str, Any] = json.loads(content)
        is_recognised = document["kind"] == kind and document["format"] >= 1
    except (ValueError, KeyError, TypeError, RecursionError):
        is_recognised = False
    if not is_recognised:
        raise UsageError(f"{name} is damaged, or is no {kind} file; {remedy}.")
    if document["format"] > newest:
        raise UsageError(f"{name} has format {document['format']}, newer than this release reads; upgrade ucbros-gym.")
    return document


def provenance(*extra_packages: str) -> dict[str, Any]:
    """This process's `command` and the `versions` of the usual packages and any others, to be stored beside results."""
    versions = {"python": platform.python_version()}
    for package in (*_RECORDED_PACKAGES, *extra_packages):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    program, *arguments = sys.argv
    return {"command": [Path(program).name, *arguments], "versions": versions}


def check_ours(folder: Path, marker: str) -> None:
    """Refuse a folder that holds files but not our marker file, so that we never write over someone else's."""
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file; give a folder.")
    names = os.listdir(folder) if folder.is_dir() else []
    counts_as_empty = all(name in _HARMLESS_NAMES or name.endswith(_PARTIAL_SUFFIX) for name in names)
    if marker not in names and not counts_as_empty:
        raise UsageError(f"{folder} holds other files and no {marker}; give a new or an empty folder.")


def read_marker(folder: Path, marker: str) -> bytes:
    """The content of the file that shows a folder to be ours. Raises `MissingFileError` if there is none."""
    path = folder / marker
    if not path.is_file():
        raise MissingFileError(f"{folder} has no {marker}; give a folder in which `ucbros` wrote one.")
    return path.read_bytes()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other commands out of a folder for the length of a `with` block. The folder is made if need be.

    If another command has the folder, this waits for it. A killed process leaves no lock behind.
    """
    lock = FileLock(folder / _LOCK_FILE)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # The first try does not wait, so that the user can be told why nothing is happening.
        lock.acquire(timeout=0)
    except Timeout:
        print(f"Another command is using {folder}; waiting for it to finish.", file=sys.stderr)
        lock.acquire()
    except OSError as error:
        raise UsageError(f"Cannot write in {folder} ({error.strerror}); choose another folder.") from None
    try:
        yield
    finally:
        lock.release()
