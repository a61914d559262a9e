"""Units of work, and what comes back from them."""

import traceback
from collections.abc import Sequence
from typing import NamedTuple

from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import ScoredEnv, Setting
from ucbros_bench.play.batches import play_runs
from ucbros_bench.play.play import play_run
from ucbros_bench.storage.outcome import RunOutcome


class Task(NamedTuple):
    """One run; or several, for an agent that predicts for many seeds at once."""

    setting: Setting
    entrant: Entrant
    seeds: Sequence[int]


def failed(seeds: Sequence[int], error: str, details: str | None = None) -> list[RunOutcome]:
    return [RunOutcome([], error, details or error + "\n")] * len(seeds)


def failed_by(seeds: Sequence[int], error: BaseException) -> list[RunOutcome]:
    message = " ".join(f"{type(error).__name__}: {error}".split())
    return failed(seeds, message[:1000], "".join(traceback.format_exception(error)))


def execute(env: ScoredEnv, episodes: int, entrant: Entrant, seeds: Sequence[int]) -> list[RunOutcome]:
    """Play the seeds. Whatever the agent raises fails one run alone."""
    try:
        if entrant.predicts_in_batches:
            return [RunOutcome(run) for run in play_runs(env, entrant.build(), seeds, episodes)]
        return [RunOutcome(play_run(env, entrant.build(), seed, episodes)) for seed in seeds]
    except (Exception, SystemExit) as error:
        if len(seeds) == 1:
            return failed_by(seeds, error)
    return [outcome for seed in seeds for outcome in execute(env, episodes, entrant, [seed])]
