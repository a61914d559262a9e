"""Playing every agent on every setting and seed that is not yet stored."""

import contextlib
import math
import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ucbros_bench.core.progress import progress
from ucbros_bench.execution import backends, cluster
from ucbros_bench.execution.attribution import labels_of, retire_stale_runs, run_key, with_places
from ucbros_bench.execution.work import Task
from ucbros_bench.plan.entrants import Entrant, RefusalError
from ucbros_bench.plan.match import Match, drawn_by, own_campaign, with_free_labels
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.tuning import TUNING_SEEDS
from ucbros_bench.plan.user_code.snapshot import check_compatible, running
from ucbros_bench.storage.outcome import RunKey, RunOutcome
from ucbros_bench.storage.results import Results, drawn_columns
from ucbros_bench.storage.shipped import with_shipped
from ucbros_bench.storage.store import Store
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError

if TYPE_CHECKING:
    import pandas as pd

MAX_JOBS = 1024
# About eleven days, which is more than any run needs and within what the timers accept.
_MAX_TIMEOUT_SECONDS = 10**6
# The most seeds in one task, for an agent that predicts for many at once. A batch is saved only when all of it ends.
_BATCH_SEEDS = 256
# Below this many rounds times bids, starting processes would take longer than playing.
_SMALL_JOB = 10**8
# The linear bandit has no bids, so one of its rounds is counted as an auction with this many.
_LINEAR_ROUND_IN_BIDS = 100


def _usable_cores() -> int:
    """The cores that this process may run on, or fewer if its container has a smaller quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # there is no such file, or its quota is "max"
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


@dataclass(frozen=True)
class Resources:
    """Where and how runs are played. `evaluate` describes each field."""

    jobs: int | None = None
    scheduler: str | None = None
    timeout: float | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.jobs is not None:
            checks.integer("jobs", self.jobs, low=1, high=MAX_JOBS)
        if self.timeout is not None:
            checks.positive("timeout", self.timeout, high=_MAX_TIMEOUT_SECONDS)

    def local_jobs(self) -> int:
        """How many worker processes to start at most: `jobs`, or else the cores that this process may use."""
        return self.jobs or _usable_cores()


def _check_labels(matches: Sequence[Match]) -> None:
    """Each label must stand for the same setting, or the same agent or training seeds, throughout."""
    owners: dict[tuple[str, str, int], object] = {}
    for setting, entrants, _ in matches:
        pool_sizes = Counter(entrant.label for entrant in entrants if entrant.training_seed is not None)
        items: list[tuple[str, Setting | Entrant, int]] = [("setting", setting, 0)]
        items += [("agent", entrant, entrant.training_seed or 0) for entrant in entrants]
        for kind, item, training_seed in items:
            owner = item.identity, [code.folder for code in item.codes], kind == "agent" and pool_sizes[item.label]
            if owners.setdefault((kind, item.label, training_seed), owner) != owner:
                pooling = " To pool training seeds, list them under one label." if kind == "agent" else ""
                raise UsageError(
                    f"Two different things are both called {item.label!r}; give one of them another name.{pooling}"
                )


def check_matches(matches: Sequence[Match]) -> None:
    """Raise `UsageError` for whatever could never run. Call this before anything is written."""
    _check_labels(matches)
    refusals: dict[tuple[str, int | None], list[RefusalError]] = {}
    for setting, entrants, _ in matches:
        for entrant in entrants:
            check_compatible([*setting.codes, *entrant.codes])
            try:
                with running(entrant.codes):
                    entrant.check_fits(setting.env)
            except RefusalError as refusal:
                named = RefusalError(f"{entrant.label!r} cannot play {setting.label!r}: {refusal}")
                if setting.suite is None:
                    raise named from refusal.__cause__
                refusals.setdefault((entrant.label, entrant.training_seed), []).append(named)
    for (label, training_seed), own_refusals in refusals.items():
        if len(own_refusals) == len(matches):  # most likely, an option is wrong
            upshot = "and so gets no rank" if training_seed is None else f"with its training seed {training_seed}"
            warnings.warn(f"{label!r} refuses every setting, {upshot}: {own_refusals[0]}", stacklevel=3)


def _run_size(setting: Setting) -> int:
    """Rounds times bids, as a rough measure of a run's work."""
    problem = setting.env.problem
    bid_count = len(problem.bids) if isinstance(problem, Problem) else _LINEAR_ROUND_IN_BIDS
    return setting.episodes * problem.horizon * bid_count


def _plays_in_this_process(entrant: Entrant, resources: Resources, is_small_job: bool) -> bool:
    # Only a process of its own can be stopped at a time limit.
    if resources.timeout is not None or entrant.needs_own_process:
        return False
    if resources.jobs is None:
        return entrant.is_live or is_small_job
    return resources.jobs == 1


