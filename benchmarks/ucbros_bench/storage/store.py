"""The results folder. `docs/benchmarking.md` describes its format."""

import contextlib
import hashlib
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ucbros_bench.core import files
from ucbros_bench.core.escaping import csv_text
from ucbros_bench.storage.outcome import RunKey, RunOutcome
from ucbros_bench.storage.results import Entry, Results
from ucbros_gym.core.checks import UsageError

FORMAT = 1
MANIFEST = "manifest.json"
_MANIFEST_KIND = "ucbros results"
_RUN_KIND = "ucbros run"
_RUNS_FOLDER = "runs"
# Hidden files are skipped, since some systems leave their own beside ours, such as macOS's `._name.json`.
_RUN_FILES = "[!.]*.json"
# What `_sealed` adds to a file's content.
_SEAL_KEYS = ("kind", "format", "checksum")
# 64 bits are plenty to notice accidental damage.
_CHECKSUM_DIGITS = 16
_TEXT_COLUMNS = ("env", "setting", "agent", "error")


def _file_stem(key: RunKey) -> str:
    return f"{key.setting}-{key.agent}-{key.seed}"


def traceback_file(key: RunKey) -> str:
    """The path of a failed run's traceback, relative to the results folder.

    Args:
        key: the run that failed.
    """
    return f"failures/{_file_stem(key)}.txt"


def _checksum(content: dict[str, Any]) -> str:
    text = json.dumps(content)
    return hashlib.sha256(text.encode()).hexdigest()[:_CHECKSUM_DIGITS]


def _sealed(kind: str, content: dict[str, Any], indent: int | None = None) -> str:
    """The JSON text to store. It has a checksum, so that damage is noticed even if the file still parses."""
    document = {"kind": kind, "format": FORMAT, "checksum": _checksum(content), **content}
    return json.dumps(document, indent=indent) + "\n"


def _read_sealed(path: Path, kind: str, remedy: str) -> dict[str, Any]:
    """The content that was given to `_sealed`. If the file has changed since, the error ends with `remedy`."""
    document = files.parse_versioned(path.read_bytes(), name=path, kind=kind, newest=FORMAT, remedy=remedy)
    content = {key: value for key, value in document.items() if key not in _SEAL_KEYS}
    if document.get("checksum") != _checksum(content):
        raise UsageError(f"{path} is damaged or was edited; {remedy}.")
    return content


def _read_manifest(folder: Path) -> dict[str, Any]:
    return _read_sealed(folder / MANIFEST, _MANIFEST_KIND, remedy="restore it from a copy, or use a new folder")


def _read_run(path: Path) -> tuple[RunKey, RunOutcome]:
    run = _read_sealed(path, _RUN_KIND, remedy="delete it, and the same command will play that run again")
    key = RunKey(*run["key"])
    outcome = RunOutcome(episodes=run["episodes"], error=run["error"], traceback=run["traceback"])
    return key, outcome


def _relabelled(stored: dict[str, Entry], planned: dict[str, Entry]) -> dict[str, Entry]:
    """Merge a new command's labels into a folder's. This serves for agents and for settings alike.

    Each label names one identity. What becomes of a stored label depends on the new command:

    - If the command uses the label too, the command's entry replaces the stored one. Where the identity differs,
      as after an edit to an agent's file, the user is warned that the earlier runs leave the tables.
    - If the command gives its identity another label, it was renamed. The old label is dropped, since the same runs
      would otherwise be counted under both.
    - Otherwise it stays as it is.

    Args:
        stored: the folder's entries, by label.
        planned: the new command's entries, by label.

    Returns:
        The stored labels that remain, in their order, and then the new ones.
    """
    planned_identities = {entry["identity"] for entry in planned.values()}
    kept: dict[str, Entry] = {}
    for label, stored_entry in stored.items():
        is_used_again = label in planned
        has_changed = is_used_again and planned[label]["identity"] != stored_entry["identity"]
        was_renamed = not is_used_again and stored_entry["identity"] in planned_identities
        if has_changed:
            warnings.warn(f"{label!r} has changed; its earlier runs stay on disk, but leave the tables.", stacklevel=2)
        if not was_renamed:
            kept[label] = stored_entry
    return kept | planned


