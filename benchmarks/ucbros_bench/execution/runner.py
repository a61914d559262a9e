"""Playing every agent on every setting and seed that is not yet stored."""

import contextlib
from collections.abc import Sequence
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
from ucbros_bench.storage.outcome import RunKey
from ucbros_bench.storage.results import Results
from ucbros_bench.storage.store import Store
from ucbros_gym.auction.problem import Problem
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError

MAX_JOBS = 1024
_BATCH_SEEDS = 256
# Below this many rounds times bids, starting processes would take longer than playing.
_SMALL_JOB = 10**8
_LINEAR_ROUND_IN_BIDS = 100


@dataclass(frozen=True)
class Resources:
    """`jobs` of None uses every core where that pays. `timeout` is in seconds, for each run."""

    jobs: int | None = None
    scheduler: str | None = None
    timeout: float | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.jobs is not None:
            checks.integer("jobs", self.jobs, 1, MAX_JOBS)
        if self.timeout is not None:
            checks.positive("timeout", self.timeout, 10**6)

    def local_jobs(self) -> int:
        from joblib import cpu_count

        return self.jobs or int(cpu_count())


def check_matches(matches: Sequence[Match]) -> Results:
    """Refuse now, before anything is written, what could never run. Returns the labels, with no runs."""
    planned = Results()
    for setting, entrants, _ in matches:
        entry = {"identity": setting.identity, "env": setting.env_id, "horizon": setting.env.problem.horizon}
        arguments = {name: each for name, each in setting.arguments.items() if name != "log" or isinstance(each, str)}
        _claim(planned.settings, setting.label, entry | {"arguments": describe(arguments), "facts": setting.facts})
        for entrant in entrants:
            entry = {
                "identity": entrant.identity,
                "built_in": entrant.built_in_name,
                "options": describe(entrant.options),
            }
            _claim(planned.agents, entrant.label, entry)
            check_compatible([setting.code, entrant.code])
            entrant.check_fits(setting.env.problem, agent_rng(0))
    return planned


def _claim(entries: dict[str, Any], label: str, entry: dict[str, Any]) -> None:
    if entries.setdefault(label, entry)["identity"] != entry["identity"]:
        raise UsageError(f"Two different things are both called {label!r}; give one of them another name.")


def _size(setting: Setting) -> int:
    """Rounds times bids, as a rough measure of a run's work."""
    problem = setting.env.problem
    bids = len(problem.bids) if isinstance(problem, Problem) else _LINEAR_ROUND_IN_BIDS
    return setting.episodes * problem.horizon * bids


def _plays_in_this_process(entrant: Entrant, resources: Resources, is_small_job: bool) -> bool:
    # Only a process of its own can be stopped at a time limit, and a user's file may crash or hang.
    if resources.timeout is not None or entrant.code is not None:
        return False
    if resources.jobs is None:
        return entrant.is_live or is_small_job
    return resources.jobs == 1


def _finished(tasks: Sequence[Task], resources: Resources) -> backends.Finished:
    if resources.scheduler is not None:
        yield from backends.on_cluster(tasks, resources.scheduler, resources.timeout)
        return
    is_small_job = sum(_size(task.setting) for task in tasks) < _SMALL_JOB
    kept: list[Task] = []
    sent: list[Task] = []
    for task in tasks:
        destination = kept if _plays_in_this_process(task.entrant, resources, is_small_job) else sent
        destination.append(task)
    yield from backends.in_process(kept)
    if sent:
        yield from backends.in_workers(sent, resources.local_jobs(), resources.timeout)


def run_matches(
    matches: Sequence[Match],
    planned: Results,
    resources: Resources,
    store: Store | None,
    suite: dict[str, Any] | None = None,
) -> Results:
    """Fill `planned`, from `check_matches`, with every run asked for. Stored failures are tried again."""
    stored = {} if store is None else store.results.runs
    tasks, wanted = [], set()
    for setting, entrants, seeds in matches:
        for entrant in entrants:
            keys = [key for seed in seeds if (key := RunKey(setting.identity, entrant.identity, seed)) not in wanted]
            wanted.update(keys)
            planned.runs |= {key: stored[key] for key in keys if key in stored and stored[key].error is None}
            new = [key.seed for key in keys if key not in planned.runs]
            batch = _BATCH_SEEDS if entrant.predicts_in_batches else 1
            tasks += [Task(setting, entrant, new[start : start + batch]) for start in range(0, len(new), batch)]
    if store is not None:
        store.announce(planned, suite)
    if tasks:
        with (
            progress("runs", len(wanted), len(planned.runs), resources.progress) as advance,
            contextlib.closing(_finished(tasks, resources)) as finished,
        ):
            for task, outcomes in finished:
                for seed, outcome in zip(task.seeds, outcomes, strict=True):
                    key = RunKey(task.setting.identity, task.entrant.identity, seed)
                    planned.runs[key] = outcome
                    if store is not None:
                        store.save(key, outcome)
                advance(len(outcomes))
    if store is not None:
        store.write_csv()
    return planned
