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
_RESULTS, _RUN = "ucbros results", "ucbros run"


def _file_stem(key: RunKey) -> str:
    return f"{key.setting}-{key.agent}-{key.seed}"


def traceback_file(key: RunKey) -> str:
    return f"failures/{_file_stem(key)}.txt"


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


def _sealed(kind: str, content: dict[str, Any], indent: int | None = None) -> str:
    """With a checksum, so that damage which still parses is noticed too."""
    return json.dumps({"kind": kind, "format": FORMAT, "checksum": _checksum(content), **content}, indent=indent) + "\n"


def _unsealed(path: Path, kind: str, remedy: str) -> dict[str, Any]:
    document = files.parse_versioned(path.read_bytes(), path, kind, FORMAT, remedy)
    content = {name: each for name, each in document.items() if name not in ("kind", "format", "checksum")}
    if document.get("checksum") != _checksum(content):
        raise UsageError(f"{path} is damaged or was edited; {remedy}.")
    return content


def _read_manifest(folder: Path) -> dict[str, Any]:
    return _unsealed(folder / MANIFEST, _RESULTS, "restore it from a copy, or use a new folder")


def _relabelled(stored: dict[str, Entry], planned: dict[str, Entry]) -> dict[str, Entry]:
    """`planned` laid over `stored`. What is now known by another label loses its old one, so counts once."""
    for label in stored.keys() & planned.keys():
        if stored[label]["identity"] != planned[label]["identity"]:
            warnings.warn(f"{label!r} has changed; its earlier runs stay on disk, but leave the tables.", stacklevel=2)
    renamed = {entry["identity"] for entry in planned.values()}
    return {
        label: each for label, each in stored.items() if label in planned or each["identity"] not in renamed
    } | planned


class Store:
    """A folder's contents, read whole when it is opened."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.history: list[dict[str, Any]] = []
        self.results = Results()
        if not (folder / MANIFEST).exists():
            return
        manifest = _read_manifest(folder)
        self.history, self.results = manifest["history"], Results(manifest["settings"], manifest["agents"])
        for path in (folder / "runs").glob("[!.]*.json"):
            run = _unsealed(path, _RUN, "delete it, and the same command will play that run again")
            self.results.runs[RunKey(*run["key"])] = RunOutcome(run["episodes"], run["error"], run["traceback"])

    def announce(self, planned: Results, suite: dict[str, Any] | None) -> None:
        """Record a command. Its labels now stand for its own identities; superseded runs stay on disk."""
        results, entry = self.results, files.provenance() | {"suite": suite}
        results.settings = _relabelled(results.settings, planned.settings)
        results.agents = _relabelled(results.agents, planned.agents)
        self.history += [entry] if entry not in self.history else []
        manifest = {"history": self.history, "settings": results.settings, "agents": results.agents}
        files.write_atomically(self.folder / MANIFEST, _sealed(_RESULTS, manifest, indent=1))
        (self.folder / "runs").mkdir(exist_ok=True)

    def save(self, key: RunKey, outcome: RunOutcome) -> None:
        trace = self.folder / traceback_file(key)
        if outcome.traceback is not None:
            trace.parent.mkdir(exist_ok=True)
            files.write_atomically(trace, outcome.traceback)
        files.write_atomically(
            self.folder / "runs" / f"{_file_stem(key)}.json", _sealed(_RUN, {"key": key, **vars(outcome)})
        )
        if outcome.traceback is None and key in self.results.runs:
            trace.unlink(missing_ok=True)
        self.results.runs[key] = outcome

    def write_csv(self) -> None:
        frame = self.results.frame()
        for column in ("env", "setting", "agent", "error"):
            frame[column] = frame[column].map(csv_text, na_action="ignore")
        frame["wins"] = frame["wins"].astype("Int64")
        files.write_atomically(self.folder / "results.csv", frame.to_csv(index=False, lineterminator="\n"))


def read_store(folder: Path) -> Store:
    files.read_marker(folder, MANIFEST)
    return Store(folder)


@contextlib.contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """For writing. A folder that is not ours, is damaged or is too new is refused untouched."""
    files.check_ours(folder, MANIFEST)
    if (folder / MANIFEST).exists():
        _read_manifest(folder)
    with files.locked(folder):
        yield Store(folder)