def _play_tasks(tasks: Sequence[Task], resources: Resources) -> backends.Finished:
    """Play each task wherever suits it, and yield it as it finishes."""
    if resources.scheduler is not None:
        prepared = cluster.prepare(tasks, resources.local_jobs(), resources.timeout)
        yield from cluster.on_cluster(tasks, resources.scheduler, resources.timeout, prepared)
        return
    is_small_job = sum(_run_size(task.setting) for task in tasks) < _SMALL_JOB
    for_this_process: list[Task] = []
    for_workers: list[Task] = []
    for task in tasks:
        if _plays_in_this_process(task.entrant, resources, is_small_job):
            for_this_process.append(task)
        else:
            for_workers.append(task)
    yield from backends.in_process(for_this_process)
    if for_workers:
        yield from backends.in_workers(for_workers, resources.local_jobs(), resources.timeout)


def _split_into_tasks(setting: Setting, entrant: Entrant, seeds: Sequence[int]) -> list[Task]:
    seeds_per_task = _BATCH_SEEDS if entrant.predicts_in_batches else 1
    starts = range(0, len(seeds), seeds_per_task)
    return [Task(setting, entrant, seeds[start : start + seeds_per_task]) for start in starts]


def _plan_tasks(
    matches: Sequence[Match], planned: Results, stored_runs: Mapping[RunKey, RunOutcome]
) -> tuple[list[Task], int]:
    """Copy into `planned` the runs that need not be played again, and make tasks of the rest."""
    tasks: list[Task] = []
    wanted_keys: set[RunKey] = set()
    for setting, entrants, seeds in matches:
        for entrant in entrants:
            keys = [run_key(setting, entrant, seed) for seed in seeds]
            # One run may be asked for twice, as when an agent is entered under two labels. It is played once.
            new_keys = [key for key in keys if key not in wanted_keys]
            wanted_keys.update(new_keys)
            for key in new_keys:
                if key in stored_runs and stored_runs[key].error is None:
                    planned.runs[key] = stored_runs[key]
            seeds_to_play = [key.seed for key in new_keys if key not in planned.runs]
            tasks += _split_into_tasks(setting, entrant, seeds_to_play)
    return tasks, len(wanted_keys)


def _own_terms(setting: Setting, seed: int) -> dict[str, Any]:
    """The columns in which a seed's campaign differs from the setting's others."""
    # The env itself may be why the run failed.
    with running(setting.codes), contextlib.suppress(Exception):
        campaign = own_campaign(setting.env, seed)
        if campaign is not None:
            problem = campaign.problem
            return {"horizon": problem.horizon, "max_value": problem.max_value, **drawn_columns(drawn_by(campaign))}
    return {}


def _record(task: Task, outcomes: Sequence[RunOutcome], planned: Results, store: Store | None) -> None:
    """Keep a finished task's runs, in memory and in any folder."""
    for seed, outcome in zip(task.seeds, outcomes, strict=True):
        key = run_key(task.setting, task.entrant, seed)
        if outcome.error is not None:
            outcome = replace(outcome, terms=_own_terms(task.setting, seed))
        planned.runs[key] = outcome
        if store is not None:
            store.save(key, outcome)


def _check_tuning_is_apart(matches: Sequence[Match], store: Store, shipped: "pd.DataFrame | None") -> None:
    """Refuse to put a suite's tuning runs in one folder with others, where their scores would be averaged."""
    shipped_seeds = {seed for rows in (shipped, store.shipped_rows) if rows is not None for seed in rows["seed"]}
    all_seeds = shipped_seeds.union((key.seed for key in store.results.runs), *(match.seeds for match in matches))
    if not shipped_seeds.isdisjoint(TUNING_SEEDS) and not all_seeds.issubset(TUNING_SEEDS):
        raise UsageError(f"{store.folder} would hold both tuning seeds and others; give each a folder of its own.")


class Played(NamedTuple):
    """Every run that one command asked for, and how many of those were already stored."""

    results: Results
    reused: int


def run_matches(
    matches: Sequence[Match],
    resources: Resources,
    store: Store | None,
    suites: Sequence[dict[str, Any]] = (),
    shipped: "pd.DataFrame | None" = None,
) -> Played:
    """Play every run of some checked matches that is not yet stored, or is stored as a failure or a refusal.

    A run that fails does not stop the others. With no store, nothing is kept. `shipped` has any reference results
    to put beside the runs.
    """
    if store is not None:
        _check_tuning_is_apart(matches, store, shipped)
        suite_of_label = {label: entry.get("suite") for label, entry in store.results.settings.items()}
        matches = with_free_labels(matches, suite_of_label)
    matches = with_places(matches, store)
    planned = labels_of(matches)
    if store is not None:
        store.announce(planned, suites)
        retire_stale_runs(matches, store)
        if shipped is not None:
            store.keep_shipped(shipped)
    tasks, run_count = _plan_tasks(matches, planned, {} if store is None else store.results.runs)
    reused = len(planned.runs)
    if tasks:
        with (
            progress("runs", total=run_count, done=reused, shown=resources.progress) as advance,
            # Closing the generator stops the workers, should this loop end early.
            contextlib.closing(_play_tasks(tasks, resources)) as finished,
        ):
            for task, outcomes in finished:
                _record(task, outcomes, planned, store)
                advance(len(outcomes))
    if store is not None:
        store.write_csv()
    return Played(with_shipped(planned, shipped), reused)
