"""`ucbros tournament`: its folder, its tables and its figure."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ucbros_bench.api import RunsFailedError
from ucbros_bench.core import files
from ucbros_bench.core.escaping import csv_text
from ucbros_bench.core.stats import mean_interval
from ucbros_bench.execution.runner import Resources, check_matches, run_matches
from ucbros_bench.plan.entrants import make_entrant
from ucbros_bench.plan.match import Match
from ucbros_bench.play.seats import BIDDER_COLUMNS, MARKET_COLUMNS
from ucbros_bench.report.plotting import clipped, save, styles
from ucbros_bench.report.summaries import title_of
from ucbros_bench.report.tables import Table, plus_minus, say
from ucbros_bench.storage.labels import short_names
from ucbros_bench.storage.results import Results
from ucbros_bench.storage.store import open_store, traceback_file
from ucbros_bench.studies.marketplace import make_lineup, marketplace_setting
from ucbros_bench.studies.sweep import publish
from ucbros_gym.core.checks import UsageError

# Format 1 kept its rows in results.csv alone. Format 2 keeps each seed's run in a results folder of its own.
FORMAT = 2
_MARKER = "tournament.json"
_KIND = "ucbros tournament"
_OUTPUTS = ("results.csv", "tables.md", "tournament.png", "tournament.pdf")
_RECORD_FOLDER = "record"
# In inches.
_AXIS_HEIGHT = 0.6
_BAR_HEIGHT = 0.25


def _bidders_table(frame: pd.DataFrame) -> Table:
    rows = []
    for seat, runs in frame.groupby("seat"):
        agent = runs["agent"].iloc[0]
        means = [plus_minus(mean_interval(runs[column])) for column in BIDDER_COLUMNS]
        rows.append([str(seat), agent, *means])
    headers = ["seat", "agent", *map(title_of, BIDDER_COLUMNS)]
    return Table("Bidders: means and 95% intervals", headers, rows, text_columns=2)


def _market_table(frame: pd.DataFrame) -> Table:
    # Every seat's row repeats the market's figures, so one seat's rows give each episode once.
    episodes = frame[frame["seat"] == 0]
    row = [plus_minus(mean_interval(episodes[column])) for column in MARKET_COLUMNS]
    share_of_optimum = episodes["liquid_welfare"] / episodes["optimal_liquid_welfare"]
    row.append(plus_minus(mean_interval(share_of_optimum), as_percent=True))
    headers = ["seller's revenue", "liquid welfare", "its optimum", "share of the optimum"]
    return Table("The market", headers, [row], text_columns=0)


def _bars(frame: pd.DataFrame, column: str, axes: Axes) -> None:
    """One of a bidder's scores, with a bar for each seat."""
    runs_by_seat = [runs for _, runs in frame.groupby("seat")]
    agents = [runs["agent"].iloc[0] for runs in runs_by_seat]
    style_of = styles(agents)
    means, _, highs = np.transpose([mean_interval(runs[column]) for runs in runs_by_seat])
    axes.barh(range(len(agents)), means, xerr=highs - means, color=[style_of[agent].color for agent in agents])
    axes.set_yticks(range(len(agents)), map(clipped, agents))
    axes.set(xlabel=title_of(column))
    axes.invert_yaxis()


def _stored_marker(folder: Path, terms: Mapping[str, Any], seeds: Sequence[int]) -> dict[str, Any] | None:
    """The folder's `tournament.json`, if it has one. A folder whose tables this tournament would cut is refused."""
    files.check_ours(folder, _MARKER)
    path = folder / _MARKER
    if not path.exists():
        return None
    stored = files.parse_versioned(path.read_bytes(), path, kind=_KIND, newest=FORMAT, remedy="use a new folder")
    stored_terms = stored.get("terms", {})
    if stored["format"] == 1:
        labels = {seat: label for seat, (label, _identity) in stored_terms.get("agents", {}).items()}
        stored_terms = stored_terms | {"agents": labels}
    if stored_terms != terms or not set(stored.get("seeds", ())).issubset(seeds):
        raise UsageError(f"{folder} holds a tournament with other agents, arguments or seeds; use a new folder.")
    return stored


