"""The results folder. `docs/results-folder.md` describes its format."""

import contextlib
import hashlib
import json
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ucbros_bench.core import files
from ucbros_bench.core.escaping import csv_text
from ucbros_bench.storage.labels import relabelled
from ucbros_bench.storage.outcome import RunKey, RunOutcome
from ucbros_bench.storage.places import Places, name_places
from ucbros_bench.storage.reference import decode, encode, without_later_trainings
from ucbros_bench.storage.results import DRAWN_PREFIX, SUITE_KEYS, Results
from ucbros_bench.storage.shipped import with_shipped
from ucbros_gym.core.checks import UsageError

if TYPE_CHECKING:
    import pandas as pd

# Format 2 added a revision and inputs to each run, and places and earlier identities to the manifest. A file of format
# 1 is read as it is, with the defaults of `RunKey`, `RunOutcome` and `Store` for those.
# Format 3 lets an agent's label pool several training seeds.
FORMAT = 3
MANIFEST = "manifest.json"
_MANIFEST_KIND = "ucbros results"
_RUN_KIND = "ucbros run"
_RUNS_FOLDER = "runs"
_SHIPPED_FILE = "shipped.csv.gz"
_RETIRED_FOLDER = "superseded"
# Hidden files are skipped, since some systems leave their own beside ours, such as macOS's `._name.json`.
_RUN_FILES = "[!.]*.json"
# What `_sealed` adds to a file's content.
_SEAL_KEYS = ("kind", "format", "checksum")
# 64 bits are plenty to notice accidental damage.
_CHECKSUM_DIGITS = 16
_NO_SUITE: list[Any] = [None]
_TEXT_COLUMNS = ("env", "setting", "agent", *SUITE_KEYS, "trained_on", "built_in", "error")


def _file_stem(key: RunKey) -> str:
    revision = "" if key.revision == 1 else f"-r{key.revision}"
    return f"{key.setting}-{key.agent}-{key.seed}{revision}"


def traceback_file(key: RunKey) -> str:
    """The path of a failed run's traceback, relative to the results folder."""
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
    outcome = RunOutcome(
        episodes=run["episodes"],
        error=run["error"],
        traceback=run["traceback"],
        inputs=run.get("inputs", {}),
        terms=run.get("terms", {}),
    )
    return key, outcome


