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

_LOCK = ".lock"
_PARTIAL = ".partial"
_HARMLESS = (_LOCK, ".DS_Store", ".gitkeep", "Thumbs.db", "lost+found")


def write_atomically(path: Path, content: str | bytes) -> None:
    """The file is either as it was or whole, whenever the process dies or the disk fills."""
    partial = path.with_name(path.name + _PARTIAL)
    try:
        with partial.open("wb") as file:
            file.write(content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content)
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
    """A JSON document of ours, whose `kind` and `format` are checked."""
    try:
        document: dict[str, Any] = json.loads(content)
        known = document["kind"] == kind and document["format"] >= 1
    except (ValueError, KeyError, TypeError):
        known = False
    if not known:
        raise UsageError(f"{name} is damaged, or is no {kind} file; {remedy}.")
    if document["format"] > newest:
        raise UsageError(f"{name} has format {document['format']}, newer than this release reads; upgrade ucbros-gym.")
    return document


def provenance(*extra_packages: str) -> dict[str, Any]:
    """The command and the package versions, to be stored beside results."""
    versions = {"python": platform.python_version()}
    for package in ("ucbros-gym", "gymnasium", "numpy", "numba", "scipy", *extra_packages):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {"command": [Path(sys.argv[0]).name, *sys.argv[1:]], "versions": versions}


def check_ours(folder: Path, marker: str) -> None:
    """Refuse a folder that holds files and lacks `marker`."""
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file; give a folder.")
    names = os.listdir(folder) if folder.is_dir() else []
    if marker not in names and any(name not in _HARMLESS and not name.endswith(_PARTIAL) for name in names):
        raise UsageError(f"{folder} holds other files and no {marker}; give a new or an empty folder.")


def read_marker(folder: Path, marker: str) -> bytes:
    if not (folder / marker).is_file():
        raise MissingFileError(f"{folder} has no {marker}; give a folder in which `ucbros` wrote one.")
    return (folder / marker).read_bytes()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and hold it, after any other command has let go. The lock dies with its process."""
    lock = FileLock(folder / _LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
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