class Store:
    """A results folder, read whole into memory. Get one from `read_store`, or from `open_store` to write in it.

    Args:
        folder: the results folder. One that has no manifest yet gives an empty store.

    Attributes:
        folder: that folder.
        history: each distinct command that was run on it, with its package versions and its suite.
        results: its labels and all its runs.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.history: list[dict[str, Any]] = []
        self.results = Results()
        if not (folder / MANIFEST).exists():
            return
        manifest = _read_manifest(folder)
        self.history = manifest["history"]
        self.results = Results(settings=manifest["settings"], agents=manifest["agents"])
        for path in (folder / _RUNS_FOLDER).glob(_RUN_FILES):
            key, outcome = _read_run(path)
            self.results.runs[key] = outcome

    def announce(self, planned: Results, suite: dict[str, Any] | None) -> None:
        """Record the current command and its labels in the manifest. Call this before saving any of its runs.

        Args:
            planned: the command's settings and agents. They take over any stored labels of the same name; the runs
                that those stood for stay on disk.
            suite: the name, version and description of the suite being run, if there is one.
        """
        self.results.settings = _relabelled(self.results.settings, planned.settings)
        self.results.agents = _relabelled(self.results.agents, planned.agents)
        command = files.provenance() | {"suite": suite}
        if command not in self.history:
            self.history.append(command)
        manifest = {"history": self.history, "settings": self.results.settings, "agents": self.results.agents}
        files.write_atomically(self.folder / MANIFEST, _sealed(_MANIFEST_KIND, manifest, indent=1))
        (self.folder / _RUNS_FOLDER).mkdir(exist_ok=True)

    def save(self, key: RunKey, outcome: RunOutcome) -> None:
        """Write one run to disk at once, and add it to `results`.

        Args:
            key: the run. Any earlier outcome of it is replaced.
            outcome: its episodes, or its failure. A failure's traceback gets a text file of its own too.
        """
        traceback_path = self.folder / traceback_file(key)
        if outcome.traceback is not None:
            traceback_path.parent.mkdir(exist_ok=True)
            files.write_atomically(traceback_path, outcome.traceback)

        run_path = self.folder / _RUNS_FOLDER / f"{_file_stem(key)}.json"
        content = {"key": key, "episodes": outcome.episodes, "error": outcome.error, "traceback": outcome.traceback}
        files.write_atomically(run_path, _sealed(_RUN_KIND, content))

        succeeded_on_retry = outcome.traceback is None and key in self.results.runs
        if succeeded_on_retry:
            traceback_path.unlink(missing_ok=True)
        self.results.runs[key] = outcome

    def write_csv(self) -> None:
        """Write `results.csv` afresh, from every run in the folder that has labels."""
        frame = self.results.frame()
        for column in _TEXT_COLUMNS:
            frame[column] = frame[column].map(csv_text, na_action="ignore")
        # One empty cell makes pandas hold a column as floats. This type allows gaps, and writes 12 and not 12.0.
        frame["wins"] = frame["wins"].astype("Int64")
        text = frame.to_csv(index=False, lineterminator="\n")
        files.write_atomically(self.folder / "results.csv", text)


def read_store(folder: Path) -> Store:
    """Open a results folder for reading. This takes no lock, so another command may be running in it.

    Args:
        folder: a folder with a manifest. Any other is refused.
    """
    files.read_marker(folder, MANIFEST)  # raises if there is no manifest
    return Store(folder)


@contextlib.contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """Open a results folder for writing, and lock it for the length of a `with` block.

    Args:
        folder: a results folder, or a new or empty one. One that is not ours, is damaged or is too new is refused
            untouched.

    Yields:
        The store, as it is once any other command has finished with it.
    """
    files.check_ours(folder, MANIFEST)
    if (folder / MANIFEST).exists():
        # Locking writes a file, so a bad manifest must be refused before that.
        _read_manifest(folder)
    with files.locked(folder):
        yield Store(folder)
