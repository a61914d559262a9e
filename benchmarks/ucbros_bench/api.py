"""The Python forms of `ucbros run` and of reading its folder."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ucbros_bench.execution.runner import Resources, check_matches, run_matches
from ucbros_bench.plan.entrants import Entrant, make_entrant
from ucbros_bench.plan.match import Match, seed_list, warn_of_unranked_settings
from ucbros_bench.plan.settings import make_setting
from ucbros_bench.storage.results import Results
from ucbros_bench.storage.store import open_store, read_store
from ucbros_gym.core.checks import UsageError

if TYPE_CHECKING:
    import pandas as pd


class RunsFailedError(UsageError):
    """Some runs failed. This is raised only once all the other runs have finished.

    Attributes:
        results: the table that `evaluate` would have returned. A failed run has one row, with its `error`.
    """

    results: "pd.DataFrame"


def _make_entrants(agent: Any) -> list[Entrant]:
    """The entrants for one agent, a list or tuple of agents, or a dict of agents by label."""
    if isinstance(agent, Mapping):
        return [make_entrant(member, label=label) for label, member in agent.items()]
    if isinstance(agent, list | tuple):
        return [make_entrant(member) for member in agent]
    return [make_entrant(agent)]


def _raise_if_any_failed(results: Results) -> None:
    failures = results.failures()
    if not failures:
        return
    first = failures[0]
    error = RunsFailedError(
        f"{len(failures)} of {len(results.runs)} runs failed. The first, {first.agent} on seed {first.key.seed}:\n"
        f"{first.outcome.traceback}"
    )
    error.results = results.frame()
    raise error


def evaluate(
    agent: Any,
    env_id: str = "UCBRoS/Paper-v0",
    seeds: int | Iterable[int] = 20,
    *,
    episodes: int = 1,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
    progress: bool = True,
    **env_kwargs: Any,
) -> "pd.DataFrame":
    """Score agents against the exact optimum. On any one seed, all of them meet the same auctions.

    Args:
        agent: a spec as for `--agent`, such as `paced-ros:margin=0.02`; a `Policy` or its class; a function of the
            observation; anything with SB3's `predict`; a list of these, or a dict of them by label.
        env_id: the env to play. `Paper` is short for `UCBRoS/Paper-v0`, and `my_file.py:Mine/Market-v0` names an
            env that a file of yours registers.
        seeds: the seeds themselves, or a count of seeds from 0 up. Each agent plays one run on each seed.
        episodes: episodes in each run. An agent with `next_episode` keeps what it learnt between them,
            unless each has a new market.
        out: a results folder to save in. Runs that it already holds are not played again, unless they failed or
            the agent is a live object. By default nothing is saved.
        jobs: how many local processes to use. By default live objects run in this process, and the rest on all
            cores where that pays.
        scheduler: the address of a Dask scheduler, to play on its cluster instead of this machine.
        timeout: seconds allowed for each run. A run that takes longer fails.
        progress: whether to show progress on standard error.
        **env_kwargs: the env's arguments, such as `horizon` or `budget_rate`.

    Returns:
        The rows of `results.csv` for these runs, one for each episode of each run. `env`, `setting`, `agent`, `seed`
        and `episode` say which it is. The scores include `regret`, the violations, and `shortfall`, by which agents
        are ranked (lower is better). `docs/benchmarking.md` defines them.

    Raises:
        RunsFailedError: some runs failed. Its `results` holds every row.
        UsageError: an agent, the env or the folder cannot be used.
    """
    entrants = _make_entrants(agent)
    resources = Resources(jobs=jobs, scheduler=scheduler, timeout=timeout, progress=progress)
    setting = make_setting(env_id, env_kwargs, episodes)
    matches = [Match(setting, entrants, seed_list(seeds))]
    check_matches(matches)
    warn_of_unranked_settings(matches)
    if out is None:
        results, _ = run_matches(matches, resources, store=None)
    else:
        with open_store(Path(out)) as store:
            results, _ = run_matches(matches, resources, store)
    _raise_if_any_failed(results)
    return results.frame()


def load(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """Read the scores in a results folder, from every command that was run on it.

    Args:
        folder: what was given as `out` to `evaluate`, or as `--out` to `ucbros run`.

    Returns:
        The rows of `results.csv`, one for each episode of each run, as `evaluate` returns them. A failed run has one
        row, with its `error` and no scores.

    Raises:
        UsageError: the folder holds no results, is damaged, or is from a newer release.
    """
    return read_store(Path(folder)).results.frame()


def load_curves(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """Read how the totals and scores in a results folder grew over each episode.

    Args:
        folder: what was given as `out` to `evaluate`, or as `--out` to `ucbros run`.

    Returns:
        Up to 50 rows for each episode, at evenly spaced rounds. `setting`, `agent`, `seed`, `episode` and `round` say
        which row it is. The other columns hold the totals, regret, violations and shortfall after that many rounds,
        to six significant digits. A failed run has no rows.

    Raises:
        UsageError: the folder holds no results, is damaged, or is from a newer release.
    """
    return read_store(Path(folder)).results.curves()
