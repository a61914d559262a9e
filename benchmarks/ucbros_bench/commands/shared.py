"""Options, and the closing report, that several subcommands share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from ucbros_bench.core.options import parse_pairs
from ucbros_bench.execution.runner import Played
from ucbros_bench.report.tables import say, say_wrapped
from ucbros_bench.storage.reference import is_refusal
from ucbros_bench.storage.results import Results
from ucbros_bench.storage.store import Store, traceback_file

Command = TypeVar("Command", bound=Callable[..., Any])
AGENT_HELP = "`BUILT-IN[:OPTION=VALUE,...]`, `FILE.py:CLASS`, `MODULE:CLASS` or `sb3:DIR`. `NAME=SPEC` labels it."
_FAILURES_SHOWN = 5  # the report lists them all
_EARLIER_LABELS_SHOWN = 5

# The exit statuses of `ucbros`.
EXIT_SUCCESS = 0
EXIT_FAILED = 1  # a run or a check failed
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130  # what a shell reports after Ctrl-C

out = click.option("--out", type=click.Path(path_type=Path), required=True, metavar="DIR", help="Folder to write in.")
jobs = click.option("--jobs", type=int, help="Local processes.  [default: all cores]")
verbose = click.option("--verbose", is_flag=True, help="Print each setting's own tables, and every note.")
_horizon = click.option("--horizon", type=int, help="Rounds in an episode.")
_set = click.option(
    "--set", "pairs", multiple=True, metavar="NAME=VALUE", help="An env argument, as JSON or text. May repeat."
)
_scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
_timeout = click.option("--timeout", type=float, help="Seconds allowed for each run.")


def env_arguments(command: Command) -> Command:
    """Decorate a command with --horizon and --set, whose values `arguments_of` joins."""
    return _horizon(_set(command))


def arguments_of(horizon: int | None, pairs: Sequence[str]) -> dict[str, Any]:
    """The env's arguments from each --set NAME=VALUE, and from --horizon, which overrides them."""
    arguments = parse_pairs(pairs)
    if horizon is not None:
        arguments["horizon"] = horizon
    return arguments


def resources(command: Command) -> Command:
    """Decorate a command with --jobs, --scheduler and --timeout, whose values make a `Resources`."""
    return jobs(_scheduler(_timeout(command)))


def report_and_conclude(played: Played, store: Store, print_results: Callable[[Results], None]) -> int:
    """Write the report, and print what came of a command. Returns 1 if any run failed, or 0."""
    # The report's libraries are slow to load, so bad input is refused and the runs start without them.
    from ucbros_bench.auctionnet.comparison import comparisons
    from ucbros_bench.report.writer import write_report

    results, reused = played
    failed = len(results.failures())
    report_path = write_report(store, *comparisons(store.results))
    print_results(results)
    _print_failures(results, store.folder)
    _mention_earlier_results(results, store)
    own_runs = [outcome for key, outcome in results.runs.items() if key not in results.shipped]
    refused = sum(is_refusal(outcome.error) for outcome in own_runs)
    counts = f"{len(own_runs) - reused - failed - refused} played, {reused} reused, {failed} failed"
    if refused:
        counts += f", {refused} refused"
    say_wrapped(f"Runs: {counts}. Report: {report_path}")
    return EXIT_FAILED if failed else EXIT_SUCCESS


def _print_failures(results: Results, folder: Path) -> None:
    failures = results.failures()
    for setting, agent, key, outcome in failures[:_FAILURES_SHOWN]:
        error = str(outcome.error)
        stop = "" if error.endswith((".", "?", "!")) else "."
        say(f"Failed: {agent} on {setting}, seed {key.seed}: {error}{stop} See {folder / traceback_file(key)}")
    if len(failures) > _FAILURES_SHOWN:
        say(f"And {len(failures) - _FAILURES_SHOWN} more; the report lists them all.")


def _mention_earlier_results(results: Results, store: Store) -> None:
    """The report covers the whole folder, so name what it holds beyond what this command asked for."""
    earlier_settings = [label for label in store.results.settings if label not in results.settings]
    earlier_agents = [label for label in store.results.agents if label not in results.agents]
    earlier = earlier_settings + earlier_agents
    if earlier:
        listed = ", ".join(earlier[:_EARLIER_LABELS_SHOWN])
        if len(earlier) > _EARLIER_LABELS_SHOWN:
            listed += f" and {len(earlier) - _EARLIER_LABELS_SHOWN} more"
        say_wrapped(f"The report also covers this folder's earlier {listed}. A new folder would not.")
