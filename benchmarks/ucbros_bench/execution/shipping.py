"""Sending users' files to a cluster, and making sure that its runs read what they would have read here.

Python tells no hook when code asks whether a file exists, or opens one from C. So the code's whole folder is sent, as
far as the limits allow. A short *rehearsal* here shows what else it reads, and what the cluster must read too.
"""

import hashlib
import os
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ucbros_bench.execution import copies
from ucbros_bench.execution.work import Task
from ucbros_bench.plan.user_code.inputs import PACKAGE, WORKING_FOLDER
from ucbros_bench.plan.user_code.reads import digest_of, is_output, path_of
from ucbros_bench.plan.user_code.snapshot import UserCode
from ucbros_bench.storage.outcome import RunOutcome
from ucbros_gym.core.checks import UsageError

MAX_MEGABYTES = 256
MAX_ENTRIES = 10_000
# What stands in a copy for a file that was left out, so that the code finds it there and cannot take it for absent.
_STAND_IN = f"This file was not sent to the cluster, which gets {MAX_MEGABYTES} MB at most.\n".encode()
REMEDY = (
    f"Up to {MAX_MEGABYTES} MB of files are sent, and the code must find them from __file__, an option or the working "
    "folder. Any other must be at the same path on every worker."
)


def _stamp(path: str) -> tuple[int, int] | None:
    """What is the same for a file on a shared disk, and differs for a copy of it."""
    return (os.stat(path).st_ino, os.stat(path).st_mtime_ns) if os.path.exists(path) else None


class Shipment(NamedTuple):
    """One command's files, by their absolute paths."""

    contents: dict[str, bytes]
    left_out: list[str]
    stats: dict[str, os.stat_result]  # a copy keeps each file's mode and time
    folders: list[str]
    working_folder: str
    stamps: dict[str, tuple[int, int] | None]  # of the source, and of what it is known to read

    def _is_here(self) -> bool:
        if not os.path.isdir(self.working_folder):
            return False
        # On a shared disk, it does not matter that some log has grown since the files were packed.
        if all(_stamp(path) == stamp for path, stamp in self.stamps.items()):
            return True
        has_others = all(
            os.path.isfile(path) and os.path.getsize(path) == self.stats[path].st_size for path in self.left_out
        )
        return has_others and copies.are_here(self.contents)

    def enter(self, scratch: str) -> bool:
        """Change to the user's working folder, or else to a copy of it in `scratch`. Returns whether it is a copy."""
        if self._is_here():
            os.chdir(self.working_folder)
            return False
        for folder in [*self.folders, self.working_folder]:
            os.makedirs(copies.path_in(scratch, folder), exist_ok=True)
        copies.write_copy(dict.fromkeys(self.left_out, _STAND_IN) | self.contents, scratch)
        for path, stat in self.stats.items():
            os.chmod(copies.path_in(scratch, path), stat.st_mode)
            os.utime(copies.path_in(scratch, path), ns=(stat.st_atime_ns, stat.st_mtime_ns))
        os.chdir(copies.path_in(scratch, self.working_folder))
        return True


def files_read(task: Task, outcome: RunOutcome) -> dict[Path, str | None]:
    """The digest of each file that a run's code read, by its path on the user's machine."""
    digests: dict[Path, str | None] = {}
    for role, codes in (("setting", task.setting.codes), ("agent", task.entrant.codes)):
        for code, inputs in zip(codes, outcome.inputs.get(role, []), strict=False):
            file_names = [name for name in inputs if not name.startswith(PACKAGE) and name != WORKING_FOLDER]
            files = {path_of(code.root, name): inputs[name] for name in file_names}
            # Source is always sent, and is checked by other means.
            sources = code.sources.values()
            digests |= {path: files[path] for path in files if not any(source.is_at(path) for source in sources)}
    return digests


def _own_paths(code: UserCode) -> Iterator[str]:
    """Its folder, the packages of the user's that it imports, and the paths that its options name."""
    if code.folder is not None:
        yield code.folder
    for name, source in code.sources.items():
        if "." not in name:
            yield from source.folders or ()
    yield from code.named_paths.values()


def _with_contents(paths: Iterable[Path]) -> list[Path]:
    """These files and folders, and what the folders hold, the nearest first. Caches and results are left out."""
    found = dict.fromkeys(path for path in paths if path.exists())
    waiting = deque(path for path in found if path.is_dir())
    while waiting:
        folder = waiting.popleft()
        leads_back = folder.is_symlink() and folder.parent.resolve().is_relative_to(folder.resolve())
        if leads_back or (folder / "pyvenv.cfg").exists() or not os.access(folder, os.R_OK | os.X_OK):
            continue
        if len(found) > MAX_ENTRIES:
            warnings.warn(f"The cluster is shown {MAX_ENTRIES:,} files at most, so nothing in {folder}.", stacklevel=1)
            break
        entries = [entry for entry in sorted(folder.iterdir()) if entry not in found and not is_output(entry)]
        found.update(dict.fromkeys(entries))
        waiting.extend(entry for entry in entries if entry.is_dir())
    return list(found)


def pack_files(codes: Sequence[UserCode], read: Iterable[Path]) -> Shipment:
    """The codes' source, then the files that they are known to read, and then their others, the smallest first."""
    read = set(read)
    entries = _with_contents([*(Path(path) for code in codes for path in _own_paths(code)), *sorted(read)])
    stats = {str(path): path.stat() for path in entries if path.is_file()}
    sizes = {Path(path): stat.st_size for path, stat in stats.items()}
    contents = {source.path: source.text for code in codes for source in code.sources.values() if source.path}
    stamps = {path: _stamp(path) for path in [*contents, *(str(path) for path in read if path.is_file())]}
    left_out = []
    room = MAX_MEGABYTES * 10**6
    for path in sorted(sizes, key=lambda path: (path not in read, sizes[path])):
        if sizes[path] > room or not os.access(path, os.R_OK):
            left_out.append(str(path))
        elif str(path) not in contents:
            contents[str(path)] = path.read_bytes()
            room -= sizes[path]
    return Shipment(contents, left_out, stats, [str(path) for path in entries if path.is_dir()], os.getcwd(), stamps)


class Inspector:
    """Refuses any run on a cluster that found a file to be other than it is on this machine."""

    def __init__(self, shipment: Shipment, rehearsal_reads: dict[Path, str | None]) -> None:
        sent = {Path(path): hashlib.sha256(content).hexdigest() for path, content in shipment.contents.items()}
        self._digests = rehearsal_reads | sent

    def check(self, task: Task, outcomes: Sequence[RunOutcome]) -> None:
        """Raise `UsageError` unless a task's runs read the user's own files."""
        for path, digest in files_read(task, outcomes[0]).items():
            if path not in self._digests:
                self._digests[path] = digest_of(path)
            if digest != self._digests[path]:
                raise UsageError(f"On the cluster, {path} is not as it is here. {REMEDY}")


def first_unread(expected: dict[Path, str | None], outcome: RunOutcome) -> Path | None:
    """A file that a rehearsal read and this run's process has not. Contents are compared, since paths differ."""
    digests = {digest for inputs in outcome.inputs.values() for one_code in inputs for digest in one_code.values()}
    return next((path for path, digest in expected.items() if digest is not None and digest not in digests), None)