class Store:
    """A results folder, read whole into memory. Get one from `read_store`, or from `open_store` to write in it.

    A folder that has no manifest yet gives an empty store. `history` has each distinct command that was run on it, with
    its package versions, once for each of its suites. `results` has the runs that were played in it.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.history: list[dict[str, Any]] = []
        self.results = Results()
        self._places: Places = {}
        if not (folder / MANIFEST).exists():
            return
        manifest = _read_manifest(folder)
        self.history = manifest["history"]
        self._places = manifest.get("places", {})
        self.results = Results(settings=manifest["settings"], agents=manifest["agents"])
        for path in (folder / _RUNS_FOLDER).glob(_RUN_FILES):
            key, outcome = _read_run(path)
            self.results.runs[key] = outcome

    @cached_property
    def shipped_rows(self) -> "pd.DataFrame | None":
        """The reference results that the folder keeps, if any."""
        path = self.folder / _SHIPPED_FILE
        if not path.exists():
            return None
        try:
            return decode(path.read_bytes())
        except (OSError, EOFError, ValueError, KeyError, zlib.error):
            raise UsageError(f"{path} is damaged; delete it, and run the command with --reference again.") from None

    def keep_shipped(self, rows: "pd.DataFrame") -> None:
        """Copy reference results into the folder, so that it ranks the same under any later release."""
        import pandas as pd

        earlier = self.shipped_rows
        if earlier is not None:
            is_replaced = earlier["setting_id"].isin(rows["setting_id"]) & earlier["seed"].isin(rows["seed"])
            rows = rows if is_replaced.all() else pd.concat([earlier[~is_replaced], rows])
        files.write_atomically(self.folder / _SHIPPED_FILE, encode(rows))
        del self.shipped_rows  # so that they are read anew

    def all_results(self) -> Results:
        """`results`, with any reference results that the folder keeps."""
        return with_shipped(self.results, self.shipped_rows)

    def name_places(self, code_folders: Iterable[str]) -> dict[str, str]:
        """A name for each folder of users' code, which lasts when it is moved together with these results."""
        return name_places(self._places, code_folders, self.folder)

    def retire(self, key: RunKey) -> None:
        """Take a run out of the tables, since something that it read has changed. Its file is kept."""
        name = f"{_file_stem(key)}.json"
        outcome = self.results.runs.pop(key)
        retired = self.folder / _RETIRED_FOLDER / _checksum(outcome.inputs)
        retired.mkdir(parents=True, exist_ok=True)
        (self.folder / _RUNS_FOLDER / name).replace(retired / name)

    def announce(self, planned: Results, suites: Sequence[dict[str, Any]]) -> None:
        """Record the current command and its labels in the manifest. Call this before saving any of its runs.

        The planned labels take over any stored ones of the same name. The runs that those stood for stay on disk.
        """
        self.results.settings = relabelled(self.results.settings, planned.settings)
        self.results.agents = relabelled(self.results.agents, planned.agents)
        for command in [files.provenance() | {"suite": suite} for suite in list(suites) or _NO_SUITE]:
            if command not in self.history:
                self.history.append(command)
        self._write_manifest()
        (self.folder / _RUNS_FOLDER).mkdir(exist_ok=True)

    def save_answer(self, setting: str, answer: dict[str, Any]) -> None:
        """Keep what `ucbros replay` concluded, until another command plays that setting."""
        self.results.settings[setting]["answer"] = answer
        self._write_manifest()

    def _write_manifest(self) -> None:
        manifest = {
            "history": self.history,
            "settings": self.results.settings,
            "agents": self.results.agents,
            "places": self._places,
        }
        files.write_atomically(self.folder / MANIFEST, _sealed(_MANIFEST_KIND, manifest, indent=1))

    def save(self, key: RunKey, outcome: RunOutcome) -> None:
        """Write one run to disk at once, and to `results`, over any earlier outcome. A traceback gets a file too."""
        traceback_path = self.folder / traceback_file(key)
        if outcome.traceback is not None:
            traceback_path.parent.mkdir(exist_ok=True)
            files.write_atomically(traceback_path, outcome.traceback)

        run_path = self.folder / _RUNS_FOLDER / f"{_file_stem(key)}.json"
        content = {"key": key, **vars(outcome)}
        files.write_atomically(run_path, _sealed(_RUN_KIND, content))

        succeeded_on_retry = outcome.traceback is None and key in self.results.runs
        if succeeded_on_retry:
            traceback_path.unlink(missing_ok=True)
        self.results.runs[key] = outcome

    def write_csv(self) -> None:
        """Write `results.csv` afresh, from every run in the folder that has labels."""
        frame = without_later_trainings(self.all_results().frame())
        for column in frame.columns:
            if column in _TEXT_COLUMNS or column.startswith(DRAWN_PREFIX):
                frame[column] = frame[column].map(lambda cell: csv_text(cell) if isinstance(cell, str) else cell)
        # One empty cell makes pandas hold a column as floats. This type allows gaps, and writes 12 and not 12.0.
        frame = frame.astype({"wins": "Int64", "training_seed": "Int64"})
        text = frame.to_csv(index=False, lineterminator="\n")
        files.write_atomically(self.folder / "results.csv", text)


def read_store(folder: Path) -> Store:
    """Open a results folder for reading. This takes no lock, so another command may be running in it."""
    files.read_marker(folder, MANIFEST)  # raises if there is no manifest
    return Store(folder)


@contextlib.contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    """Open a results folder for writing, and lock it for the length of a `with` block.

    It may be new or empty. One that is not ours, is damaged or is too new is refused untouched. The store is read once
    any other command has finished with it.
    """
    files.check_ours(folder, MANIFEST)
    if (folder / MANIFEST).exists():
        # Locking writes a file, so a bad manifest must be refused before that.
        _read_manifest(folder)
    with files.locked(folder):
        yield Store(folder)
