"""Options, and the run-then-report step, that several subcommands share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from ucbros_bench.core.options import parse_pairs
from ucbros_bench.execution.runner import Resources, check_matches, run_matches
from ucbros_bench.plan.match import Match
from ucbros_bench.report.tables import say
from ucbros_bench.storage.store import open_store, traceback_file

Command = TypeVar("Command", bound=Callable[..., Any])
AGENT_HELP = "NAME[:OPTION=VALUE,...], FILE.py:CLASS, MODULE:CLASS or sb3:DIR."
_FAILURES_SHOWN = 5

out = click.option("--out", type=click.Path(path_type=Path), required=True, metavar="DIR", help="Folder to write in.")
jobs = click.option("--jobs", type=int, help="Local processes.  [default: all cores]")


def env_arguments(command: Command) -> Command:
    """Adds --horizon and --set; `arguments_of` joins them."""
    command = click.option(
        "--set", "pairs", multiple=True, metavar="NAME=VALUE", help="An env argument, as JSON or text."
    )(command)
    return click.option("--horizon", type=int, help="Rounds in an episode.")(command)


def arguments_of(horizon: int | None, pairs: Sequence[str]) -> dict[str, Any]:
    return parse_pairs(pairs) | ({} if horizon is None else {"horizon": horizon})


def resources(command: Command) -> Command:
    command = click.option("--timeout", type=float, help="Seconds allowed for each run.")(command)
    return jobs(click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")(command))


def run_and_report(
    matches: Sequence[Match], using: Resources, folder: Path, suite: dict[str, Any] | None = None
) -> int:
    """Play, print the tables, write the report, and return the exit status."""
    planned = check_matches(matches)
    with open_store(folder) as store:
        before = sum(outcome.error is None for outcome in store.results.runs.values())
        results = run_matches(matches, planned, using, store, suite)
        new = sum(outcome.error is None for outcome in store.results.runs.values()) - before

        from ucbros_bench.report.summaries import Summary
        from ucbros_bench.report.writer import setting_notes, write_report

        summary, failures = Summary(results), results.failures()
        for setting in summary.groups:
            say(" ".join(setting_notes(summary, setting)))
            for table in summary.tables(setting):
                table.print()
        if len(summary.groups) > 1:
            summary.leaderboard().print()
        for setting, agent, key, outcome in failures[:_FAILURES_SHOWN]:
            say(f"Failed: {agent} on {setting}, seed {key.seed}: {outcome.error} See {folder / traceback_file(key)}")
        others = [label for label in store.results.settings if label not in results.settings]
        others += [label for label in store.results.agents if label not in results.agents]
        if others:
            say(f"The report also covers this folder's earlier {', '.join(others)}. A new folder would not.")
        reused = len(results.runs) - new - len(failures)
        say(f"Runs: {new} played, {reused} reused, {len(failures)} failed. Report: {write_report(store)}")
    return 1 if failures else 0
