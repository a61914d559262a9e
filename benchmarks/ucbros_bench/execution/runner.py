"""Playing every agent on every setting and seed that is not yet stored."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ucbros_agents import agent_rng
from ucbros_bench.core.options import describe
from ucbros_bench.core.progress import progress
from ucbros_bench.execution import backends
from ucbros_bench.execution.work import Task
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.match import Match
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.user_code import check_compatible
from ucbros_bench.storage.outcome import RunKey, RunOutcome
from ucbros_bench.storage.results import Entry, Results
from ucbros_bench.storage.store import Store
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError

MAX_JOBS = 1024
# About eleven days, which is more than any run needs and within what the timers accept.
_MAX_TIMEOUT_SECONDS = 10**6
# The most seeds in one task, for an agent that predicts for many at once. A batch is saved only when all of it ends.
_BATCH_SEEDS = 256
# Below this many rounds times bids, starting processes would take longer than playing.
_SMALL_JOB = 10**8
# The linear bandit has no bids, so one of its rounds is counted as an auction with this many.
_LINEAR_ROUND_IN_BIDS = 100


@dataclass(frozen=True)
class Resources:
    """Where and how runs are played.

    Attributes:
        jobs: how many local processes to use. None uses every core, where that pays.
        scheduler: the address of a Dask scheduler, to play on its cluster instead of this machine.
        timeout: seconds allowed for each run, or None for no limit.
        progress: whether to show progress on standard error.
    """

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
        from joblib import cpu_count

        return self.jobs or int(cpu_count())


def _setting_entry(setting: Setting) -> Entry:
    """What the manifest records of a setting."""
    arguments = dict(setting.arguments)
    if "log" in arguments and not isinstance(arguments["log"], str):
        # It may be a whole table in memory, which is far too long to write out.
        del arguments["log"]
    return {
        "identity": setting.identity,
        "env": setting.env_id,
        "horizon": setting.env.problem.horizon,
        "arguments": describe(arguments),
        "facts": setting.facts,
    }


def _agent_entry(entrant: Entrant) -> Entry:
    """What the manifest records of an agent."""
    return {"identity": entrant.identity, "built_in": entrant.built_in_name, "options": describe(entrant.options)}


def _claim_label(entries: dict[str, Entry], label: str, entry: Entry) -> None:
    """Add an entry under its label. A label may come again, but only for the same thing."""
    if label not in entries:
        entries[label] = entry
    elif entries[label]["identity"] != entry["identity"]:
        raise UsageError(f"Two different things are both called {label!r}; give one of them another name.")


def check_matches(matches: Sequence[Match]) -> Results:
    """Raise `UsageError` for whatever could never run. Call this before anything is written.

    Args:
        matches: all that one command is to play.

    Returns:
        The labels of their settings and agents, with no runs yet, to pass to `run_matches`.
    """
    planned = Results()
    for match in matches:
        setting = match.setting
        _claim_label(planned.settings, setting.label, _setting_entry(setting))
        for entrant in match.entrants:
            _claim_label(planned.agents, entrant.label, _agent_entry(entrant))
            check_compatible([setting.code, entrant.code])
            entrant.check_fits(setting.env.problem, agent_rng(seed=0))
    return planned


def _run_size(setting: Setting) -> int:
    """Rounds times bids, as a rough measure of a run's work."""
    problem = setting.env.problem
    bid_count = len(problem.bids) if isinstance(problem, Problem) else _LINEAR_ROUND_IN_BIDS
    return setting.episodes * problem.horizon * bid_count


def _plays_in_this_process(entrant: Entrant, resources: Resources, is_small_job: bool) -> bool:
    # Only a process of its own can be stopped at a time limit, and a user's file may crash or hang.
    if resources.timeout is not None or entrant.code is not None:
        return False
    if resources.jobs is None:
        return entrant.is_live or is_small_job
    return resources.jobs == 1


def _play_tasks(tasks: Sequence[Task], resources: Resources) -> backends.Finished:
    """Play each task wherever suits it, and yield it as it finishes."""
    if resources.scheduler is not None:
        yield from backends.on_cluster(tasks, resources.scheduler, resources.timeout)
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
    tasks = []
    for start in range(0, len(seeds), seeds_per_task):
        tasks.append(Task(setting, entrant, seeds[start : start + seeds_per_task]))
    return tasks


def _plan_tasks(
    matches: Sequence[Match], planned: Results, stored_runs: Mapping[RunKey, RunOutcome]
) -> tuple[list[Task], int]:
    """Copy into `planned` the runs that need not be played again, and make tasks of the rest.

    Returns:
        The tasks, and how many different runs the matches ask for, stored or not.
    """
    tasks: list[Task] = []
    wanted_keys: set[RunKey] = set()
    for setting, entrants, seeds in matches:
        for entrant in entrants:
            keys = [RunKey(setting.identity, entrant.identity, seed) for seed in seeds]
            # One run may be asked for twice, as when an agent is entered under two labels. It is played once.
            new_keys = [key for key in keys if key not in wanted_keys]
            wanted_keys.update(new_keys)
            for key in new_keys:
                if key in stored_runs and stored_runs[key].error is None:
                    planned.runs[key] = stored_runs[key]
            seeds_to_play = [key.seed for key in new_keys if key not in planned.runs]
            tasks += _split_into_tasks(setting, entrant, seeds_to_play)
    return tasks, len(wanted_keys)


def _record(task: Task, outcomes: Sequence[RunOutcome], planned: Results, store: Store | None) -> None:
    """Keep a finished task's runs, in memory and in any folder."""
    for seed, outcome in zip(task.seeds, outcomes, strict=True):
        key = RunKey(task.setting.identity, task.entrant.identity, seed)
        planned.runs[key] = outcome
        if store is not None:
            store.save(key, outcome)


def run_matches(
    matches: Sequence[Match],
    planned: Results,
    resources: Resources,
    store: Store | None,
    suite: dict[str, Any] | None = None,
) -> Results:
    """Play every run of the matches that is not yet stored. A run that fails does not stop the others.

    Args:
        matches: what to play.
        planned: what `check_matches` returned for them. The runs are added to it.
        resources: where and how to play.
        store: the folder to resume from and to save each run in, or None to keep nothing. Runs that are stored as
            failures are played again.
        suite: the name, version and description of the suite being run, for the folder's manifest.

    Returns:
        `planned`, with every run that was asked for, and none of the folder's others.
    """
    stored_runs = {} if store is None else store.results.runs
    tasks, run_count = _plan_tasks(matches, planned, stored_runs)
    if store is not None:
        store.announce(planned, suite)
    if tasks:
        with (
            progress("runs", total=run_count, done=len(planned.runs), shown=resources.progress) as advance,
            # Closing the generator stops the workers, should this loop end early.
            contextlib.closing(_play_tasks(tasks, resources)) as finished,
        ):
            for task, outcomes in finished:
                _record(task, outcomes, planned, store)
                advance(len(outcomes))
    if store is not None:
        store.write_csv()
    return planned