def _claim_folder(folder: Path, terms: Mapping[str, Any], seeds: Sequence[int]) -> None:
    stored = _stored_marker(folder, terms, seeds)
    table = folder / "results.csv"
    if stored is not None and stored["format"] == 1 and table.exists():
        # That format has no other record of its rows, and an agent may have been edited since.
        files.write_atomically(folder / "results_format_1.csv", table.read_bytes())
    marker = {"kind": _KIND, "format": FORMAT, "terms": terms, "seeds": seeds, **files.provenance("pettingzoo")}
    files.write_atomically(folder / _MARKER, json.dumps(marker, indent=1))


def _rows(results: Results, labels: Sequence[str]) -> pd.DataFrame:
    """A row for each seat on each seed that finished."""
    rows = []
    for run in results.labelled():
        for seat, episode in enumerate(run.outcome.episodes):
            rows.append({"seed": run.key.seed, "seat": seat, "agent": labels[seat], **episode["scores"]})
    return pd.DataFrame(rows)


def _write_results(folder: Path, frame: pd.DataFrame, failed_seeds: int) -> None:
    # A spreadsheet must not take an agent's label for a formula.
    escaped = frame.assign(agent=frame["agent"].map(csv_text))
    files.write_atomically(folder / "results.csv", escaped.to_csv(index=False))
    frame = frame.assign(agent=frame["agent"].map(short_names(set(frame["agent"]))))
    panels = [partial(_bars, frame, column) for column in BIDDER_COLUMNS]
    height = _AXIS_HEIGHT + _BAR_HEIGHT * frame["seat"].nunique()
    save(panels, folder / "tournament.png", "Each seat's means, with 95% intervals", height)
    notes = [f"These leave out the seeds that failed: {failed_seeds} of them."] if failed_seeds else []
    publish([_bidders_table(frame)._replace(notes=notes), _market_table(frame)], folder / "tables.md")


def hold(
    folder: Path, specs: Sequence[str], seeds: Sequence[int], arguments: Mapping[str, Any], resources: Resources
) -> None:
    """Hold a tournament, print its tables, and save them with its rows and its figure.

    If the folder holds the same tournament on some of these seeds, only the others are played. If an episode fails,
    the others are saved and shown before `RunsFailedError` is raised.
    """
    entrants = [make_entrant(spec) for spec in specs]
    labels = [entrant.label for entrant in entrants]
    env_arguments = {"bidders": len(specs), **arguments}
    setting = marketplace_setting(env_arguments)
    matches = [Match(setting, [make_lineup(entrants)], seeds)]
    check_matches(matches)
    market: Any = setting.env
    terms = {"agents": dict(zip(market.inner.problems, labels, strict=True)), "arguments": env_arguments}
    _stored_marker(folder, terms, seeds)  # taking the lock writes to the folder, so a wrong one is refused first

    with files.locked(folder):
        _claim_folder(folder, terms, seeds)
        with open_store(folder / _RECORD_FOLDER) as store:
            results, reused = run_matches(matches, resources, store)
        failures = results.failures()
        if len(failures) < len(seeds):
            _write_results(folder, _rows(results, labels), len(failures))
        else:
            for name in _OUTPUTS:  # they would show an earlier version's results
                (folder / name).unlink(missing_ok=True)
    if failures:
        first = failures[0]
        raise RunsFailedError(
            f"{len(failures)} of {len(seeds)} seeds failed. On seed {first.key.seed}: {first.outcome.error} "
            f"See {folder / _RECORD_FOLDER / traceback_file(first.key)}"
        )
    say(f"Seeds: {len(seeds) - reused} played, {reused} reused.")
    say(f"results.csv, tables.md and tournament.png are in {folder}")
