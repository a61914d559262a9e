"""Playing every agent on every setting and seed that is not yet stored."""

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ucbros_agents import agent_rng
from ucbros_bench import backends
from ucbros_bench.entrants import Entrant
from ucbros_bench.options import describe
from ucbros_bench.progress import progress
from ucbros_bench.results import Results
from ucbros_bench.settings import Setting
from ucbros_bench.store import Store
from ucbros_bench.user_code import check_compatible
from ucbros_bench.work import RunKey, Task
from ucbros_gym import checks
from ucbros_gym.checks import UsageError
from ucbros_gym.problem import Problem
from ucbros_gym.seeding import check_seed

MAX_SEEDS = 100_000
MAX_JOBS = 1024
_BATCH_SEEDS = 256
# Below this many rounds times bids, starting processes would take longer than playing.
_SMALL_JOB = 10**8
_LINEAR_ROUND_IN_BIDS = 100


class Match(NamedTuple):
    """Agents that meet the same auctions."""

    setting: Setting
    entrants: Sequence[Entrant]
    seeds: Sequence[int]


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


def seed_list(seeds: int | Iterable[int], first: int = 0) -> list[int]:
    """From a count, or from the seeds themselves."""
    if not isinstance(seeds, Iterable) or isinstance(seeds, str):
        seeds = range(check_seed(first), first + checks.integer("seeds", seeds, 1, MAX_SEEDS))
    unique = list({check_seed(seed): None for _, seed in zip(range(MAX_SEEDS + 1), seeds, strict=False)})
    checks.integer("The number of seeds", len(unique), 1, MAX_SEEDS)
    return unique


def check_matches(matches: Sequence[Match]) -> Results:
    """Refuse now, before anything is written, what could never run. Returns the labels, with no runs."""
    planned = Results()
    for setting, entrants, _ in matches:
        entry = {"identity": setting.identity, "env": setting.env_id, "horizon": setting.env.problem.horizon}
        arguments = {name: each for name, each in setting.arguments.items() if name != "log" or isinstance(each, str)}
        _claim(planned.settings, setting.label, entry | {"arguments": describe(arguments), "facts": setting.facts})
        for entrant in entrants:
            built_in = entrant.target if entrant.kind == "built-in" else None
            entry = {"identity": entrant.identity, "built_in": built_in, "options": describe(entrant.options)}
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


def _finished(tasks: Sequence[Task], resources: Resources) -> backends.Finished:
    if resources.scheduler is not None:
        yield from backends.on_cluster(tasks, resources.scheduler, resources.timeout)
        return
    size = sum(_size(task.setting) for task in tasks)
    # Code from a file always gets a process of its own, where it may crash or hang.
    kept_here = set()
    if resources.timeout is None and resources.jobs in (None, 1):
        kept_here = {"object", "built-in", "sb3"} if resources.jobs == 1 or size < _SMALL_JOB else {"object"}
    yield from backends.in_process([task for task in tasks if task.entrant.kind in kept_here])
    if sent := [task for task in tasks if task.entrant.kind not in kept_here]:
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
