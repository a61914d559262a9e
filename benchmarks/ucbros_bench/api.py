"""The Python forms of `ucbros run` and of reading its folder."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ucbros_bench.execution.runner import Resources, check_matches, run_matches
from ucbros_bench.plan.entrants import make_entrant
from ucbros_bench.plan.match import Match, seed_list
from ucbros_bench.plan.settings import make_setting
from ucbros_bench.storage.store import open_store, read_store
from ucbros_gym.core.checks import UsageError

if TYPE_CHECKING:
    import pandas as pd


class RunsFailedError(UsageError):
    """Raised once all other runs have finished. `results` holds every row, the failed ones too."""

    results: "pd.DataFrame"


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
    """Score agents against the exact optimum. Returns the rows of `results.csv` for these runs.

    Args:
        agent: a spec as for `--agent`; a `Policy` or its class; a function of the observation; anything with
            SB3's `predict`; a list of these, or a dict of them by label.
        seeds: a count, or the seeds themselves.
        episodes: episodes in each run. An agent with `next_episode` keeps what it learnt between them.
        out: a results folder to save in and resume from.
        jobs: local processes. By default live objects run in this process, and the rest on all cores.
        scheduler: a Dask scheduler's address.
        timeout: seconds allowed for each run.
    """
    listed = agent if isinstance(agent, list | tuple) else [agent]
    labelled = agent.items() if isinstance(agent, Mapping) else [(None, each) for each in listed]
    entrants = [make_entrant(each, label=label) for label, each in labelled]
    resources = Resources(jobs, scheduler, timeout, progress)
    matches = [Match(make_setting(env_id, env_kwargs, episodes), entrants, seed_list(seeds))]
    planned = check_matches(matches)
    with contextlib.nullcontext() if out is None else open_store(Path(out)) as store:
        results = run_matches(matches, planned, resources, store)
    if failures := results.failures():
        _, label, key, outcome = failures[0]
        error = RunsFailedError(
            f"{len(failures)} runs failed. The first, {label} on seed {key.seed}:\n{outcome.traceback}"
        )
        error.results = results.frame()
        raise error
    return results.frame()


def load(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """A results folder's runs, as the rows of `results.csv`."""
    return read_store(Path(folder)).results.frame()


def load_curves(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """A results folder's running totals and scores, a row for each stored `round` of each run."""
    return read_store(Path(folder)).results.curves()
